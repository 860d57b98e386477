"""Rate-distortion figures, with a size and fonts that suit a column of a paper."""

import colorsys
import contextlib
import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from lic_zoo._evaluation.bd_rates import Range, extra_bits
from lic_zoo._evaluation.results import MS_SSIM, Axis, Curve, Results, value_of
from lic_zoo._utils.files import write_file
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError

COLUMN = 3.25
"""The width of a column of a two-column paper, in inches."""
PRINT_DPI = 300
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties that make Matplotlib draw a label literally, and never as a formula."""

_ASPECT = 0.8
_FONT_SIZE = 8
_MAX_MARKERS = 10
_SCREEN_WIDTH, _SCREEN_DPI = 4.6, 180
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
_MARKERS = "os^DvPX*<>hp"
_FILLS = ("full", "none", "left")
_HUES = (0.99, 0.62, 0.10, 0.38, 0.53, 0.80, 0.06, 0.92)
_GREYS = (0.38, 0.20, 0.66, 0.47, 0.57, 0.29, 0.11, 0.74)
"""The grey level of each colour in print. The levels are evenly spaced and visible on white."""
_LUMA = np.array([0.299, 0.587, 0.114])

Styles = Mapping[str, Mapping[str, Any]]


class PrintFigure(Figure):
    """A figure whose `savefig` always embeds TrueType fonts. Publishers reject Type 3 fonts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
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
    figure.savefig(buffer := io.BytesIO(), format=plot_format(path), dpi=dpi)
    write_file(path, buffer.getvalue())


def wrapped(text: str, inches: float, points: float) -> str:
    """Escape the text, and wrap it to a width in `inches` at a font size in `points`."""
    return textwrap.fill(printable(text), max(int(inches * 72 / (0.65 * points)), 8))


def _colour(number: int) -> tuple[float, ...]:
    """Return a hue, mixed with black or white to reach its grey level."""
    turn, place = divmod(number, len(_HUES))
    pure = np.array(colorsys.hsv_to_rgb((_HUES[place] + 0.382 * turn) % 1, 0.9, 1))
    grey, own = _GREYS[place], pure @ _LUMA
    mixed = pure * grey / own if grey < own else 1 - (1 - pure) * (1 - grey) / (1 - own)
    return tuple(mixed.tolist())


def line_styles(names: Iterable[str]) -> Styles:
    """Give each name its own colour. The first 36 also get distinct markers, for print in grey."""
    return {
        name: {
            "color": _colour(number),
            "marker": _MARKERS[number % len(_MARKERS)],
            "fillstyle": _FILLS[number // len(_MARKERS) % len(_FILLS)],
        }
        for number, name in enumerate(dict.fromkeys(names))
    }


def trained_for_ms_ssim(curve: Curve, axis: Axis) -> bool:
    points = (point for point in curve["points"] if value_of(point, axis.metric) is not None)
    return all(point.get("trained_for") == MS_SSIM for point in points)


def plot_curves(results: Results, path: Path) -> None:
    """Save the curves in the first metric, at a size for a screen."""
    axis, title = results.axes[0], results.test_set["name"]
    curves = axis.curves_with_values(results.curves)
    figure = rd_figure(curves, axis, title, width=_SCREEN_WIDTH) if curves else PrintFigure()
    save_figure(figure, path, _SCREEN_DPI)


def rd_figure(
    curves: Sequence[Curve],
    axis: Axis,
    title: str,
    *,
    width: float = COLUMN,
    height: float | None = None,
    rates: Range | None = None,
    qualities: Range | None = None,
    styles: Styles | None = None,
    against: Curve | None = None,
) -> Figure:
    """Plot the curves. Without `height`, the figure grows to fit its legend.

    With `against`, a second plot of the same width shows each curve's extra bits over that curve,
    which makes differences below 1% visible.
    """
    styles = styles or line_styles(curve["name"] for curve in curves)
    count = 2 if against else 1
    figure = PrintFigure((count * width, height or width * _ASPECT), layout="constrained")
    axes = figure.add_subplot(1, count, 1)
    unit = "dB" if axis.scale == "similarity" else axis.unit
    label = axis.label + f" ({unit})" * (unit not in axis.label)
    label += " (lower is better)" * (axis.scale in ("distortion", "lower"))
    _style_axes(axes, title, width, "Rate (bits per pixel)", label)
    rates, fitting = _limits(curves, axis, rates)
    axes.set(xlim=rates, ylim=qualities or fitting)
    _draw_curves(axes, curves, axis, styles)
    if against:
        right = figure.add_subplot(1, 2, 2)
        unit = f" ({axis.quality_unit})" * (axis.quality_unit not in axis.label)
        _style_axes(right, f"Against {against['name']}", width, axis.label + unit, "Extra bits (%)")
        for curve in (curve for curve in curves if "seeds" in curve):
            with contextlib.suppress(UsageError):  # The table explains why it has no BD-rate.
                _draw_difference(right, against, curve, axis, styles[curve["name"]])
    labels = [c["name"] + " (opt. MS-SSIM)" * trained_for_ms_ssim(c, axis) for c in curves]
    _place_legend(figure, axes, labels, may_grow=height is None)
    return figure


def _style_axes(axes: Axes, title: str, width: float, x_label: str, y_label: str) -> None:
    axes.set_title(wrapped(title, width - 0.6, _FONT_SIZE), fontsize=_FONT_SIZE, pad=4, **AS_TEXT)
    axes.set_xlabel(x_label, fontsize=_FONT_SIZE, labelpad=2, **AS_TEXT)
    axes.set_ylabel(y_label, fontsize=_FONT_SIZE, labelpad=2, **AS_TEXT)
    axes.tick_params(labelsize=_FONT_SIZE - 1, length=2.5, width=0.6, pad=2)
    axes.spines[:].set_linewidth(0.6)
    axes.grid(color="0.88", linewidth=0.4)


def _plotted(curve: Curve, axis: Axis) -> np.ndarray:
    """Return the points as papers plot them: a similarity in dB, and other metrics unchanged."""
    return np.array(
        (axis.qualities if axis.scale == "similarity" else axis.values)(curve["points"])
    )


def _limits(curves: Sequence[Curve], axis: Axis, rates: Range | None) -> tuple[Range, Range]:
    """Return axis limits that include all the points of the models, and part of every other curve.

    Classical codecs reach far higher rates, and all their points would squeeze the models' curves.
    """
    every = [_plotted(curve, axis) for curve in curves]
    own = [c for c in curves if c["parameters"]] or [
        c for c in curves if c["origin"] != "published"
    ]
    lower_half = sorted(every, key=lambda points: points[-1, 0])[: (len(every) + 1) // 2]
    whole = [_plotted(curve, axis) for curve in own] or lower_half
    whole = every if max(map(len, whole)) == 1 else whole
    required = np.concatenate(whole)
    rates = rates or (0, 1.08 * max(required[:, 0].max(), *(points[0, 0] for points in every)))
    seen = required[(rates[0] <= required[:, 0]) & (required[:, 0] <= rates[1])]
    start = rates[0] or (seen[:, 0].min() if len(seen) else 0)
    values = [*seen[:, 1], *(np.interp(rates[1], *points.T) for points in every)]
    values += [np.interp(start, *points.T) for points in whole]
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    return rates, (float(min(values) - margin), float(max(values) + margin))


def _draw_curves(axes: Axes, curves: Sequence[Curve], axis: Axis, styles: Styles) -> None:
    """Draw the curves, with the first on top. Published curves are dashed."""
    left, right = axes.get_xlim()
    weight = 0.8 if len(curves) > 10 else 1
    for number, curve in enumerate(curves):
        rates, values = _plotted(curve, axis).T
        published = curve["origin"] == "published"
        in_view = np.count_nonzero((left <= rates) & (rates <= right))
        axes.plot(
            rates,
            values,
            **styles[curve["name"]],
            linestyle="none" if len(rates) == 1 else "--" if published else "-",
            linewidth=weight * (0.8 if published else 1.1),
            markersize=weight * 3.4,
            markeredgewidth=0.5,
            markevery=math.ceil(in_view / _MAX_MARKERS) or 1,
            zorder=2.4 - 0.3 * number / len(curves),
        )


def _draw_difference(
    axes: Axes, anchor: Curve, curve: Curve, axis: Axis, style: Mapping[str, Any]
) -> None:
    """Draw a curve's extra bits, with markers at its measured points and a band over its seeds."""
    reference, own = axis.qualities(anchor["points"]), axis.qualities(curve["points"])
    measured = [quality for _, quality in own]
    qualities = np.union1d(np.linspace(min(measured), max(measured)), measured)
    shown = -qualities if axis.scale == "lower" else qualities
    marked = np.isin(qualities, measured).tolist()
    percents = extra_bits(reference, own, qualities)
    axes.plot(shown, percents, **style, linewidth=1, markersize=3, markevery=marked)
    if len(seeds := curve.get("seeds", [])) > 1:
        each = [extra_bits(reference, axis.qualities(points), qualities) for points in seeds]
        band = np.min(each, axis=0), np.max(each, axis=0)
        axes.fill_between(shown, *band, color=style["color"], alpha=0.2, linewidth=0)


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


def _place_legend(figure: Figure, axes: Axes, labels: Sequence[str], may_grow: bool) -> None:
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
