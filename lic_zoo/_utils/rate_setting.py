"""Converting a quality from 1 to 100 into the rate setting that the networks receive."""

import math

_LOWEST, _HIGHEST = 1, 100


def rate_setting(quality: float | None, span: float | tuple[float, float] | None) -> float:
    """Return ln(λ / c), where c is the geometric centre of the range of λ in `span`.

    Qualities 1 to 100 cover the range evenly in ln λ. The result is 0 for a fixed-rate model.
    """
    if quality is None or not isinstance(span, tuple):
        return 0.0
    middle = (_LOWEST + _HIGHEST) / 2
    return (quality - middle) / (_HIGHEST - _LOWEST) * math.log(span[1] / span[0])
