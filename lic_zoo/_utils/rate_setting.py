"""The number that tells a network which quality it works at."""

import math

_LOWEST, _HIGHEST = 1, 100


def rate_setting(quality: float | None, span: float | tuple[float, float] | None) -> float:
    """Return ln(λ / the geometric centre of the range `span`), or 0 at a fixed rate."""
    if quality is None or not isinstance(span, tuple):
        return 0.0
    middle = (_LOWEST + _HIGHEST) / 2
    return (quality - middle) / (_HIGHEST - _LOWEST) * math.log(span[1] / span[0])
