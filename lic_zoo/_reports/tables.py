"""The table of a report, with one row per curve, as text, Markdown, LaTeX and CSV.

Labels are escaped, so that they are never read as markup.
"""

import csv
import io
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tabulate import tabulate

from lic_zoo._evaluation.results import YES_OR_NO, Axis, Comparison, Curve
from lic_zoo._reports.figures import trained_for_ms_ssim
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table

Rows = Sequence[Sequence[str]]

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, LaTeX would read [ or * as an argument of the preceding line break.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "†": r"$^\dagger$",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    **{
        unicodedata.lookup(f"GREEK {case} LETTER {name.replace('mbd', 'md')}"): f"$\\{name}$"
        for case, names in {
            "SMALL": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi "
            "rho sigma tau upsilon phi chi psi omega",
            "CAPITAL": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        }.items()
        for name in names.split()
    },
}


class Panel(NamedTuple):
    """One figure of a report, and its columns in the table. The anchor may be hidden."""

    test_set: str
    axis: Axis
    curves: list[Curve]
    anchor: Curve | None
    bd_rates: list[Comparison]

    @property
    def title(self) -> str:
        return f"{self.test_set} {self.axis.label}".strip()

    @property
    def is_study(self) -> bool:
        return self.anchor is not None and "seeds" in self.anchor


class _Column(NamedTuple):
    """Values by curve, under a heading and a `group`, which may span several columns.

    A column of BD-rates names its `anchor`, and may have `marks` for the footnotes.
    """

    group: str
    heading: str
    values: Mapping[str, Any]
    layout: str = "{}"
    anchor: str = ""
    marks: Mapping[str, str] = {}

    @property
    def title(self) -> str:
        return f"{self.group} {self.heading}".strip()

    def cell(self, name: str) -> str:
        if (value := self.values.get(name)) is None or isinstance(value, str):
            return value or "–"
        layout = self.layout.replace("+", "") if name == self.anchor else self.layout
        return layout.format(value).replace("-", "−") + self.marks.get(name, "")


def _bd_columns(panel: Panel, anchor: str) -> list[_Column]:
    found: dict[str, Any] = {r["curve"]: r for r in panel.bd_rates if "percent" in r}

    def field(key: str) -> dict[str, Any]:
        return {name: result.get(key) for name, result in found.items()}

    marks = {c["name"]: "†" * trained_for_ms_ssim(c, panel.axis) for c in panel.curves}
    for name, result in found.items():
        marks[name] += "*" * (result["low_db"] == result["high_db"])
    layout = "{:+.2f}%" if panel.is_study else "{:+.1f}%"
    percents = {anchor: 0.0} | field("percent")
    columns = [_Column(panel.test_set, panel.axis.label, percents, layout, anchor, marks)]
    if panel.is_study:
        intervals = {name: ends for name, ends in field("interval").items() if ends}
        deviations = {anchor: next(iter(field("anchor_seed_deviation").values()), None)}
        noise = {name: YES_OR_NO[within] for name, within in field("within_noise").items()}
        columns += [
            _Column(panel.axis.label, "95% low", {n: e[0] for n, e in intervals.items()}, layout),
            _Column(panel.axis.label, "95% high", {n: e[1] for n, e in intervals.items()}, layout),
            _Column(panel.axis.label, "seed SD", deviations | field("seed_deviation"), "±{:.2f}"),
            _Column(panel.axis.label, "within noise", noise),
            _Column(panel.axis.label, "from likelihoods", field("estimated_percent"), layout),
        ]
    return columns


def _recorded(curve: Curve, key: str) -> list[Any]:
    return [value for point in curve["points"] if (value := point.get(key)) is not None]


def _model_columns(panels: Sequence[Panel]) -> list[_Column]:
    curves = {curve["name"]: curve for panel in reversed(panels) for curve in panel.curves}
    quantizers = {n: ", ".join(sorted({*_recorded(c, "quantizer")})) for n, c in curves.items()}
    parameters = {n: count / 1e6 for n, c in curves.items() if (count := c["parameters"])}
    macs = {n: work / 1e3 for n, c in curves.items() if (work := c["macs_per_pixel"])}
    columns = [
        _Column("", "Seeds", {n: len(c["seeds"]) for n, c in curves.items() if "seeds" in c}),
        _Column("", "Quantizer", {name: text for name, text in quantizers.items() if text}),
        _Column("Parameters", "(M)", parameters, "{:.2f}"),
        _Column("kMAC", "per pixel", macs, "{:,.1f}"),
    ]
    # Times depend on the image size, so take them all from the first test set that has any.
    timed = (p.test_set for p in panels if any(_recorded(c, "decode_seconds") for c in p.curves))
    test_set = next(timed, None)
    own = [curve for panel in panels if panel.test_set == test_set for curve in panel.curves]
    for heading, key in (("Encode", "encode_seconds"), ("Decode", "decode_seconds")):
        times = {c["name"]: statistics.median(t) for c in own if (t := _recorded(c, key))}
        columns.append(_Column(f"{test_set} time (s)".strip(), heading, times, "{:.3f}"))
    return [column for column in columns if column.values]


def report_tables(panels: Sequence[Panel]) -> tuple[dict[str, str], list[str]]:
    """Return the table in each format, by file suffix, and its footnotes."""
    columns = [c for p in panels if p.anchor for c in _bd_columns(p, p.anchor["name"])]
    columns += _model_columns(panels)
    names = list(dict.fromkeys(curve["name"] for panel in panels for curve in panel.curves))
    rows = [[name, *(column.cell(name) for column in columns)] for name in names]
    rows.append(["BD-rate against", *(column.anchor for column in columns)])
    header = ["Method", *(column.title for column in columns)]
    groups = ["", *(column.group for column in columns)]
    spelt_out = (
        f"{c.title} BD-rate (%) against {c.anchor}" if c.anchor else c.title for c in columns
    )
    numbers: list[list[Any]] = [[name, *(c.values.get(name) for c in columns)] for name in names]
    headings = ["Method", *(column.heading for column in columns)]
    tables = {
        "txt": text_table(header, rows) + "\n",
        "md": as_markdown(header, rows),
        "tex": as_latex(headings, rows, groups),
        "csv": as_csv([["Method", *spelt_out], *numbers]),
    }
    footnotes = {
        "*": "* A single point, compared with the other curve's rate at the same quality.",
        "†": "† A model that was trained for MS-SSIM.",
    }
    used = {mark for column in columns for n in column.values for mark in column.marks.get(n, "")}
    return tables, [text for mark, text in footnotes.items() if mark in used]


def _aligned(header: Sequence[str], rows: Rows, form: str) -> str:
    sides = ["left", *["right"] * (len(header) - 1)]
    return tabulate(rows, header, form, disable_numparse=True, colalign=sides if rows else None)


def _markdown_text(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|])", r"\\\1", text).replace("$", "&#36;").replace("~", "&#126;")


def as_markdown(header: Sequence[str], rows: Rows) -> str:
    head, *body = ([_markdown_text(cell) for cell in row] for row in (header, *rows))
    return _aligned(head, body, "pipe") + "\n"


def _latex_text(text: str) -> str:
    text = unicodedata.normalize("NFC", printable(text))
    escaped = "".join(_LATEX.get(sign, sign) for sign in text)
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # LaTeX would turn -- and '' into ligatures.


def _group_headings(groups: Sequence[str]) -> list[str]:
    """Return the LaTeX row and rules for headings that span adjacent columns of one group."""
    cells, rules, first = [], "", 1
    for heading, columns in itertools.groupby(groups):
        count = len(list(columns))
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{_latex_text(heading)}}}")
        rules += rf"\cmidrule(lr){{{first}-{first + count - 1}}}" if heading else ""
        first += count
    return [" & ".join(cells) + r" \\", rules]


def as_latex(header: Sequence[str], rows: Rows, groups: Sequence[str]) -> str:
    """Return a booktabs `tabular` with a rule above its last row. `groups` are upper headings."""
    head, *body = ([_latex_text(cell) for cell in row] for row in (header, *rows))
    start, _, titles, _, *lines, _, end = _aligned(head, body, "latex_raw").splitlines()
    lines.insert(-1, r"\midrule")
    above = _group_headings(groups) if any(groups) else []
    table = [start, r"\toprule", *above, titles, r"\midrule", *lines, r"\bottomrule", end]
    return "\n".join([r"% Needs \usepackage{booktabs}", *table, ""])


def _csv_cell(cell: str | float | None) -> str | float | None:
    """Round a number, or escape text. A leading apostrophe stops text from running as a formula."""
    if not isinstance(cell, str):
        return None if cell is None else round(cell, 4)
    text = "\n".join(map(printable, cell.split("\n")))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(rows: Iterable[Sequence[str | float | None]]) -> str:
    csv.writer(buffer := io.StringIO()).writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()
