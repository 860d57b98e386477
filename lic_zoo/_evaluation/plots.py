"""Pictures of results."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from lic_zoo._codec.codec import as_tensor
from lic_zoo._compression.compressor import Compressor
from lic_zoo._evaluation.curves import Curve, extra_bits
from lic_zoo._images.picture import Picture
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._utils.figures import save_figure
from lic_zoo._utils.integers import divide_up
from lic_zoo._utils.tiles import Box
from lic_zoo.errors import UsageError

_CAPTION = 32
_GUTTER = 4

_Drawn = list[tuple[Curve, list[tuple[float, float]]]]


def _with_points(curves: Sequence[Curve], metric: str) -> _Drawn:
    return [(curve, points) for curve in curves if (points := curve.in_db(metric))]


def _draw_curves(axes: Axes, drawn: _Drawn, metric: str, title: str) -> None:
    """Draw the curves over the range of the first. Published ones are dashed."""
    lines = []
    for number, (curve, points) in enumerate(drawn):
        style = "--" if curve.source else "o-"
        width = 1.2 if number else 2.5
        lines += axes.plot(*zip(*points, strict=True), style, linewidth=width, markersize=4)
    if drawn and len(first := drawn[0][1]) > 1:
        axes.set(xlim=(0, first[-1][0] * 1.25), ylim=(first[0][1] - 2, first[-1][1] + 2))
    axes.set(xlabel="bits per pixel", ylabel=f"{metric.upper()} (dB)")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    # A label is text: `$` starts no formula, and a leading underscore does not hide it.
    legend = axes.legend(lines, ["label"] * len(lines), loc="lower right")
    for text, (curve, _) in zip(legend.get_texts(), drawn, strict=True):
        text.set(text=curve.name, parse_math=False)


def plot_curves(curves: Sequence[Curve], metric: str, title: str, path: Path) -> None:
    figure = Figure((6, 4.6), layout="constrained")
    _draw_curves(figure.subplots(), _with_points(curves, metric), metric, title)
    save_figure(figure, path)


def plot_differences(curves: Sequence[Curve], metric: str, title: str, path: Path) -> None:
    """Draw the curves beside their distance from the first, which shows gains of under 1%."""
    figure = Figure((11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    drawn = _with_points(curves, metric)
    _draw_curves(left, drawn, metric, title)
    for (_, points), line in zip(drawn, left.lines, strict=True):
        with contextlib.suppress(UsageError):  # The table says why a curve has no BD-rate.
            right.plot(*extra_bits(drawn[0][1], points), color=line.get_color())
    right.set(xlabel=f"{metric.upper()} (dB)", ylabel="extra bits (%)")
    if drawn:
        right.set_title(f"Against {drawn[0][0].name}", parse_math=False)
    right.grid(alpha=0.3)
    save_figure(figure, path)


def plot_bits(model: Model, picture: Picture, quality: float | None, path: Path) -> None:
    """Draw the model's estimate of where one picture's bits go, by position and by slice."""
    height, width = picture.rgb.shape[:2]
    stride = model.transform.stride
    slices = model.entropy_model.layout.slices
    by_position = torch.zeros(model.geometry.latent_size((height, width)))
    by_slice = torch.zeros(len(slices) + 1)

    def add(box: Box, estimate: Estimate) -> None:
        costs = {name: -p[0].log2().cpu() for name, p in estimate.likelihoods().items()}
        box.of(by_position).copy_(costs["y"].sum(0))
        parts = costs.get("z", torch.zeros(0)), *costs["y"].split(slices)
        by_slice.add_(torch.stack([part.sum() for part in parts]))

    Compressor(model, observe=add).symbols(as_tensor(picture), quality)
    figure = Figure((14, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.imshow(picture.rgb)
    extent = 0, by_position.shape[1] * stride, by_position.shape[0] * stride, 0
    shown = middle.imshow(by_position / stride**2, cmap="magma", extent=extent, vmin=0)
    middle.set(xlim=(0, width), ylim=(height, 0), title="y by position")
    figure.colorbar(shown, label="bits per pixel")
    right.bar(["z", *map(str, range(len(slices)))], by_slice / (height * width))
    right.set(title="z, and y by slice", ylabel="bits per pixel")
    save_figure(figure, path)


def side_by_side(panels: dict[str, Image.Image], columns: int) -> Image.Image:
    """Return pictures of one size in rows, each under its caption."""
    width, height = next(iter(panels.values())).size
    across, down = width + _GUTTER, height + _CAPTION
    size = across * columns - _GUTTER, down * divide_up(len(panels), columns)
    sheet = Image.new("RGB", size, "white")
    for number, (caption, image) in enumerate(panels.items()):
        row, column = divmod(number, columns)
        sheet.paste(image, (column * across, row * down + _CAPTION))
        corner = column * across + _GUTTER, row * down + _GUTTER
        ImageDraw.Draw(sheet).text(corner, caption, "black", ImageFont.load_default(20))
    return sheet
