"""The Bjøntegaard delta rate (BD-rate), and how much of it the images or the seeds explain."""

import math
import numbers
import statistics
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_zoo._evaluation.results import Axis, Comparison, Curve, Point, Results, Row, value_of
from lic_zoo.errors import LicWarning, UsageError

Points = Iterable[Sequence[float]]
Range = tuple[float, float]

_DECIBELS = Axis("", "quality", "dB", "higher")
_LEAST_OVERLAP = 0.1
"""The share of the shorter curve's range of quality that both curves must cover."""
_RESAMPLES = 1000
_UPPER = 0.975


class BdRate(NamedTuple):
    """A BD-rate in percent, and the range of quality over which it was averaged."""

    percent: float
    low_db: float
    high_db: float


def bd_rate(anchor: Points, test: Points, *, bpp_range: Sequence[float] | None = None) -> BdRate:
    """Return the Bjøntegaard delta rate: how many percent more bits `test` needs than `anchor`.

    The logarithm of each curve's rate is interpolated as a function of quality with PCHIP
    (piecewise cubic Hermite interpolation). The difference is averaged over the range of quality
    that both curves cover. If one curve is a single point, the rates are compared at that point's
    quality. A point whose quality is no better than that of a point with a lower rate is dropped,
    with a warning.

    Args:
        anchor: The reference curve, as a list of (bits per pixel, quality in dB).
        test: The curve to compare, in the same form.
        bpp_range: Use only the qualities that the anchor has between these two rates, as some
            papers do. By default the whole shared range is used.

    Returns:
        A named tuple of `percent`, `low_db` and `high_db`. A negative `percent` means that `test`
            needs fewer bits at equal quality. The other two values are the ends of the range.

    Raises:
        UsageError: The curves share less than a tenth of the shorter one's range of quality.
    """
    notes: list[str] = []
    limits = None if bpp_range is None else checked_range(bpp_range, "bpp_range")
    result = _bd_rate(anchor, test, limits, notes=notes)
    for note in notes:
        warnings.warn(note, LicWarning, stacklevel=2)
    return result


def _bd_rate(
    anchor: Points,
    test: Points,
    bpp_range: Range | None,
    axis: Axis = _DECIBELS,
    names: Sequence[str] = ("the anchor", "the test curve"),
    notes: list[str] | None = None,
) -> BdRate:
    first, second = _frontier(anchor, names[0], notes), _frontier(test, names[1], notes)
    low, high = _shared_range(first, second, bpp_range, axis)
    difference = _mean_log_rate(second, low, high) - _mean_log_rate(first, low, high)
    return BdRate(100 * math.expm1(difference), low, high)


def _frontier(points: Points, name: str, notes: list[str] | None) -> np.ndarray:
    """Return the (bpp, quality) points by rising rate, without those that another dominates."""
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
    if notes is not None and not kept.all():
        dropped = "; ".join(f"{bpp:.4g} bpp at {quality:.2f}" for bpp, quality in curve[~kept])
        notes.append(f"Dominated points of {name} are left out of the BD-rate: {dropped}.")
    return curve[kept]


def _log_rate(curve: np.ndarray) -> Any:
    """Return the function from quality to the logarithm of the rate."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(curve[:, 1], np.log(curve[:, 0]))


def _mean_log_rate(curve: np.ndarray, low: float, high: float) -> float:
    if len(curve) == 1:
        return math.log(curve[0, 0])
    log_rate = _log_rate(curve)
    return float(log_rate(low) if low == high else log_rate.integrate(low, high) / (high - low))


def _qualities_at(anchor: np.ndarray, bpp_range: Range) -> Range:
    """Return the qualities that the anchor covers between two rates."""
    from scipy.optimize import brentq

    (least, worst), (most, best) = anchor[[0, -1]]
    if bpp_range[0] > most or bpp_range[1] < least:
        raise UsageError(
            f"The anchor spans {least:.4g} to {most:.4g} bpp, which is outside the range of "
            f"{bpp_range[0]:g} to {bpp_range[1]:g} bpp."
        )

    def quality(bpp: float) -> float:
        if not least < bpp < most:
            return worst if bpp <= least else best
        log_rate = _log_rate(anchor)
        return brentq(lambda at: log_rate(at) - math.log(bpp), worst, best)

    return quality(bpp_range[0]), quality(bpp_range[1])


def _shared_range(
    anchor: np.ndarray, test: np.ndarray, bpp_range: Range | None, axis: Axis
) -> Range:
    if len(anchor) == len(test) == 1:
        raise UsageError("A BD-rate needs at least two points on one of the curves.")
    first = _qualities_at(anchor, bpp_range) if bpp_range else (anchor[0, 1], anchor[-1, 1])
    second = test[0, 1], test[-1, 1]
    low, high = max(first[0], second[0]), min(first[1], second[1])
    if high - low < _LEAST_OVERLAP * min(first[1] - first[0], second[1] - second[0]):
        how = "do not overlap" if high <= low else "overlap too little for a meaningful BD-rate"
        raise UsageError(
            f"The curves {how}: the anchor has {axis.describe(*first)}, and the test curve has "
            f"{axis.describe(*second)}."
        )
    return float(low), float(high)


def checked_range(ends: Any, name: str) -> Range:
    pair = list(ends) if isinstance(ends, Iterable) else []
    finite = all(isinstance(end, numbers.Real) and math.isfinite(end) for end in pair)
    if len(pair) != 2 or not finite or pair[0] >= pair[1]:
        raise UsageError(f"{name} must be two increasing numbers, but is {ends!r}.")
    return float(pair[0]), float(pair[1])


def extra_bits(anchor: Points, test: Points, qualities: np.ndarray) -> np.ndarray:
    """Return the extra rate of `test` at each quality in percent, or NaN where a curve ends.

    A curve reaches 1% of its range beyond its ends, since the ends of two runs never quite agree.
    """
    curves = _frontier(anchor, "the anchor", None), _frontier(test, "the test curve", None)
    if min(map(len, curves)) == 1:
        return np.full_like(qualities, np.nan)
    low, high = max(curve[0, 1] for curve in curves), min(curve[-1, 1] for curve in curves)
    inside = np.abs(qualities - (low + high) / 2) <= 0.51 * (high - low)
    first, second = (_log_rate(curve)(qualities) for curve in curves)
    return np.where(inside, 100 * np.expm1(second - first), np.nan)


def compare_curves(
    results: Results, anchor: Curve, axis: Axis, bpp_range: Range | None, notes: list[str]
) -> list[Comparison]:
    """Return the BD-rate against the anchor, or an `error`, of each other curve with the metric."""
    reference = axis.qualities(anchor["points"])

    def percent(points: list[Point]) -> float:
        return _bd_rate(reference, axis.qualities(points), bpp_range, axis).percent

    def seed_deviation(curve: Curve) -> float | None:
        seeds = curve["seeds"]
        return statistics.stdev(map(percent, seeds)) if len(seeds) > 1 else None

    comparisons: list[Comparison] = []
    for curve in axis.curves_with_values(results.curves):
        if curve["name"] == anchor["name"]:
            continue
        result = Comparison(curve=curve["name"], anchor=anchor["name"], metric=axis.metric)
        own = axis.qualities(curve["points"])
        names = [f"{each['name']} in {axis.label}" for each in (anchor, curve)]
        try:
            found = _bd_rate(reference, own, bpp_range, axis, names, notes)
            if "seeds" in curve and "seeds" in anchor:
                result["seed_deviation"] = seed_deviation(curve)
                result["anchor_seed_deviation"] = seed_deviation(anchor)
        except UsageError as error:
            if 1 in (len(own), len(reference)):  # A single point is useful without a BD-rate.
                notes.append(f"{curve['name']} has no BD-rate against {anchor['name']}. {error}")
            else:
                comparisons.append(result | {"error": str(error)})
            continue
        result["percent"], result["low_db"], result["high_db"] = found
        result["interpolation"] = "pchip"
        rows = [_by_image(results, each["name"], axis) for each in (anchor, curve)]
        result["interval"] = bd_interval(rows[0], rows[1], axis, bpp_range)
        result["estimated_percent"] = _from_likelihoods(anchor, curve, axis, bpp_range)
        comparisons.append(result)
    _judge_noise(
        comparisons, {c["name"]: len(c.get("seeds", [])) for c in (*results.curves, anchor)}
    )
    notes[:] = dict.fromkeys(notes)
    return comparisons


def _from_likelihoods(anchor: Curve, test: Curve, axis: Axis, limits: Range | None) -> float | None:
    """Return the BD-rate from the estimated rates, which have no headers and no drift guard."""
    curves = []
    for points in (anchor["points"], test["points"]):
        # The estimate is a mean over all the images, but a metric may have left some out.
        if any(
            not p.get("estimated_bpp") or axis.metric in p.get("bpp_by_metric", {}) for p in points
        ):
            return None
        curves.append(axis.qualities(p | {"bpp": p["estimated_bpp"] or 0} for p in points))
    try:
        return _bd_rate(curves[0], curves[1], limits).percent
    except UsageError:
        return None


def _by_image(results: Results, curve: str, axis: Axis) -> dict[str, np.ndarray]:
    """Return the (bpp, value) of each image at each setting, averaged over any seeds."""
    images: dict[str, dict[str, list[Row]]] = {}
    for row in results.rows:
        counts = row["image"] not in results.left_out and value_of(row, axis.metric) is not None
        if counts and row["curve"] == curve:
            images.setdefault(row["image"], {}).setdefault(row.get("setting", ""), []).append(row)
    whole = sorted(set.intersection(*map(set, images.values()))) if images else []
    return {
        image: np.array([np.mean(axis.values(rows[setting]), axis=0) for setting in whole])
        for image, rows in images.items()
    }


def bd_interval(
    anchor: dict[str, np.ndarray], test: dict[str, np.ndarray], axis: Axis, bpp_range: Range | None
) -> Range | None:
    """Return the 95% interval of the BD-rate in percent, from a paired bootstrap over the images.

    Both curves are averaged over the same resampled images. For small test sets, the percentiles
    are widened as in Hesterberg's expanded percentile interval. The result is None if there is only
    one image, if the curves have different images, or if more than 2.5% of the resampled pairs of
    curves have no BD-rate.
    """
    from scipy import special

    count = len(anchor)
    if count < 2 or anchor.keys() != test.keys():
        return None
    curves = [np.stack([each[image] for image in sorted(each)], axis=1) for each in (anchor, test)]
    draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)
    percents: list[float] = []
    for draw, times in zip(*np.unique(draws, axis=0, return_counts=True), strict=True):
        means = [[(b, axis.quality(value)) for b, value in draw / count @ each] for each in curves]
        try:
            percents += [_bd_rate(means[0], means[1], bpp_range).percent] * times
        except UsageError:
            continue
    if len(percents) < _UPPER * _RESAMPLES:
        return None
    tail = special.ndtr(-math.sqrt(count / (count - 1)) * special.stdtrit(count - 1, _UPPER))
    low, high = np.quantile(percents, [tail, 1 - tail])
    return float(low), float(high)


def _judge_noise(comparisons: Sequence[Comparison], seeds: dict[str, int]) -> None:
    """Set `within_noise` for a study's variants, from the interval and a t-test over the seeds.

    The variance between seeds is pooled over the variants, so one variant with two seeds is enough.
    """
    from scipy.special import stdtrit

    trained = [
        result for result in comparisons if "percent" in result and "seed_deviation" in result
    ]
    deviations = {result["curve"]: result["seed_deviation"] for result in trained}
    deviations |= {result["anchor"]: result["anchor_seed_deviation"] for result in trained}
    freedom = sum(seeds[name] - 1 for name in deviations)
    squares = sum((seeds[name] - 1) * (own or 0) ** 2 for name, own in deviations.items())
    for result in trained:
        tests = [interval[0] <= 0 <= interval[1]] if (interval := result["interval"]) else []
        if freedom:
            weight = 1 / seeds[result["curve"]] + 1 / seeds[result["anchor"]]
            margin = stdtrit(freedom, _UPPER) * math.sqrt(squares / freedom * weight)
            tests.append(abs(result["percent"]) <= margin)
        # Without a second seed, nothing shows that a difference exceeds the noise of training.
        result["within_noise"] = any(tests) if freedom or any(tests) else None
