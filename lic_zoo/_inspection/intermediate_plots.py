"""The figure of `lic-zoo inspect`, which plots a model's `Trace` for one image."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from lic_zoo._images.picture import Picture
from lic_zoo._inspection.intermediates import BySlice, Trace
from lic_zoo._utils.figures import save_figure
from lic_zoo.interfaces import MIN_SCALE

_COLUMNS = 3
_PANEL_INCHES = (4.4, 3.4)

Panel = Callable[[Axes], None]


class _Maps:
    """Draws maps at the latent's resolution, scaled to the image's pixel coordinates."""

    def __init__(self, picture: Picture, stride: int, at: tuple[int, int]) -> None:
        self._size = picture.rgb.shape[:2]
        self._stride = stride
        self._at = at

    def mark(self, axes: Axes) -> None:
        axes.plot(self._at[1], self._at[0], "+", color="cyan", markersize=12, markeredgewidth=2)

    def draw(self, title: str, values: Tensor, marked: bool, axes: Axes) -> None:
        extent = 0, values.shape[1] * self._stride, values.shape[0] * self._stride, 0
        shown = axes.imshow(values.cpu(), cmap="magma", extent=extent)
        axes.set(
            xlim=(0, self._size[1]), ylim=(self._size[0], 0), title=title, xticks=[], yticks=[]
        )
        axes.figure.colorbar(shown, ax=axes, shrink=0.8)
        if marked:
            self.mark(axes)


def _draw_weights_by_slice(title: str, what: str, found: dict[int, Tensor], axes: Axes) -> None:
    """Draw one row of weights per slice, scaled so that uniform weights are 1."""
    rows = [weights[0].cpu() * weights.shape[1] for weights in found.values()]
    table = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=math.nan)
    shown = axes.imshow(table, aspect="auto", interpolation="nearest", cmap="viridis")
    axes.set(title=title, xlabel=what, ylabel="slice")
    axes.set_yticks(range(len(found)), [str(index) for index in found])
    axes.figure.colorbar(shown, ax=axes, shrink=0.8, label="relative to uniform weights")


def _weight_panels(title: str, what: str, found: BySlice) -> list[Panel]:
    return [
        partial(_draw_weights_by_slice, f"{label}: {title}", what, each)
        for label, each in found.items()
    ]


def _panels(trace: Trace, picture: Picture, stride: int, at: tuple[int, int]) -> list[Panel]:
    maps = _Maps(picture, stride, at)
    pixels = picture.rgb.shape[0] * picture.rgb.shape[1]

    def decoded(axes: Axes) -> None:
        axes.imshow(trace.x_hat[0].clamp(0, 1).permute(1, 2, 0).cpu())
        bpp = (trace.bits.sum() + trace.side_bits.sum()).item() / pixels
        axes.set(title=f"decoded, about {bpp:.3f} bpp", xticks=[], yticks=[])
        if trace.attention:
            maps.mark(axes)

    def shares(axes: Axes) -> None:
        parts = [trace.side_bits, *trace.bits.split(trace.slices, dim=1)]
        names = ["z", *map(str, range(len(trace.slices)))]
        axes.bar(names, [part.sum().item() / pixels for part in parts])
        axes.set(title="z, and y by slice", ylabel="bits per pixel")

    panels: list[Panel] = [decoded]
    panels.append(partial(maps.draw, "bits per pixel", trace.bits[0].sum(0) / stride**2, False))
    panels.append(shares)
    if trace.scales is not None:
        typical = trace.scales[0].clamp_min(MIN_SCALE).log().mean(0).exp()
        panels.append(partial(maps.draw, "scale, geometric mean", typical, False))
    skipped: Any = trace.skipped[0].float()
    if skipped.any():
        panels.append(
            partial(
                maps.draw, f"fraction skipped, {skipped.mean():.0%} overall", skipped.mean(0), False
            )
        )
    for label, found in trace.attention.items():
        mean = torch.stack([weights[0] for weights in found.values()]).mean(0)
        panels.append(partial(maps.draw, f"{label}: attention, mean of slices", mean, True))
    panels += _weight_panels("dictionary attention", "entry", trace.entries)
    return panels + _weight_panels("reweighting", "channel", trace.channel_weights)


def plot_trace(
    trace: Trace, picture: Picture, stride: int, at: tuple[int, int], path: Path
) -> None:
    panels = _panels(trace, picture, stride, at)
    rows = math.ceil(len(panels) / _COLUMNS)
    figure = Figure((_COLUMNS * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]), layout="constrained")
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, _COLUMNS, number))
    save_figure(figure, path)
