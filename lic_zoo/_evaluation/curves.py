"""Rate-distortion curves, the published ones, and the BD-rate between two."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

Points = Iterable[Sequence[float]]


class BdRate(NamedTuple):
    percent: float
    low_db: float
    high_db: float


@dataclass(frozen=True)
class Curve:
    """Mean figures at each setting. `source` credits a curve that was not measured here."""

    name: str
    points: list[dict[str, float | None]]
    source: str | None = None

    def in_db(self, metric: str) -> list[tuple[float, float]]:
        """Return (bpp, dB) for `psnr` or `ms-ssim`, by rising rate."""
        pairs = ((point["bpp"], point.get(metric.replace("-", "_"))) for point in self.points)
        known = sorted((bpp, value) for bpp, value in pairs if bpp and value is not None)
        return (
            known
            if metric == "psnr"
            else [(b, -10 * math.log10(max(1 - v, 1e-10))) for b, v in known]
        )


def published(names: Iterable[str] | None = None) -> list[Curve]:
    """Return published curves on Kodak by name, in any letter case, or all of them."""
    known = json.loads(Path(__file__).with_name("kodak.json").read_text(encoding="utf-8"))
    spellings = {name.lower(): name for name in known}
    curves = []
    for wanted in known if names is None else names:
        if (name := spellings.get(wanted.lower())) is None:
            raise UsageError(
                f"There is no published curve '{wanted}'. {suggest(wanted, spellings)}"
            )
        pairs = zip(known[name]["bpp"], known[name]["psnr"], strict=True)
        points = [{"bpp": bpp, "psnr": psnr} for bpp, psnr in pairs]
        curves.append(Curve(f"{name} (published)", points, known[name]["source"]))
    return curves


def check_metric(metric: str) -> None:
    if metric not in ("psnr", "ms-ssim"):
        raise UsageError(f"--metric is psnr or ms-ssim, not '{metric}'.")


def _checked(points: Points, what: str) -> np.ndarray:
    try:
        curve = np.array(sorted(map(tuple, points)), float)
    except (TypeError, ValueError):
        curve = np.empty(0)
    if curve.shape[1:] != (2,) or len(curve) < 2:
        raise UsageError(f"A BD-rate needs at least two (bpp, dB) points on the {what} curve.")
    if not (np.isfinite(curve).all() and curve[0, 0] > 0 and (np.diff(curve, axis=0) > 0).all()):
        raise UsageError(
            f"A BD-rate needs positive rates with rising quality, unlike the {what} curve."
        )
    return curve


def _overlap(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    low, high = max(first[0, 1], second[0, 1]), min(first[-1, 1], second[-1, 1])
    if low >= high:
        raise UsageError(
            f"The curves do not overlap: the anchor spans {first[0, 1]:.2f} to {first[-1, 1]:.2f} "
            f"dB, and the test {second[0, 1]:.2f} to {second[-1, 1]:.2f} dB."
        )
    return float(low), float(high)


def bd_rate(anchor: Points, test: Points) -> BdRate:
    """Return how many more bits `test` needs than `anchor` at equal quality. Below 0 is better.

    Each curve is a list of (bpp, dB). The logarithm of the rate is interpolated with PCHIP, and
    averaged over the range of quality that both cover. The result is a named triple: `percent`,
    and that range as `low_db` and `high_db`. Curves that do not overlap are an error.
    """
    import bjontegaard

    first, second = _checked(anchor, "anchor"), _checked(test, "test")
    low, high = _overlap(first, second)
    percent = bjontegaard.bd_rate(
        *first.T, *second.T, "pchip", require_matching_points=False, min_overlap=0
    )
    return BdRate(float(percent), low, high)


def extra_bits(anchor: Points, test: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return qualities that both curves cover, and how many percent more bits `test` needs."""
    from scipy.interpolate import pchip_interpolate

    first, second = _checked(anchor, "anchor"), _checked(test, "test")
    qualities = np.linspace(*_overlap(first, second))
    below, above = (pchip_interpolate(c[:, 1], np.log(c[:, 0]), qualities) for c in (first, second))
    return qualities, 100 * np.expm1(above - below)
