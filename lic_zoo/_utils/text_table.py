"""Formatting plain-text tables."""

from collections.abc import Sequence

from lic_zoo._utils.text import printable


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    from tabulate import tabulate  # Imported here, because most commands print no table.

    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    return tabulate(cells, tablefmt="plain", disable_numparse=True)
