"""Saving Matplotlib figures."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from lic_zoo._utils.files import write_file
from lic_zoo.errors import UsageError

PRINT_DPI = 300
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties that make Matplotlib draw a label literally, and never as a formula."""

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}


class PrintFigure(Figure):
    """A figure whose `savefig` always embeds TrueType fonts. Publishers reject Type 3 fonts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)


def plot_format(path: Path) -> str:
    """Return the Matplotlib format for a path's suffix, or raise if it is not supported."""
    suffix = path.suffix[1:].lower()
    # PGF is refused, because it passes the labels to TeX, which would run commands in them.
    if suffix == "pgf" or suffix not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(
            f"{path}: the suffix is not a supported plot format. Try .png, .svg or .pdf."
        )
    return suffix


def save_figure(figure: Figure, path: Path, dpi: float = 130) -> None:
    with matplotlib.rc_context(_TRUETYPE):
        figure.savefig(buffer := io.BytesIO(), format=plot_format(path), dpi=dpi)
    write_file(path, buffer.getvalue())
