"""Placing a legend where it covers no curve."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from lic_zoo._utils.figures import AS_TEXT
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError

_LEGEND_STYLE: dict[str, Any] = {
    "fontsize": 7,
    "handlelength": 2.4,
    "handletextpad": 0.5,
    "labelspacing": 0.3,
    "columnspacing": 1.0,
    "borderpad": 0.35,
    "framealpha": 1,
    "fancybox": False,
    "edgecolor": "0.8",
}
_CLEARANCE = 3 / 72  # The margin, in inches, that keeps a legend clear of the markers.
_MIN_PLOT_INCHES = 1.2


def wrapped(text: str, inches: float, points: float) -> str:
    """Escape the text, and wrap it to a width in `inches` at a font size in `points`."""
    return textwrap.fill(printable(text), max(int(inches * 72 / (0.65 * points)), 8))


def _legend(owner: Any, lines: Sequence[Line2D], labels: Sequence[str], **place: Any) -> Legend:
    # The labels are set afterwards, since Matplotlib hides one that starts with an underscore.
    legend: Legend = owner.legend(lines, ["label"] * len(lines), **_LEGEND_STYLE, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)
    legend.get_frame().set_linewidth(0.5)
    return legend


def _is_clear(legend: Legend, axes: Axes, dpi: float) -> bool:
    box = legend.get_window_extent()
    paths = (axes.transData.transform_path(line.get_path()) for line in axes.lines)
    around = box.padded(_CLEARANCE * dpi)
    return all(axes.bbox.contains(*corner) for corner in box.corners()) and not any(
        path.intersects_bbox(around, filled=False) or around.count_contains(path.vertices)
        for path in paths
    )


def place_legend(figure: Figure, axes: Axes, labels: Sequence[str], may_grow: bool) -> None:
    """Put the legend in a corner that no curve crosses, or else below the plot.

    With `may_grow`, the figure becomes taller to make room for a legend below the plot.
    """
    width, height = figure.get_size_inches()
    lines = list(axes.lines)
    labels = [wrapped(label, width - 0.6, _LEGEND_STYLE["fontsize"]) for label in labels]
    figure.draw_without_rendering()
    for corner in ("lower right", "upper left", "upper right", "lower left"):
        legend = _legend(axes, lines, labels, loc=corner)
        if _is_clear(legend, axes, figure.dpi):
            return
        legend.remove()
    for columns in range(min(len(lines), int(width / 0.7) + 1), 0, -1):
        legend = _legend(figure, lines, labels, loc="outside lower center", ncols=columns)
        box = legend.get_window_extent()
        if box.width / figure.dpi < width - 0.08 or columns == 1:
            break
        legend.remove()
    needed = box.height / figure.dpi + 0.1
    if may_grow:
        figure.set_size_inches(width, height + needed)
    elif height - needed < _MIN_PLOT_INCHES:
        raise UsageError(
            f"A figure {height:g} inches high has no room for a legend of {len(lines)} curves. "
            "Choose fewer curves, or give only the width."
        )
