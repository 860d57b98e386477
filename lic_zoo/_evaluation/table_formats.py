"""Tables as Markdown, LaTeX and CSV. Labels are escaped, so they are never read as markup."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from tabulate import tabulate

from lic_zoo._utils.text import printable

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


def as_latex(
    header: Sequence[str], rows: Rows, groups: Sequence[str] = (), footer: bool = False
) -> str:
    """Return a LaTeX `tabular` with booktabs rules.

    `groups` gives each column an upper heading. With `footer`, a rule separates the last row.
    """
    head, *body = ([_latex_text(cell) for cell in row] for row in (header, *rows))
    start, _, titles, _, *lines, _, end = _aligned(head, body, "latex_raw").splitlines()
    if footer:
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
