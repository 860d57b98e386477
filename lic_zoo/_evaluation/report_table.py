"""The table of a report, with one row per curve: its BD-rates, model size and coding times."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lic_zoo._evaluation import table_formats
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.metrics import metric_title
from lic_zoo._evaluation.panels import Panel
from lic_zoo._utils.text_table import text_table

_MISSING = "–"


@dataclass(frozen=True)
class _Column:
    """One column of the table.

    Attributes:
        group: The upper heading, which may span several columns.
        heading: The lower heading.
        values: The value of each curve, by name.
        layout: The format specification of the values.
        anchor: The anchor's name, in a column of BD-rates.
        marked: The curves whose BD-rate is for a single point. They get an asterisk.
    """

    group: str
    heading: str
    values: Mapping[str, float]
    layout: str
    anchor: str = ""
    marked: frozenset[str] = frozenset()

    @property
    def title(self) -> str:
        return f"{self.group} {self.heading}".strip()

    def cell(self, name: str) -> str:
        if name not in self.values:
            return _MISSING
        layout = ".1f" if name == self.anchor else self.layout
        figure = format(self.values[name], layout).replace("-", "−")
        return figure + "%" * bool(self.anchor) + "*" * (name in self.marked)


def _bd_column(panel: Panel, anchor: str, bd_rates: Sequence[Mapping[str, Any]]) -> _Column:
    place = panel.test_set, panel.metric
    own = [r for r in bd_rates if (r["test_set"], r["metric"]) == place and "error" not in r]
    values = {anchor: 0.0} | {result["curve"]: result["percent"] for result in own}
    points = frozenset(r["curve"] for r in own if r["low_db"] == r["high_db"])
    return _Column(panel.test_set, metric_title(panel.metric), values, "+.1f", anchor, points)


def _median(curve: Curve, key: str) -> float | None:
    """Return the median over the points, which is robust against a slow first call."""
    known = [point[key] for point in curve.points if point.get(key) is not None]
    return statistics.median(known) if known else None


def _cost_columns(panels: Sequence[Panel]) -> list[_Column]:
    curves = [curve for panel in reversed(panels) for curve in panel.curves]
    parameters = {c.name: c.parameters / 1e6 for c in curves if c.parameters}
    macs = {c.name: c.macs_per_pixel / 1e3 for c in curves if c.macs_per_pixel}
    columns = [
        _Column("Parameters", "(M)", parameters, ".2f"),
        _Column("kMAC", "per pixel", macs, ",.1f"),
    ]
    # Times depend on the image size, so take them all from the first test set that has any.
    timed = (p.test_set for p in panels if any(_median(c, "decode_seconds") for c in p.curves))
    test_set = next(timed, None)
    curves = [curve for panel in panels if panel.test_set == test_set for curve in panel.curves]
    for heading, key in (("Encode", "encode_seconds"), ("Decode", "decode_seconds")):
        times = {c.name: time for c in curves if (time := _median(c, key)) is not None}
        columns.append(_Column(f"{test_set} time (s)".strip(), heading, times, ".3f"))
    return [column for column in columns if column.values]


def report_tables(panels: Sequence[Panel], bd_rates: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Return the table in each format, by file suffix."""
    columns = [_bd_column(p, p.anchor.name, bd_rates) for p in panels if p.anchor]
    columns += _cost_columns(panels)
    names = list(dict.fromkeys(curve.name for panel in panels for curve in panel.curves))
    rows = [[name, *(column.cell(name) for column in columns)] for name in names]
    rows.append(["BD-rate against", *(column.anchor for column in columns)])
    header = ["Method", *(column.title for column in columns)]
    groups = ["", *(column.group for column in columns)]
    spelt_out = (
        f"{c.title} BD-rate (%) against {c.anchor}" if c.anchor else c.title for c in columns
    )
    numbers: list[list[Any]] = [[name, *(c.values.get(name) for c in columns)] for name in names]
    headings = ["Method", *(column.heading for column in columns)]
    return {
        "txt": text_table(header, rows) + "\n",
        "md": table_formats.as_markdown(header, rows),
        "tex": table_formats.as_latex(headings, rows, groups, footer=True),
        "csv": table_formats.as_csv([["Method", *spelt_out], *numbers]),
    }
