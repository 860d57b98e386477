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
"""The properties of a label that is shown as it is, and never read as a formula."""

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}


class PrintFigure(Figure):
    """A figure that embeds TrueType fonts, whoever saves it. Publishers reject Type 3 fonts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)


def plot_format(path: Path) -> str:
    suffix = path.suffix[1:].lower()
    # PGF would hand the labels to TeX, which reads them as commands.
    if suffix == "pgf" or suffix not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(f"{path}: its suffix names no format for plots. Try .png, .svg or .pdf.")
    return suffix


def save_figure(figure: Figure, path: Path, dpi: float = 130) -> None:
    with matplotlib.rc_context(_TRUETYPE):
        figure.savefig(buffer := io.BytesIO(), format=plot_format(path), dpi=dpi)
    write_file(path, buffer.getvalue())
