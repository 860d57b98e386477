"""The Bjøntegaard delta rate (BD-rate) between two rate-distortion curves."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lic_zoo.errors import LicWarning, UsageError

Points = Iterable[Sequence[float]]


class BdRate(NamedTuple):
    """A BD-rate in percent, and the range of quality over which it was averaged."""

    percent: float
    low_db: float
    high_db: float


def frontier(points: Points, name: str, notes: list[str]) -> np.ndarray:
    """Return the Pareto-optimal (bpp, dB) points by rising rate, and note any that are dropped.

    A point is dominated, and so dropped, if another point has at least the same quality at no
    higher rate. `name` is the curve's name in messages.
    """
    try:
        curve = np.array([tuple(point) for point in points], float)
    except (TypeError, ValueError):
        curve = np.empty(0)
    if curve.shape[1:] != (2,):
        raise UsageError(f"A BD-rate needs (bpp, dB) points, and {name} has none.")
    if not np.isfinite(curve).all() or curve[:, 0].min() <= 0:
        raise UsageError(
            f"A BD-rate needs positive rates and finite qualities, but {name} has other values."
        )
    curve = curve[np.lexsort((-curve[:, 1], curve[:, 0]))]
    kept = np.diff(np.maximum.accumulate(curve[:, 1]), prepend=-np.inf) > 0
    if kept.sum() == 1 and len(np.unique(curve, axis=0)) > 1:
        raise UsageError(
            f"A BD-rate needs a rising curve, but the quality of {name} does not rise with the "
            "rate."
        )
    if not kept.all():
        dropped = "; ".join(f"{bpp:.4g} bpp at {db:.2f} dB" for bpp, db in curve[~kept])
        notes.append(f"Dominated points of {name} are left out of the BD-rate: {dropped}.")
    return curve[kept]


def _describe_range(curve: np.ndarray) -> str:
    low, high = curve[0, 1], curve[-1, 1]
    return f"is at {low:.2f} dB" if len(curve) == 1 else f"spans {low:.2f} to {high:.2f} dB"


def _overlap(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the range of quality, in dB, that both curves cover."""
    if len(first) == len(second) == 1:
        raise UsageError("A BD-rate needs at least two points on one of the curves.")
    low, high = max(first[0, 1], second[0, 1]), min(first[-1, 1], second[-1, 1])
    if low > high or (low == high and min(len(first), len(second)) > 1):
        raise UsageError(
            f"The curves do not overlap: the anchor {_describe_range(first)}, and the test curve "
            f"{_describe_range(second)}."
        )
    return float(low), float(high)


def _log_rates(curve: np.ndarray, qualities: np.ndarray) -> np.ndarray:
    from scipy.interpolate import pchip_interpolate

    if len(curve) == 1:
        return np.full_like(qualities, np.log(curve[0, 0]))
    return pchip_interpolate(curve[:, 1], np.log(curve[:, 0]), qualities)


def extra_bits(anchor: Points, test: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return qualities that both curves cover, and the extra rate of `test` at each, in percent."""
    first, second = frontier(anchor, "the anchor", []), frontier(test, "the test curve", [])
    qualities = np.linspace(*_overlap(first, second))
    return qualities, 100 * np.expm1(_log_rates(second, qualities) - _log_rates(first, qualities))


def integrated_percent(anchor: np.ndarray, test: np.ndarray) -> float:
    """Return `between_frontiers(anchor, test).percent`, fast enough to repeat in a bootstrap."""
    from scipy.interpolate import PchipInterpolator

    low, high = _overlap(anchor, test)
    if low == high:
        return float(extra_bits(anchor, test)[1][0])
    first, second = (
        PchipInterpolator(curve[:, 1], np.log(curve[:, 0])).integrate(low, high)
        for curve in (anchor, test)
    )
    return float(100 * np.expm1((second - first) / (high - low)))


def between_frontiers(anchor: np.ndarray, test: np.ndarray) -> BdRate:
    """Return the BD-rate between two results of `frontier`."""
    import bjontegaard

    low, high = _overlap(anchor, test)
    if low == high:
        return BdRate(float(extra_bits(anchor, test)[1][0]), low, high)
    percent = bjontegaard.bd_rate(
        *anchor.T, *test.T, "pchip", require_matching_points=False, min_overlap=0
    )
    return BdRate(float(percent), low, high)


def bd_rate(anchor: Points, test: Points) -> BdRate:
    """Return the Bjøntegaard delta rate: how many percent more bits `test` needs than `anchor`.

    The logarithm of each curve's rate is interpolated as a function of quality with PCHIP
    (piecewise cubic Hermite interpolation). The difference is averaged over the range of quality
    that both curves cover. If one curve is a single point, the rates are compared at that point's
    quality. A point whose quality is no better than that of a point with a lower rate is dropped,
    with a warning.

    Args:
        anchor: The reference curve, as a list of (bits per pixel, quality in dB).
        test: The curve to compare, in the same form.

    Returns:
        A named tuple of `percent`, `low_db` and `high_db`. A negative `percent` means that `test`
            needs fewer bits at equal quality. The other two values are the ends of the shared
            range.

    Raises:
        UsageError: The curves do not overlap in quality.
    """
    notes: list[str] = []
    curves = frontier(anchor, "the anchor", notes), frontier(test, "the test curve", notes)
    for note in notes:
        warnings.warn(note, LicWarning, stacklevel=2)
    return between_frontiers(*curves)
