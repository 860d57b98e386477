"""Saving Matplotlib figures."""

import io
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from lic_zoo._utils.files import write_file
from lic_zoo.errors import UsageError


def plot_format(path: Path) -> str:
    if (suffix := path.suffix[1:].lower()) not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(f"{path}: its suffix names no format for plots. Try .png, .svg or .pdf.")
    return suffix


def save_figure(figure: Figure, path: Path) -> None:
    figure.savefig(buffer := io.BytesIO(), format=plot_format(path), dpi=130)
    write_file(path, buffer.getvalue())
