"""Mathematical functions that return bit-identical results on every machine.

Different maths libraries round differently. IEEE 754, however, specifies the exact results of +, -,
×, ÷, the square root and scaling by a power of two. Each function here is a fixed sequence of those
operations on float64 arrays. Coding tables are built with these functions, so their results will
never change between releases.

NumPy's arithmetic operators, `sqrt`, `abs`, `clip`, `where` and `cumsum` are also portable. NumPy's
`exp`, `log`, `power`, `sum` and matrix products are not.
"""

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

__all__ = ["exp", "gamma_cdf", "log", "log_gamma", "normal_cdf", "sigmoid", "softplus", "tanh"]

_LN2 = 0.6931471805599453
_ROOT_PI = 1.772453850905516
_ROOT_HALF = 0.7071067811865476
_LN_ROOT_TWO_PI = 0.9189385332046727


def _floats(x: _ArrayLike) -> _np.ndarray:
    return _np.asarray(x, _np.float64)


def exp(x: _ArrayLike) -> _np.ndarray:
    """Return eˣ to about 14 digits. x is first clamped to the range from -600 to 600."""
    x = _np.clip(_floats(x), -600, 600)
    halvings = _np.rint(x / _LN2)
    rest = x - halvings * _LN2
    series = _np.ones_like(rest)
    for n in range(11, 0, -1):
        series = series * rest / n + 1
    return _np.ldexp(series, halvings.astype(_np.int32))


def _twice_atanh(ratio: _np.ndarray) -> _np.ndarray:
    """Return ln((1 + ratio) / (1 − ratio)), for ratios up to ⅓."""
    series = _np.zeros_like(ratio)
    for n in range(29, 0, -2):
        series = series * ratio * ratio + 1 / n
    return 2 * ratio * series


def log(x: _ArrayLike) -> _np.ndarray:
    """Return ln x with an error of about 1e-15. Values below 1e-300 are treated as 1e-300."""
    mantissa, exponent = _np.frexp(_np.maximum(_floats(x), 1e-300))
    return _twice_atanh((mantissa - 1) / (mantissa + 1)) + exponent * _LN2


def sigmoid(x: _ArrayLike) -> _np.ndarray:
    """Return 1 / (1 + e⁻ˣ)."""
    return 1 / (1 + exp(-_floats(x)))


def tanh(x: _ArrayLike) -> _np.ndarray:
    """Return the hyperbolic tangent."""
    return 2 * sigmoid(2 * _floats(x)) - 1


def softplus(x: _ArrayLike) -> _np.ndarray:
    """Return ln(1 + eˣ)."""
    x = _floats(x)
    small = exp(-_np.abs(x))
    return _np.maximum(x, 0) + _twice_atanh(small / (2 + small))


def normal_cdf(x: _ArrayLike) -> _np.ndarray:
    """Return the standard normal CDF Φ(x), with an error of about 1e-12.

    It is computed from a series for erf whose terms are all positive.
    """
    t = _np.clip(_floats(x), -7, 7) * _ROOT_HALF
    series = _np.ones_like(t)
    for n in range(161, 1, -2):
        series = series * (2 * t * t) / n + 1
    return 0.5 + t * series * exp(-t * t) / _ROOT_PI


def log_gamma(x: _ArrayLike) -> _np.ndarray:
    """Return ln Γ(x) for x > 0, with an error of about 1e-11. Uses Stirling's series at x + 8."""
    x = _floats(x)
    product = _np.ones_like(x)
    for n in range(8):
        product = product * (x + n)
    far = x + 8
    square = far * far
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / square) / square) / square) / far
    return (far - 0.5) * log(far) - far + _LN_ROOT_TWO_PI + series - log(product)


def gamma_cdf(shape: _ArrayLike, x: _ArrayLike) -> _np.ndarray:
    """Return P(shape, x), the regularised lower incomplete gamma function.

    The error is about 1e-9 for `shape` up to 4 and any x ≥ 0.
    """
    shape = _floats(shape)
    x = _np.clip(_floats(x), 0, 30)
    series = _np.ones_like(x + shape)
    for n in range(75, 0, -1):
        series = series * x / (shape + n) + 1
    return _np.minimum(series * exp(shape * log(x) - x - log_gamma(shape + 1)), 1)
