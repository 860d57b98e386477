"""A study's table as text, CSV, Markdown and LaTeX. In each, a label is shown and never obeyed."""

import csv
import io
import re
from pathlib import Path

from lic_zoo._evaluation.plots import plot_differences
from lic_zoo._study.summary import Line
from lic_zoo._utils.files import write_file
from lic_zoo._utils.text_table import text_table

_HEADER = ["Variant", "BD-rate", "Spread", "Seeds", "Parameters", "kMAC/pixel", "Decoding, s"]
_CSV_HEADER = "variant bd_rate spread seeds parameters kmac_per_pixel decode_seconds error".split()  # noqa: SIM905
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would be arguments of the line break.
    "*": "{*}",
    "±": r"$\pm$",
    "λ": r"$\lambda$",
}


def _shown(value: float | None, layout: str) -> str:
    return "-" if value is None else layout.format(value)


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _cells(line: Line) -> list[str]:
    return [
        _one_line(line.label),
        "failed" if not line.curves else _shown(line.bd_rate, "{:+.2f}%"),
        _shown(line.spread, "±{:.2f}"),
        str(line.seeds),
        _shown(line.parameters and line.parameters / 1e6, "{:.2f}M"),
        _shown(line.macs and line.macs / 1e3, "{:.1f}"),
        _shown(line.decode_seconds, "{:.2f}"),
    ]


def as_text(lines: list[Line]) -> str:
    errors = [_one_line(f"{line.label}: {line.error}") for line in lines if line.error]
    return "\n".join([text_table(_HEADER, [_cells(line) for line in lines]), *errors]) + "\n"


def _spreadsheet_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith("=") else text


def as_csv(lines: list[Line]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(_CSV_HEADER)
    for line in lines:
        thousands = line.macs and line.macs / 1e3
        figures = (
            line.bd_rate,
            line.spread,
            line.seeds,
            line.parameters,
            thousands,
            line.decode_seconds,
        )
        rounded = (None if figure is None else round(figure, 4) for figure in figures)
        writer.writerow([_spreadsheet_text(line.label), *rounded, _spreadsheet_text(line.error)])
    return buffer.getvalue()


def _markdown_text(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|])", r"\\\1", text).replace("$", "&#36;").replace("~", "&#126;")


def as_markdown(lines: list[Line]) -> str:
    rows = [_HEADER, ["---", *["---:"] * (len(_HEADER) - 1)]]
    rows += [[_markdown_text(cell) for cell in _cells(line)] for line in lines]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def as_latex(lines: list[Line]) -> str:
    def row(cells: list[str]) -> str:
        return " & ".join("".join(_LATEX.get(s, s) for s in cell) for cell in cells) + r" \\"

    start = r"\begin{tabular}{l" + "r" * (len(_HEADER) - 1) + "}"
    body = [row(_cells(line)) for line in lines]
    return "\n".join(
        [start, r"\hline", row(_HEADER), r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def write_results(lines: list[Line], metric: str, title: str, out: Path) -> None:
    for suffix, form in (("txt", as_text), ("csv", as_csv), ("md", as_markdown), ("tex", as_latex)):
        write_file(out / f"results.{suffix}", form(lines).encode(errors="replace"))
    plot_differences(
        [line.mean_curve() for line in lines if line.curves], metric, title, out / "results.png"
    )
