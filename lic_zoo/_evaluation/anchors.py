"""Choosing the anchor curve, and computing the other curves' BD-rates against it."""

from collections.abc import Sequence
from typing import Any

from lic_zoo._evaluation.bd_rates import BdRate, between_frontiers, frontier
from lic_zoo._evaluation.bootstrap import ByImage, bd_interval, by_image
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.metrics import metric_title
from lic_zoo._evaluation.published import SUFFIX, find_name, versions
from lic_zoo.errors import LicError, UsageError

_USUAL_ANCHORS = (f"BPG 4:4:4{SUFFIX}", f"BPG{SUFFIX}", "WebP", "JPEG")


def default_anchor(names: Sequence[str]) -> str:
    return next((name for name in _USUAL_ANCHORS if name in names), names[0])


def find_curve(wanted: str, names: Sequence[str]) -> str | None:
    """Return the curve name that `wanted` refers to, or None.

    Letter case is ignored, and the version may be omitted. The user's own curves take precedence
    over published curves.
    """
    if wanted in names:
        return wanted
    own = [name for name in names if not name.endswith(SUFFIX)]
    matches = [name for name in own if name.lower() == wanted.lower()] or versions(wanted, own)
    if len(matches) > 1:
        raise UsageError(
            f"'{wanted}' is ambiguous. It could be any of these curves: {', '.join(matches)}."
        )
    if matches:
        return matches[0]
    found = find_name(wanted, [name.removesuffix(SUFFIX) for name in names if name not in own])
    return found and found + SUFFIX


def bd_rate_against(anchor: Curve, curve: Curve, metric: str, notes: list[str]) -> BdRate:
    """Return a curve's BD-rate against the anchor, and note any dominated points that it drops."""
    frontiers = (
        frontier(each.in_db(metric), f"{each.name} in {metric_title(metric)}", notes)
        for each in (anchor, curve)
    )
    return between_frontiers(*frontiers)


def compare_curves(
    curves: Sequence[Curve], anchor: Curve, metric: str, notes: list[str], rows: Sequence[Row] = ()
) -> list[dict[str, Any]]:
    """Return a BD-rate, or else an `error`, for each curve that has the metric.

    `rows` are the per-image measurements behind the curves. If both a curve and the anchor have
    rows, the result has a confidence `interval`.
    """

    def images_of(curve: Curve) -> ByImage:
        return by_image([row for row in rows if row["curve"] == curve.name], metric)

    results: list[dict[str, Any]] = []
    for curve in curves:
        if curve.name == anchor.name or not curve.values(metric):
            continue
        facts = {
            "curve": curve.name,
            "anchor": anchor.name,
            "metric": metric,
            "interpolation": "pchip",
        }
        try:
            found = bd_rate_against(anchor, curve, metric, notes)._asdict()
            interval = bd_interval(images_of(anchor), images_of(curve), metric)
            results.append(facts | found | {"interval": interval})
        except LicError as error:
            if 1 in (len(curve.values(metric)), len(anchor.values(metric))):
                # Measuring a single point is useful without a BD-rate, so this is a note and not an
                # error.
                notes.append(f"{curve.name} has no BD-rate against {anchor.name}. {error}")
            else:
                results.append(facts | {"error": str(error)})
    notes[:] = dict.fromkeys(notes)
    return results
