"""Limits on image sizes and on the quality, which are checked before any work starts."""

import math
import numbers

from lic_zoo.errors import LicError, UsageError

MAX_PIXELS = 250_000_000
MAX_SIDE = 65_535
DEFAULT_QUALITY = 50.0
_LOWEST_QUALITY, _HIGHEST_QUALITY = 1, 100


def check_size(width: int, height: int, max_pixels: int, error: type[LicError]) -> None:
    """Raise `error` if an image is empty or too large."""
    if not isinstance(max_pixels, numbers.Real):
        raise UsageError(f"max_pixels must be a number, but is {max_pixels!r}.")
    if min(width, height) < 1:
        raise error(f"The image is empty: it has {width}×{height} pixels.")
    if width * height > max_pixels:
        raise error(
            f"The image has {width}×{height} pixels, more than the limit of {max_pixels:,}. If you "
            "trust the file, raise max_pixels (--max-pixels)."
        )
    if max(width, height) > MAX_SIDE:
        raise error(f"The image has {width}×{height} pixels, but a side is at most {MAX_SIDE:,}.")


def check_quality(quality: object) -> float:
    """Validate a quality, and round it to two decimals, the precision that a file stores."""
    try:
        value = float(None if isinstance(quality, bool) else quality)  # type: ignore[arg-type]
    except (TypeError, ValueError, RuntimeError):
        raise UsageError(f"quality must be a number from 1 to 100, but is {quality!r}.") from None
    if not _LOWEST_QUALITY <= value <= _HIGHEST_QUALITY:
        raise UsageError(f"quality must be from 1 to 100, but is {value:g}.")
    return round(value * 100) / 100


def rate_setting(quality: float | None, span: float | tuple[float, float] | None) -> float:
    """Return ln(λ / c), where c is the geometric centre of the range of λ in `span`.

    Qualities 1 to 100 cover the range evenly in ln λ. The result is 0 for a fixed-rate model.
    """
    if quality is None or not isinstance(span, tuple):
        return 0.0
    middle = (_LOWEST_QUALITY + _HIGHEST_QUALITY) / 2
    return (quality - middle) / (_HIGHEST_QUALITY - _LOWEST_QUALITY) * math.log(span[1] / span[0])
