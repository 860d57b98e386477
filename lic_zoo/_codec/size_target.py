"""Finding the quality that meets a size target."""

import math
import warnings
from collections.abc import Callable

from lic_zoo.errors import LicWarning, UsageError

_TOLERANCE = 0.02
_USUAL_SLOPE = 0.03  # ln(size) typically grows by this much for each unit of quality.
_MOST_TRIES = 24

AtQuality = Callable[[float], bytes]


def _search(encode: AtQuality, limit: float, quality: float) -> dict[float, bytes]:
    """Search for a file just under `limit` bytes. Return every file tried, by quality, in order."""
    files: dict[float, bytes] = {}
    aim = math.log(limit * (1 - _TOLERANCE / 2))
    under = over = None  # The nearest quality on each side, with its ln(size).
    while quality not in files and len(files) < _MOST_TRIES:
        size = len(files.setdefault(quality, encode(quality)))
        if limit * (1 - _TOLERANCE) <= size <= limit:
            break
        if size > limit:
            over = quality, math.log(size)
        else:
            under = quality, math.log(size)
        if under and over:
            share = min(max((aim - under[1]) / (over[1] - under[1]), 0.1), 0.9)
            quality = under[0] + share * (over[0] - under[0])
        else:  # Growing steps cross the ranges of quality in which the size hardly changes.
            quality += (aim - math.log(size)) / _USUAL_SLOPE * 1.5 ** (len(files) - 1)
        quality = round(min(max(quality, 1), 100), 2)
    return files


def meet_target(encode: AtQuality, bpp: float, pixels: int, estimate: AtQuality | None) -> bytes:
    """Return a file of at most `bpp` bits per pixel, and within 2% of that target if possible.

    `estimate` is a quicker approximation of `encode`, which finds the quality to start from.
    """
    limit = bpp * pixels / 8
    start = list(_search(estimate, limit, 50.0))[-1] if estimate else 50.0
    files = _search(encode, limit, start)
    best = max((data for data in files.values() if len(data) <= limit), key=len, default=None)
    if best is not None and len(best) >= limit * (1 - _TOLERANCE):
        return best
    if best is None or all(len(data) <= limit for data in files.values()):
        ends = (files.get(quality) or (estimate or encode)(quality) for quality in (1.0, 100.0))
        low, high = (len(data) * 8 / pixels for data in ends)
        raise UsageError(
            f"A size of {bpp:g} bpp is out of reach: with this model, this image takes from "
            f"{low:.4g} to {high:.4g} bpp."
        )
    message = (
        f"No quality comes within 2% of {bpp:g} bpp. The file has {len(best) * 8 / pixels:.4g}."
    )
    warnings.warn(message, LicWarning, stacklevel=2)
    return best
