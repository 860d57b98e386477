"""The rate-distortion plot, with a size and fonts that suit a column of a paper."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lic_zoo._evaluation.bd_rates import extra_bits
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.legends import place_legend, wrapped
from lic_zoo._evaluation.line_styles import Style, line_styles
from lic_zoo._evaluation.metrics import MS_SSIM_DB, STANDARD, metric_title
from lic_zoo._utils.figures import AS_TEXT, PrintFigure, save_figure
from lic_zoo.errors import UsageError

COLUMN = 3.25
"""The width of a column of a two-column paper, in inches."""

Range = tuple[float, float]

_ASPECT = 0.8
_FONT_SIZE = 8
_MAX_MARKERS = 10
_SCREEN_WIDTH, _SCREEN_DPI = 4.6, 180


def _plotted(curve: Curve, metric: str) -> np.ndarray:
    """Return the points as papers plot them: MS-SSIM in dB, and other metrics unchanged."""
    return np.array(curve.in_db(metric) if metric in STANDARD else curve.values(metric))


def _axis_label(metric: str) -> str:
    if metric not in STANDARD:
        return f"{metric_title(metric)} (lower is better)"
    return metric_title(metric) + ("" if metric == MS_SSIM_DB else " (dB)")


def _points_to_show(curves: Sequence[Curve], metric: str) -> list[np.ndarray]:
    """Return the points that the axes must include, which are normally those of the models.

    Classical codecs reach far higher rates, and including all their points would squeeze the
    models' curves.
    """
    models = [curve for curve in curves if curve.parameters]
    chosen = models or [curve for curve in curves if curve.origin != "published"]
    if not chosen:
        chosen = sorted(curves, key=lambda c: c.values(metric)[-1][0])[: (len(curves) + 1) // 2]
    points = [_plotted(curve, metric) for curve in chosen]
    single = max(map(len, points)) == 1
    return [_plotted(curve, metric) for curve in curves] if single else points


def _limits(curves: Sequence[Curve], metric: str, rates: Range | None) -> tuple[Range, Range]:
    """Return axis limits that include all of `_points_to_show`, and part of every other curve."""
    every = [_plotted(curve, metric) for curve in curves]
    required = np.concatenate(_points_to_show(curves, metric))
    rates = rates or (0, 1.08 * max(required[:, 0].max(), *(points[0, 0] for points in every)))
    seen = required[(rates[0] <= required[:, 0]) & (required[:, 0] <= rates[1])]
    start = rates[0] or (seen[:, 0].min() if len(seen) else 0)
    values = [*seen[:, 1], *(np.interp(rates[1], *points.T) for points in every)]
    values += [np.interp(start, *points.T) for points in _points_to_show(curves, metric)]
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    return rates, (float(min(values) - margin), float(max(values) + margin))


def _style_axes(axes: Axes, title: str, width: float, x_label: str, y_label: str) -> None:
    axes.set_title(wrapped(title, width - 0.6, _FONT_SIZE), fontsize=_FONT_SIZE, pad=4, **AS_TEXT)
    axes.set_xlabel(x_label, fontsize=_FONT_SIZE, labelpad=2, **AS_TEXT)
    axes.set_ylabel(y_label, fontsize=_FONT_SIZE, labelpad=2, **AS_TEXT)
    axes.tick_params(labelsize=_FONT_SIZE - 1, length=2.5, width=0.6, pad=2)
    axes.spines[:].set_linewidth(0.6)
    axes.grid(color="0.88", linewidth=0.4)


def _draw(
    axes: Axes,
    curves: Sequence[Curve],
    metric: str,
    styles: Mapping[str, Style],
    rates: Range | None = None,
    qualities: Range | None = None,
) -> None:
    """Draw the curves, with the first on top. Published curves are dashed."""
    rates, fitting = _limits(curves, metric, rates) if curves else ((0, 1), (0, 1))
    axes.set(xlim=rates, ylim=qualities or fitting)
    crowded = len(curves) > 10
    for number, curve in enumerate(curves):
        points, published = _plotted(curve, metric), curve.origin == "published"
        in_view = ((rates[0] <= points[:, 0]) & (points[:, 0] <= rates[1])).sum()
        axes.plot(
            *points.T,
            **styles[curve.name],
            linestyle="none" if len(points) == 1 else (0, (4, 1.5)) if published else "-",
            linewidth=(0.8 if published else 1.1) * (0.75 if crowded else 1),
            markersize=(2.8 if crowded else 3.4)
            * (1.4 if styles[curve.name]["marker"] == "*" else 1),
            markeredgewidth=0.5,
            markevery=max(-(-int(in_view) // _MAX_MARKERS), 1),
            zorder=2.4 - 0.3 * number / len(curves),
        )


def rd_figure(
    curves: Sequence[Curve],
    metric: str,
    title: str,
    *,
    width: float = COLUMN,
    height: float | None = None,
    rates: Range | None = None,
    qualities: Range | None = None,
    styles: Mapping[str, Style] | None = None,
) -> Figure:
    """Plot the curves that have this metric. Without `height`, the figure fits its legend."""
    curves = [curve for curve in curves if curve.values(metric)]
    names = [curve.name for curve in curves]
    figure = PrintFigure((width, height or width * _ASPECT), layout="constrained")
    axes = figure.subplots()
    _style_axes(axes, title, width, "Rate (bits per pixel)", _axis_label(metric))
    _draw(axes, curves, metric, styles or line_styles(names), rates, qualities)
    if curves:
        place_legend(figure, axes, names, may_grow=height is None)
    return figure


def plot_curves(curves: Sequence[Curve], metric: str, title: str, path: Path) -> None:
    save_figure(rd_figure(curves, metric, title, width=_SCREEN_WIDTH), path, _SCREEN_DPI)


def differences_figure(curves: Sequence[Curve], metric: str, title: str) -> Figure:
    """Plot the curves, and beside them each curve's extra rate relative to the first.

    The second plot makes differences below 1% visible.
    """
    curves = [curve for curve in curves if curve.values(metric)]
    names = [curve.name for curve in curves]
    styles = line_styles(names)
    figure = PrintFigure((2.1 * COLUMN, COLUMN * _ASPECT), layout="constrained")
    left, right = figure.subplots(1, 2)
    _style_axes(left, title, COLUMN, "Rate (bits per pixel)", _axis_label(metric))
    _style_axes(
        right, f"Against {names[0]}" if names else "", COLUMN, _axis_label(metric), "Extra bits (%)"
    )
    _draw(left, curves, metric, styles)
    for curve in curves:
        with contextlib.suppress(UsageError):  # The table explains why a curve has no BD-rate.
            differences = extra_bits(curves[0].in_db(metric), curve.in_db(metric))
            right.plot(*differences, **styles[curve.name], linewidth=1, markersize=3, markevery=12)
    if curves:
        place_legend(figure, left, names, may_grow=True)
    return figure
