"""Finding the quality that meets a size target.

The search has three stages, and each starts where the last one ended. The first only analyses and
quantizes the image. The second adds the latent refiners. The third adds the image refiners, which
need the synthesis. Most images meet the target as soon as the third stage begins.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from lic_zoo._compression.compressor import Compressor, Symbols
from lic_zoo._utils.limits import DEFAULT_QUALITY
from lic_zoo.errors import LicWarning, UsageError
from lic_zoo.interfaces import LatentRefiner

_TOLERANCE = 0.02
_USUAL_SLOPE = 0.55  # ln(size) typically grows by this much for each unit of ln λ.
_REACH = 0.25  # Latents are scaled, and not computed again, for a change of ln λ up to this.
_MOST_TRIES = 24
_NEARLY_BEST = 95  # From this quality on, quality 100 may fit too.


def search(size_at: Callable[[float], int], limit: float, quality: float, slope: float) -> float:
    """Search for a size just under `limit` bytes, and return the last quality that was tried.

    `slope` is a first guess at how much ln(size) grows for each unit of quality.
    """
    aim = math.log(limit * (1 - _TOLERANCE / 2))
    errors: dict[float, float] = {}
    under = over = None  # The latest quality on each side of the aim.
    while quality not in errors and len(errors) < _MOST_TRIES:
        size = size_at(quality)
        errors[quality] = error = math.log(size) - aim
        if limit * (1 - _TOLERANCE) <= size <= limit:
            break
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
        quality = round(min(max(quality, 1), 100), 2)
    return list(errors)[-1]


class _Attempts:
    """Codes one image at one quality after another, and reuses as much work as it can."""

    def __init__(self, compressor: Compressor, pixels: Tensor, reach: float) -> None:
        self._compressor, self._pixels, self._reach = compressor, pixels, reach
        self._analysed: tuple[Symbols, float, Sequence[LatentRefiner]] | None = None
        self.last: Symbols | None = None

    def symbols(self, quality: float, refiners: Sequence[LatentRefiner]) -> Symbols:
        if self._analysed is not None and self.last is not None:
            source, analysed_at, refined_by = self._analysed
            if refined_by == refiners and self.last.qualities == [quality]:
                return self.last
            # The files at the two ends of the range are exactly those that `quality=` gives.
            is_near = abs(quality - analysed_at) <= self._reach and 1 < quality < 100
            if refined_by == refiners and is_near:
                self.last = self._compressor.requantized(source, quality)
                return self.last
            del source
        self._analysed = self.last = None  # Free their memory first.
        self.last = self._compressor.symbols(self._pixels, quality, refiners)
        self._analysed = self.last, quality, refiners
        return self.last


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
    area = pixels[0, 0].numel()
    limit, span = bpp * area / 8, compressor.network.rates.span
    assert isinstance(span, tuple)
    unit = math.log(span[1] / span[0]) / 99  # The change of ln λ for one unit of quality.
    attempts = _Attempts(compressor, pixels, _REACH / unit)
    files: dict[float, bytes] = {}
    best: tuple[float, Symbols] | None = None

    def uncorrected_size(quality: float, refiners: list[LatentRefiner]) -> int:
        return len(pack(compressor.payloads(attempts.symbols(quality, refiners))[0].pack()))

    def whole_size(quality: float) -> int:
        nonlocal best
        symbols = attempts.symbols(quality, refiners)
        (payload,) = compressor.corrected(compressor.payloads(symbols), pixels, symbols.y_hat, grey)
        files[quality] = data = pack(payload.pack())
        is_better = best is None or quality == 100 or len(data) > len(files[best[0]])
        if len(data) <= limit and is_better:
            best = quality, symbols
        return len(data)

    quality = float(DEFAULT_QUALITY)
    refined = [partial(uncorrected_size, refiners=refiners)] if refiners else []
    for size_at in (partial(uncorrected_size, refiners=[]), *refined, whole_size):
        quality = search(size_at, limit, quality, _USUAL_SLOPE * unit)
    if quality >= _NEARLY_BEST and 100 not in files:
        whole_size(100.0)
    if best is None:
        raise UsageError(
            f"A size of {bpp:g} bpp is out of reach: with this model, this image takes at least "
            f"{min(map(len, files.values())) * 8 / area:.4g} bpp."
        )
    quality, symbols = best
    if symbols is not attempts.last:
        compressor.requantized(symbols, quality)  # Only for the compressor's observer.
    if quality < 100 and (size := len(files[quality])) < limit * (1 - _TOLERANCE):
        message = f"No quality comes within 2% of {bpp:g} bpp. The file has {size * 8 / area:.4g}."
        warnings.warn(message, LicWarning, stacklevel=2)
    return files[quality]
