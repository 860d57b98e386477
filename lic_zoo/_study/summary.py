"""Summarises the runs of a study as one table row for each variant."""

import math
import statistics
from dataclasses import dataclass, field, replace

import numpy as np

from lic_zoo._evaluation.anchors import bd_rate_against
from lic_zoo._evaluation.bootstrap import ByImage, Interval, bd_interval, by_image
from lic_zoo._evaluation.curves import Curve, rate_of
from lic_zoo._evaluation.means import mean
from lic_zoo._evaluation.metrics import set_value, value_of
from lic_zoo._study.runs import Outcome
from lic_zoo._study.spec import Job
from lic_zoo.errors import LicError


@dataclass
class Line:
    """The results of one variant.

    Attributes:
        seed_deviation: The standard deviation of the BD-rate over the seeds.
        interval: The BD-rate's 95% interval over the test images, with the seeds averaged.
        estimated_bd_rate: The BD-rate from the likelihoods, without headers and drift guards.
        within_noise: Whether the choice of images or seeds could explain the BD-rate, if known.
        reused: How many of the variant's `runs` were finished before this command.
    """

    label: str
    seeds: int = 0
    bd_rate: float | None = None
    seed_deviation: float | None = None
    parameters: int | None = None
    macs: float | None = None
    decode_seconds: float | None = None
    error: str = ""
    curves: list[Curve] = field(default_factory=list)
    """One curve for each seed whose runs all succeeded."""
    notes: list[str] = field(default_factory=list)
    interval: Interval | None = None
    estimated_bd_rate: float | None = None
    within_noise: bool | None = None
    runs: int = 0
    reused: int = 0
    images: ByImage | None = None

    def mean_curve(self, metric: str) -> Curve:
        points = []
        for same in zip(*(curve.points for curve in self.curves), strict=True):
            points.append({"bpp": mean([rate_of(point, metric) for point in same])})
            set_value(points[-1], metric, mean([value_of(point, metric) for point in same]))
        return Curve(self.label, points)


def _mean_by_image(seeds: list[list[Outcome]], metric: str) -> ByImage | None:
    """Return each image's rate and distortion at each rate point, averaged over the seeds."""
    each = []
    for runs in seeds:
        rows = [
            row | {"setting": f"{number} {row['setting']}"}
            for number, run in enumerate(runs)
            for row in run["rows"]
        ]
        each.append(by_image(rows, metric))
    if any(seed.images != each[0].images for seed in each):
        return None
    return ByImage(each[0].images, np.mean([seed.values for seed in each], axis=0))


def _line(label: str, outcomes: dict[Job, Outcome], metric: str) -> Line:
    line = Line(label)
    by_seed: dict[int, list[Outcome]] = {}
    for job, outcome in outcomes.items():
        if job.label == label:
            by_seed.setdefault(job.seed, []).append(outcome)
            line.error = line.error or outcome.get("error", "")
            line.runs += 1
            line.reused += outcome.get("reused", False)
    whole = [runs for runs in by_seed.values() if not any("error" in run for run in runs)]
    line.seeds = len(whole)
    line.curves = [
        Curve(label, [point for run in runs for point in run["points"]]) for runs in whole
    ]
    if whole:
        line.images = _mean_by_image(whole, metric)
        line.parameters = whole[0][0]["parameters"]
        line.macs = whole[0][0]["macs"]
        line.decode_seconds = mean([run["decode_seconds"] for runs in whole for run in runs])
    return line


def _estimated_bd_rate(anchor: Line, line: Line, metric: str) -> float | None:
    points = [point for each in (anchor, line) for curve in each.curves for point in curve.points]
    # The estimate is a mean over all the images, but a metric may have left some out.
    if any(not p.get("estimated_bpp") or rate_of(p, metric) != p["bpp"] for p in points):
        return None

    def estimated(each: Line) -> Curve:
        curves = [
            Curve(each.label, [p | {"bpp": p["estimated_bpp"]} for p in curve.points])
            for curve in each.curves
        ]
        return replace(each, curves=curves).mean_curve(metric)

    return bd_rate_against(estimated(anchor), estimated(line), metric, []).percent


def _judge_noise(lines: list[Line]) -> None:
    """Set `within_noise` from each BD-rate's interval, and from a t-test over the seeds.

    The variance between seeds is pooled over the variants, so it is enough if one variant has two
    seeds.
    """
    from scipy.special import stdtrit

    anchor, *others = lines
    varied = [
        (line.seeds - 1, line.seed_deviation**2)
        for line in lines
        if line.seed_deviation is not None
    ]
    freedom = sum(count for count, _ in varied)
    for line in others:
        if line.bd_rate is None:
            continue
        tests = [line.interval[0] <= 0 <= line.interval[1]] if line.interval else []
        if freedom:
            variance = sum(count * own for count, own in varied) / freedom
            error = math.sqrt(variance * (1 / line.seeds + 1 / anchor.seeds))
            tests.append(abs(line.bd_rate) <= stdtrit(freedom, 0.975) * error)
        # Without a second seed, nothing shows that a difference exceeds the noise of training.
        line.within_noise = any(tests) if freedom or any(tests) else None


def summarise(outcomes: dict[Job, Outcome], metric: str) -> list[Line]:
    """Compute the BD-rate of each seed's curve against the mean curve of the first variant."""
    lines = [_line(label, outcomes, metric) for label in dict.fromkeys(j.label for j in outcomes)]
    anchor = lines[0]
    for line in lines:
        if not line.curves:
            continue
        if not anchor.curves:
            line.error = (
                line.error or f"There is no BD-rate, since the anchor '{anchor.label}' failed."
            )
            continue
        try:
            reference = anchor.mean_curve(metric)
            rates = [bd_rate_against(reference, c, metric, line.notes).percent for c in line.curves]
            line.estimated_bd_rate = _estimated_bd_rate(anchor, line, metric)
        except LicError as error:
            line.error = line.error or str(error)
            continue
        line.bd_rate = 0.0 if line is anchor else statistics.fmean(rates)
        line.seed_deviation = statistics.stdev(rates) if len(rates) > 1 else None
        if line is not anchor and anchor.images and line.images:
            line.interval = bd_interval(anchor.images, line.images, metric)
    _judge_noise(lines)
    return lines
