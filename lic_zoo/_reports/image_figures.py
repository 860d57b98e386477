"""Figures of one image: its crops from several codecs, its bit allocation, and a model's trace."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image
from torch import Tensor

from lic_zoo._codec.codec import as_tensor
from lic_zoo._compression.compressor import CodingOptions, Compressor
from lic_zoo._evaluation.measuring import Metrics, error_text, grey_if_colourless, measure
from lic_zoo._evaluation.outputs import as_path, check_outputs
from lic_zoo._evaluation.results import Row
from lic_zoo._evaluation.settings import Models, Setting, classic_settings
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import plain_picture
from lic_zoo._inspection.intermediates import Trace
from lic_zoo._model.build import as_overrides
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._reports.figures import (
    AS_TEXT,
    PRINT_DPI,
    PrintFigure,
    plot_format,
    save_figure,
    wrapped,
)
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.integers import divide_up
from lic_zoo._utils.progress import progress_bars
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table
from lic_zoo._utils.tiles import Box
from lic_zoo.errors import LicWarning, UsageError
from lic_zoo.interfaces import MIN_SCALE

Region = tuple[int, int, int, int]
"""Left, top, right and bottom, in pixels."""
Captioned = tuple[str, str, Image.Image]
"""A name, the figures to print below it, and an image."""

_PANEL = 384  # The least size of a panel, in pixels. Crops are enlarged by an integer factor.
_GUTTER = 12
_FONT_SIZE = 7
_MAX_COLUMNS = 5
_RATE_TOLERANCE = 0.05
_FALLBACK_BPP = 0.25


@dataclass(frozen=True, repr=False)
class Crops:
    """The result of `compare`. Print it to see each codec's rate and PSNR.

    Attributes:
        figure: The Matplotlib figure.
        rows: The measurements of the whole image for each model and codec, as in `Results.rows`.
        failures: The error message of each model or codec that failed, by its label.
    """

    figure: Figure
    rows: list[Row]
    failures: dict[str, str]

    def __repr__(self) -> str:
        rows = [
            [r["curve"], r["setting"], f"{r['bpp']:.4f}", f"{r['psnr']:.2f}"] for r in self.rows
        ]
        return text_table(["CODEC", "SETTING", "BPP", "PSNR"], rows)


def compare(
    image: PathLike,
    models: Any = None,
    *,
    bpp: float | None = None,
    codecs: str | Sequence[str] = (),
    crop: int = 128,
    at: tuple[int, int] | None = None,
    out: PathLike | None = None,
    refine: int | None = None,
    weights: PathLike | None = None,
    lmbda: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    force: bool = False,
) -> Crops:
    """Compress an image with several models and codecs at one rate, and show a crop of each.

    A model writes the file that `encode` gives. The captions give the rate and PSNR of the whole
    image. A codec that cannot come within 5% of the rate is shown at its closest setting, and its
    caption gives the difference.

    Args:
        image: The path of the image.
        models: The models, as for `evaluate`. If a curve has several fixed-rate models, the model
            with the closest rate is shown.
        bpp: The rate to match, in bits per pixel, above 0. Default: the rate of the first
            fixed-rate model that forms a curve by itself, or 0.25 if there is none.
        codecs: Classical codecs to show too, as for `evaluate`.
        crop: The side of the square crop that is shown, in pixels.
        at: The crop's corner (left, top), in pixels. Default: the region with the most detail.
        out: A PNG, PDF or SVG file to save the figure to. By default it is only returned.
        refine: The number of latent refinement steps, as for `evaluate`.
        weights: A checkpoint to load into the models, as for `evaluate`.
        lmbda: The λ that the weights were trained for, if the checkpoint does not record it.
        overrides: Changes to the recipe of every lic_zoo model, by dotted path.
        device: The device to run the models on, as for `evaluate`.
        force: If True, overwrite an existing file.
    """
    if bpp is not None and not (isinstance(bpp, numbers.Real) and 0 < bpp < math.inf):
        raise UsageError(f"bpp must be a number above 0, but is {bpp!r}.")
    classic = classic_settings(codecs)
    given = Models(models, weights, classic)
    if out is not None:
        plot_format(as_path(out))
        check_outputs([as_path(out)], [as_path(image), *given.paths()], force)
    picture = grey_if_colourless(plain_picture(as_path(image)))
    region = _choose_region(picture.rgb, crop, at)
    rows, panels, failures = [], [], {}
    with progress_bars() as progress:
        changes = as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda})
        options = CodingOptions(enhance=True, progress=progress)
        curves: dict[str, list[Setting]] = {}
        for setting in (*given.load(changes, [1, 100], refine, device, options), *classic):
            curves.setdefault(setting.curve, []).append(setting)
        if bpp is None:
            single = next((own[0] for name in given.curves if len(own := curves[name]) == 1), None)
            bpp = (
                8 * len(single.encode(picture)) / picture.rgb[..., 0].size
                if single
                else _FALLBACK_BPP
            )
        for label, settings in curves.items():
            try:
                row, decoded = measure_at_rate(settings, picture, bpp)
            except Exception as error:  # A codec may raise anything. Still show the others.
                failures[label] = error_text(error)
                warnings.warn(printable(f"{label} failed: {failures[label]}"), LicWarning, 2)
                continue
            caption = f"{row['bpp']:.3f} bpp, {row['psnr']:.2f} dB"
            if abs(excess := row["bpp"] / bpp - 1) > _RATE_TOLERANCE:
                caption += f"\n({excess:+.0%} bits)".replace("-", "−")
                message = (
                    f"{label} cannot reach {bpp:.4g} bpp. Its closest rate is {row['bpp']:.4g} bpp."
                )
                warnings.warn(printable(message), LicWarning, 2)
            rows.append(row)
            panels.append((label, caption, decoded.crop(region)))
    if not rows:
        raise UsageError(f"No model or codec could code {image}.")
    figure = _crop_sheet(Image.fromarray(picture.rgb), panels, region)
    if out is not None:
        save_figure(figure, as_path(out), PRINT_DPI)
    return Crops(figure, rows, failures)


def measure_at_rate(
    settings: Sequence[Setting], picture: Picture, bpp: float
) -> tuple[Row, Image.Image]:
    """Measure a codec of variable rate at `bpp`, or else the setting whose rate is closest."""
    for setting in {id(each.codec): each for each in settings}.values():
        with contextlib.suppress(UsageError):  # The model cannot reach this rate.
            if matched := setting.at_rate(picture, bpp):
                return measure(matched, picture, Metrics())
    measured = (measure(setting, picture, Metrics()) for setting in settings)
    return min(measured, key=lambda result: abs(math.log(result[0]["bpp"] / bpp)))


def _most_detailed(rgb: np.ndarray, width: int, height: int) -> tuple[int, int]:
    """Return the (left, top) of the window with the largest differences between adjacent pixels."""
    grey = rgb[..., 1].astype(np.int16)
    detail = sum(np.abs(np.diff(grey, axis=a, prepend=grey.take([0], a))) for a in (0, 1))
    total = np.pad(np.asarray(detail).cumsum(0, np.int64).cumsum(1), ((1, 0), (1, 0)))
    rows = total[height:] - total[:-height]
    sums = rows[:, width:] - rows[:, :-width]
    top, left = np.unravel_index(sums.argmax(), sums.shape)
    return int(left), int(top)


def _choose_region(rgb: np.ndarray, side: Any, at: Any) -> Region:
    """Return the square whose top left corner is `at`, or the most detailed square for None."""
    if not isinstance(side, numbers.Integral) or side < 1:
        raise UsageError(f"crop must be a positive number of pixels, but is {side!r}.")
    rows, columns = rgb.shape[:2]
    width, height = min(int(side), columns), min(int(side), rows)
    at = _most_detailed(rgb, width, height) if at is None else at
    if not (
        isinstance(at, Sequence)
        and len(at) == 2
        and at[0] in range(columns - width + 1)
        and at[1] in range(rows - height + 1)
    ):
        raise UsageError(
            f"at must be the crop's (left, top), from (0, 0) to ({columns - width}, "
            f"{rows - height}) in this image, but is {at!r}."
        )
    return int(at[0]), int(at[1]), int(at[0]) + width, int(at[1]) + height


def _crop_sheet(original: Image.Image, decoded: Sequence[Captioned], region: Region) -> Figure:
    """Return a figure of the whole original, its crop, and the decoded crops."""
    (left, top, *_), crop = region, original.crop(region)
    whole = "Whole image", f"{original.width}×{original.height}", original
    figure = image_sheet([whole, ("Original", f"crop at {left}, {top}", crop), *decoded])
    outline = Rectangle((left - 0.5, top - 0.5), *crop.size, fill=False, color="red", linewidth=0.8)
    figure.axes[0].add_patch(outline)
    return figure


def image_sheet(panels: Sequence[Captioned]) -> Figure:
    """Arrange images in a grid, above their captions. The last image sets the size of a panel.

    The layout is in pixels, so that each image of that size is enlarged by an exact integer factor.
    """
    *_, last = panels[-1]
    zoom = divide_up(_PANEL, max(last.size))
    width, height = zoom * last.width, zoom * last.height
    across = max(width, _PANEL) + _GUTTER
    inches = across / PRINT_DPI
    captions = [f"{wrapped(name, inches, _FONT_SIZE)}\n{figures}" for name, figures, _ in panels]
    lines = 1 + max(caption.count("\n") for caption in captions)
    down = height + round((lines * 1.3 + 0.6) * _FONT_SIZE * PRINT_DPI / 72) + _GUTTER
    rows = divide_up(len(panels), _MAX_COLUMNS)
    columns = divide_up(len(panels), rows)
    size = columns * across + _GUTTER, rows * down + _GUTTER
    figure = PrintFigure((size[0] / PRINT_DPI, size[1] / PRINT_DPI), dpi=PRINT_DPI)
    for number, (caption, (*_, image)) in enumerate(zip(captions, panels, strict=True)):
        row, column = divmod(number, columns)
        x = _GUTTER + column * across + (across - _GUTTER - width) // 2
        y = size[1] - _GUTTER - row * down - height
        axes = figure.add_axes((x / size[0], y / size[1], width / size[0], height / size[1]))
        axes.set_axis_off()
        axes.imshow(image.convert("RGB"), interpolation="none" if image.size == last.size else None)
        middle, below = (x + width / 2) / size[0], (y - _GUTTER) / size[1]
        figure.text(middle, below, caption, ha="center", va="top", size=_FONT_SIZE, **AS_TEXT)
    return figure


def _draw_map(
    title: str,
    values: Tensor,
    picture: Picture,
    stride: int,
    at: tuple[int, int] | None,
    axes: Axes,
) -> None:
    """Draw a map of the latent in the image's pixel coordinates, and mark the position `at`."""
    height, width = picture.rgb.shape[:2]
    extent = 0, values.shape[1] * stride, values.shape[0] * stride, 0
    shown = axes.imshow(values.cpu(), cmap="magma", extent=extent, vmin=0)
    axes.set(xlim=(0, width), ylim=(height, 0), title=title, xticks=[], yticks=[])
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)
    if at:
        axes.plot(at[1], at[0], "+", color="cyan", markersize=12, markeredgewidth=2)


def _draw_image(title: str, image: Any, axes: Axes) -> None:
    axes.imshow(image)
    axes.set(title=title, xticks=[], yticks=[])


def _draw_shares(parts: Sequence[float], picture: Picture, axes: Axes) -> None:
    names = ["z", *map(str, range(len(parts) - 1))]
    axes.bar(names, [bits / picture.rgb[..., 0].size for bits in parts])
    axes.set(title="z, and y by slice", ylabel="bits per pixel")


def _draw_weights_by_slice(title: str, what: str, found: dict[int, Tensor], axes: Axes) -> None:
    """Draw one row of weights per slice, scaled so that uniform weights are 1."""
    rows = [weights[0].cpu() * weights.shape[1] for weights in found.values()]
    table = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=math.nan)
    shown = axes.imshow(table, aspect="auto", interpolation="nearest", cmap="viridis")
    axes.set(title=title, xlabel=what, ylabel="slice")
    axes.set_yticks(range(len(found)), [str(index) for index in found])
    axes.figure.colorbar(shown, ax=axes, shrink=0.8, label="relative to uniform weights")


def _save_panels(panels: Sequence[Callable[[Axes], None]], path: Path) -> None:
    rows = divide_up(len(panels), 3)
    figure = PrintFigure((3 * 4.4, rows * 3.4), layout="constrained")
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, 3, number))
    save_figure(figure, path)


def plot_bit_allocation(model: Model, picture: Picture, quality: float | None, path: Path) -> None:
    """Plot the model's estimated bits for one image, by position and by slice."""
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
    panels = [
        partial(_draw_image, "original", picture.rgb),
        partial(_draw_map, "bits per pixel of y", by_position / stride**2, picture, stride, None),
        partial(_draw_shares, by_slice.tolist(), picture),
    ]
    _save_panels(panels, path)


def plot_trace(
    trace: Trace, picture: Picture, stride: int, at: tuple[int, int], path: Path
) -> None:
    def as_map(title: str, values: Tensor, marked: bool = False) -> Any:
        return partial(_draw_map, title, values, picture, stride, at if marked else None)

    parts = [part.sum().item() for part in (trace.side_bits, *trace.bits.split(trace.slices, 1))]
    title = f"decoded, about {sum(parts) / picture.rgb[..., 0].size:.3f} bpp"
    panels = [
        partial(_draw_image, title, trace.x_hat[0].clamp(0, 1).permute(1, 2, 0).cpu()),
        as_map("bits per pixel", trace.bits[0].sum(0) / stride**2),
        partial(_draw_shares, parts, picture),
    ]
    if trace.scales is not None:
        typical = trace.scales[0].clamp_min(MIN_SCALE).log().mean(0).exp()
        panels.append(as_map("scale, geometric mean", typical))
    if (skipped := trace.skipped[0].float()).any():
        panels.append(as_map(f"fraction skipped, {skipped.mean():.0%} overall", skipped.mean(0)))
    for label, found in trace.attention.items():
        mean = torch.stack([weights[0] for weights in found.values()]).mean(0)
        panels.append(as_map(f"{label}: attention, mean of slices", mean, marked=True))
    for label, found in trace.entries.items():
        panels.append(
            partial(_draw_weights_by_slice, f"{label}: dictionary attention", "entry", found)
        )
    for label, found in trace.channel_weights.items():
        panels.append(partial(_draw_weights_by_slice, f"{label}: reweighting", "channel", found))
    _save_panels(panels, path)
