"""Confidence intervals, which show how much a BD-rate depends on the choice of test images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lic_zoo._evaluation.bd_rates import frontier, integrated_percent
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.metrics import to_db, value_of
from lic_zoo.errors import UsageError

_RESAMPLES = 1000
_UPPER = 0.975

Interval = tuple[float, float]


class ByImage(NamedTuple):
    """A curve before averaging. `values` has the shape (points, images, 2): bpp and the metric."""

    images: list[str]
    values: np.ndarray


def by_image(rows: Sequence[Row], metric: str) -> ByImage:
    """Arrange the rows of one curve, keeping the images that have a score at every setting."""
    points: dict[str, dict[str, tuple[float, float]]] = {}
    for row in rows:
        if (value := value_of(row, metric)) is not None:
            points.setdefault(row["setting"], {})[row["image"]] = row["bpp"], value
    images = sorted(set.intersection(*map(set, points.values()))) if points else []
    return ByImage(images, np.array([[point[i] for i in images] for point in points.values()]))


def _mean_curve(curve: ByImage, weights: np.ndarray, metric: str) -> np.ndarray:
    points = [(bpp, to_db(value, metric)) for bpp, value in weights @ curve.values]
    return frontier(points, "", [])


def bd_interval(anchor: ByImage, test: ByImage, metric: str) -> Interval | None:
    """Return the 95% interval of the BD-rate in percent, from a paired bootstrap over the images.

    Both curves are averaged over the same resampled images. For small test sets, the percentiles
    are widened as in Hesterberg's expanded percentile interval. The result is None if there is only
    one image, if the curves have different images, or if more than 2.5% of the resampled pairs of
    curves have no BD-rate.
    """
    from scipy import special

    count = len(anchor.images)
    if count < 2 or anchor.images != test.images:
        return None
    draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)
    percents: list[float] = []
    for draw, times in zip(*np.unique(draws, axis=0, return_counts=True), strict=True):
        try:
            curves = [_mean_curve(curve, draw / count, metric) for curve in (anchor, test)]
            percents += [integrated_percent(*curves)] * times
        except UsageError:
            continue
    if len(percents) < _UPPER * _RESAMPLES:
        return None
    tail = special.ndtr(-math.sqrt(count / (count - 1)) * special.stdtrit(count - 1, _UPPER))
    low, high = np.quantile(percents, [tail, 1 - tail])
    return float(low), float(high)
