"""A rate-distortion curve."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any, Literal

from lic_zoo._evaluation.metrics import to_db, value_of

Point = dict[str, Any]
"""The mean measurements of one setting over the test images.

If a metric could score only some of the images, `bpp_by_metric` holds the mean rate of those
images.
"""


def rate_of(point: Point, metric: str) -> float:
    """Return the mean rate of the images that a metric scored."""
    return point.get("bpp_by_metric", {}).get(metric, point["bpp"])


@dataclass(frozen=True)
class Curve:
    """A named list of points. `source` credits a curve that was read instead of measured."""

    name: str
    points: list[Point]
    source: str | None = None
    origin: Literal["measured", "file", "published"] = "measured"
    parameters: int | None = None
    macs_per_pixel: float | None = None

    def values(self, metric: str) -> list[tuple[float, float]]:
        """Return (bpp, value) for the points that have this metric, sorted by rate."""
        pairs = ((rate_of(point, metric), value_of(point, metric)) for point in self.points)
        return sorted((bpp, value) for bpp, value in pairs if bpp and value is not None)

    def in_db(self, metric: str) -> list[tuple[float, float]]:
        """Return (bpp, quality in dB) for the points that have this metric, sorted by rate."""
        return [(bpp, to_db(value, metric)) for bpp, value in self.values(metric)]


def unused_name(name: str, taken: Container[str], qualifier: str) -> str:
    """Return `name` if it is free. Otherwise append the qualifier and, if necessary, a number."""
    candidate, number = name if name not in taken else f"{name} ({qualifier})", 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({qualifier} {number})"
    return candidate
