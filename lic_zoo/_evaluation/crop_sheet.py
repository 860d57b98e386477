"""The figure of `compare`: the same crop of several decoded images, with captions."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from lic_zoo._evaluation.legends import wrapped
from lic_zoo._utils.figures import AS_TEXT, PRINT_DPI, PrintFigure
from lic_zoo._utils.integers import divide_up
from lic_zoo.errors import UsageError

Region = tuple[int, int, int, int]
"""Left, top, right and bottom, in pixels."""

_PANEL = 384  # The least size of a panel, in pixels. Crops are enlarged by an integer factor.
_GUTTER = 12
_FONT_SIZE = 7
_MAX_COLUMNS = 5


def _most_detailed(rgb: np.ndarray, width: int, height: int) -> tuple[int, int]:
    """Return the (left, top) of the window with the largest differences between adjacent pixels."""
    grey = rgb[..., 1].astype(np.int16)
    detail = sum(np.abs(np.diff(grey, axis=a, prepend=grey.take([0], a))) for a in (0, 1))
    total = np.pad(np.asarray(detail).cumsum(0, np.int64).cumsum(1), ((1, 0), (1, 0)))
    rows = total[height:] - total[:-height]
    sums = rows[:, width:] - rows[:, :-width]
    top, left = np.unravel_index(sums.argmax(), sums.shape)
    return int(left), int(top)


def choose_region(rgb: np.ndarray, side: Any, at: Any) -> Region:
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


def crop_sheet(
    original: Image.Image, decoded: Sequence[tuple[str, str, Image.Image]], region: Region
) -> Figure:
    """Return a figure of the whole original, its crop, and the crop of each decoded image.

    Each item of `decoded` is a name, a caption with the rate and PSNR, and the image.
    """
    left, top, right, bottom = region
    zoom = divide_up(_PANEL, max(right - left, bottom - top))
    width, height = zoom * (right - left), zoom * (bottom - top)
    across = max(width, _PANEL) + _GUTTER
    panels = [("Whole image", f"{original.width}×{original.height}", original)]
    panels += [("Original", f"crop at {left}, {top}", original), *decoded]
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
        if number:
            axes.imshow(image.crop(region).convert("RGB"), interpolation="none")
        else:
            axes.imshow(image.convert("RGB"))
            outline = (left - 0.5, top - 0.5), right - left, bottom - top
            axes.add_patch(Rectangle(*outline, fill=False, edgecolor="red", linewidth=0.8))
        middle, below = (x + width / 2) / size[0], (y - _GUTTER) / size[1]
        figure.text(middle, below, caption, ha="center", va="top", size=_FONT_SIZE, **AS_TEXT)
    return figure
