"""From the figures of each image to curves."""

import statistics
from collections.abc import Sequence
from typing import Any

from lic_zoo._evaluation.curves import Curve, Point
from lic_zoo._evaluation.metrics import STANDARD, set_value, value_of

Row = dict[str, Any]
"""The figures of one image at one setting."""

_FIGURES = ("bpp", "estimated_bpp", "encode_seconds", "decode_seconds")


def mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _point(setting: str, rows: list[Row]) -> Point:
    point = {"setting": setting, "refiners": rows[0].get("refiners", [])}
    point |= {key: mean([row.get(key) for row in rows]) for key in _FIGURES}
    for metric in (*STANDARD, *rows[0].get("metrics", {})):
        scored = [row for row in rows if value_of(row, metric) is not None]
        set_value(point, metric, mean([value_of(row, metric) for row in scored]))
        if 0 < len(scored) < len(rows):
            point.setdefault("bpp_by_metric", {})[metric] = mean([row["bpp"] for row in scored])
    return point


def averaged(rows: Sequence[Row]) -> list[Curve]:
    """Average each figure over the images, as the papers do."""
    groups: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        groups.setdefault(row["curve"], {}).setdefault(row["setting"], []).append(row)
    return [
        Curve(name, [_point(*item) for item in group.items()]) for name, group in groups.items()
    ]
