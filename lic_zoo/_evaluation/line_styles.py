"""Colours and markers that tell curves apart, both in colour and in greyscale print."""

import colorsys
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

Style = dict[str, Any]

_MARKERS = "os^DvPX*<>hp"
_FILLS = ("full", "none", "left")
_HUES = (0.99, 0.62, 0.10, 0.38, 0.53, 0.80, 0.06, 0.92)
_GREYS = (0.38, 0.20, 0.66, 0.47, 0.57, 0.29, 0.11, 0.74)
"""The grey level of each colour in print. The levels are evenly spaced and visible on white."""
_LUMA = np.array([0.299, 0.587, 0.114])


def _colour(number: int) -> tuple[float, ...]:
    """Return a hue, mixed with black or white to reach its grey level."""
    turn, place = divmod(number, len(_HUES))
    pure = np.array(colorsys.hsv_to_rgb((_HUES[place] + 0.382 * turn) % 1, 0.9, 1))
    grey, own = _GREYS[place], pure @ _LUMA
    mixed = pure * grey / own if grey < own else 1 - (1 - pure) * (1 - grey) / (1 - own)
    return tuple(mixed.tolist())


def line_styles(*figures: Sequence[str]) -> dict[str, Style]:
    """Return Matplotlib line properties by curve name. Each argument lists one figure's curves.

    A curve has the same style in every figure. Within a figure, the first 36 curves have distinct
    markers.
    """
    numbers: dict[str, int] = {}
    for name in dict.fromkeys(itertools.chain(*figures)):
        taken = {numbers.get(other) for names in figures if name in names for other in names}
        numbers[name] = next(number for number in itertools.count() if number not in taken)
    return {
        name: {
            "color": _colour(number),
            "marker": _MARKERS[number % len(_MARKERS)],
            "fillstyle": _FILLS[number // len(_MARKERS) % len(_FILLS)],
        }
        for name, number in numbers.items()
    }
