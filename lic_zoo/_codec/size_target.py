"""Finding the quality that meets a size target.

The search has three stages, and each starts where the last one ended. The first only analyses and
quantizes the image. The second adds the latent refiners. The third adds the image refiners, which
need the synthesis. Most images meet the target as soon as the third stage begins.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from lic_zoo._compression.compressor import Compressor, Symbols
from lic_zoo._utils.limits import DEFAULT_QUALITY
from lic_zoo.errors import LicWarning, UsageError
from lic_zoo.interfaces import LatentRefiner

_TOLERANCE = 0.02
_USUAL_SLOPE = 0.55  # ln(size) typically grows by this much for each unit of ln λ.
_REACH = 0.25  # Latents are scaled, and not computed again, for a change of ln λ up to this.
_SCALED_TRIES = 4
_NEARLY_BEST = 95  # From this quality on, quality 100 may fit too.


def _is_met(size: int, limit: float) -> bool:
    return limit * (1 - _TOLERANCE) <= size <= limit


def search(
    size_at: Callable[[float], int],
    limit: float,
    quality: float,
    slope: float,
    span: tuple[float, float] = (1, 100),
    tries: int = 24,
) -> None:
    """Call `size_at` with qualities within `span`, until it returns just under `limit` bytes.

    `quality` is tried first. `slope` is a guess at how much ln(size) grows for a unit of quality.
    """
    aim = math.log(limit * (1 - _TOLERANCE / 2))
    errors: dict[float, float] = {}
    under: float | None = None  # The latest quality on each side of the aim.
    over: float | None = None
    while quality not in errors and len(errors) < tries:
        size = size_at(quality)
        errors[quality] = error = math.log(size) - aim
        if _is_met(size, limit):
            return
        previous = over if error > 0 else under
        under, over = (under, quality) if error > 0 else (quality, over)
        if under is not None and over is not None:
            edge = min(2 ** len(errors) / 400, 0.5)  # At a jump in size, this becomes bisection.
            share = min(max(errors[under] / (errors[under] - errors[over]), edge), 1 - edge)
            quality = under + share * (over - under)
        else:
            if previous is not None:  # The steps grow where the size hardly changes.
                slope = max((error - errors[previous]) / (quality - previous), slope / 2)
            quality -= error / slope
        quality = round(min(max(quality, span[0]), span[1]), 2)


@dataclass
class _Attempts:
    """Codes one image at one quality after another, and keeps the best file that fits.

    Attributes:
        unit: The change of ln λ for one unit of quality.
        last: The symbols of the latest attempt.
        quality: Their quality.
        best: The largest whole file that fits, and its symbols.
        smallest: The size of the smallest whole file.
    """

    compressor: Compressor
    pixels: Tensor
    grey: bool
    pack: Callable[[bytes], bytes]
    limit: float
    unit: float
    last: Symbols | None = None
    quality: float = DEFAULT_QUALITY
    best: tuple[bytes, Symbols] | None = None
    smallest: float = math.inf

    def stage(self, refiners: list[LatentRefiner], whole: bool) -> None:
        size_at = partial(self.size_near, refiners=refiners, whole=whole)
        search(size_at, self.limit, self.quality, _USUAL_SLOPE * self.unit)

    def size_near(self, quality: float, refiners: list[LatentRefiner], whole: bool) -> int:
        """Return the size at a quality, or a size that meets the target with the latents scaled."""
        if self.last is None or quality != self.quality:
            self.last = None  # Free their memory first.
            self.last = self.compressor.symbols(self.pixels, quality, refiners)
        symbols, sizes = self.last, [self._size(self.last, quality, whole)]

        def scaled_size(other: float) -> int:
            if other == quality:
                return sizes[0]
            sizes.append(self._size(self.compressor.requantized(symbols, other), other, whole))
            return sizes[-1]

        # The files at the two ends of the range stay exactly those that `quality=` gives.
        if 1 < quality < 100 and abs(math.log(sizes[0] / self.limit)) < _USUAL_SLOPE * _REACH:
            reach = _REACH / self.unit
            span = max(quality - reach, 1.01), min(quality + reach, 99.99)
            search(scaled_size, self.limit, quality, _USUAL_SLOPE * self.unit, span, _SCALED_TRIES)
        return sizes[-1] if _is_met(sizes[-1], self.limit) else sizes[0]

    def _size(self, symbols: Symbols, quality: float, whole: bool) -> int:
        self.last, self.quality = symbols, quality
        payloads = self.compressor.payloads(symbols)
        if not whole:
            return len(self.pack(payloads[0].pack()))
        (payload,) = self.compressor.corrected(payloads, self.pixels, symbols.y_hat, self.grey)
        size = len(data := self.pack(payload.pack()))
        if size <= self.limit and (not self.best or quality == 100 or size > len(self.best[0])):
            self.best = data, symbols
        self.smallest = min(self.smallest, size)
        return size


def meet_target(
    compressor: Compressor,
    pixels: Tensor,
    refiners: list[LatentRefiner],
    grey: bool,
    bpp: float,
    pack: Callable[[bytes], bytes],
) -> bytes:
    """Return a file of at most `bpp` bits per pixel, and within 2% of that target if possible.

    `pack` turns a payload into a file. The last symbols that `compressor` observes are the file's.
    """
    area, span = pixels[0, 0].numel(), compressor.network.rates.span
    assert isinstance(span, tuple)
    limit = bpp * area / 8
    attempts = _Attempts(compressor, pixels, grey, pack, limit, math.log(span[1] / span[0]) / 99)
    attempts.stage([], whole=False)
    if refiners:
        attempts.last = None
        attempts.stage(refiners, whole=False)
    attempts.stage(refiners, whole=True)
    if _NEARLY_BEST <= attempts.quality < 100:
        attempts.size_near(100, refiners, whole=True)
    if attempts.best is None:
        raise UsageError(
            f"A size of {bpp:g} bpp is out of reach: with this model, this image takes at least "
            f"{attempts.smallest * 8 / area:.4g} bpp."
        )
    data, symbols = attempts.best
    (quality,) = symbols.qualities
    assert quality is not None
    if symbols is not attempts.last:
        compressor.requantized(symbols, quality)  # Only for the compressor's observer.
    if quality < 100 and not _is_met(len(data), limit):
        found = len(data) * 8 / area
        message = f"No quality comes within 2% of {bpp:g} bpp. The file has {found:.4g}."
        warnings.warn(message, LicWarning, stacklevel=2)
    return data
