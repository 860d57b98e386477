"""Averaging per-image measurements into curves."""

import statistics
from collections.abc import Sequence
from typing import Any

from lic_zoo._evaluation.curves import Curve, Point
from lic_zoo._evaluation.metrics import STANDARD, set_value, value_of

Row = dict[str, Any]
"""The measurements of one image at one setting."""

_AVERAGED_KEYS = ("bpp", "estimated_bpp", "encode_seconds", "decode_seconds")


def mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _point(setting: str, rows: list[Row]) -> Point:
    point = {"setting": setting, "refiners": rows[0].get("refiners", [])}
    point |= {key: mean([row.get(key) for row in rows]) for key in _AVERAGED_KEYS}
    for metric in (*STANDARD, *rows[0].get("metrics", {})):
        scored = [row for row in rows if value_of(row, metric) is not None]
        set_value(point, metric, mean([value_of(row, metric) for row in scored]))
        if 0 < len(scored) < len(rows):
            point.setdefault("bpp_by_metric", {})[metric] = mean([row["bpp"] for row in scored])
    return point


def averaged(rows: Sequence[Row]) -> list[Curve]:
    """Return the curves whose points are the means of each setting's rows, as in papers."""
    groups: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        groups.setdefault(row["curve"], {}).setdefault(row["setting"], []).append(row)
    return [
        Curve(name, [_point(*item) for item in group.items()]) for name, group in groups.items()
    ]
