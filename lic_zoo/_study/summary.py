"""From the outcomes of the runs to one line for each variant."""

import statistics
from dataclasses import dataclass, field

from lic_zoo._evaluation.comparison import against
from lic_zoo._evaluation.curves import Curve, rate_of
from lic_zoo._evaluation.means import mean
from lic_zoo._evaluation.metrics import set_value, value_of
from lic_zoo._study.runs import Outcome
from lic_zoo._study.spec import Job
from lic_zoo.errors import LicError


@dataclass
class Line:
    """A variant's figures. `spread` is the standard deviation of the BD-rate over its seeds."""

    label: str
    seeds: int = 0
    bd_rate: float | None = None
    spread: float | None = None
    parameters: int | None = None
    macs: float | None = None
    decode_seconds: float | None = None
    error: str = ""
    curves: list[Curve] = field(default_factory=list)
    """One for each seed whose runs all succeeded."""
    notes: list[str] = field(default_factory=list)

    def mean_curve(self, metric: str) -> Curve:
        points = []
        for same in zip(*(curve.points for curve in self.curves), strict=True):
            points.append({"bpp": mean([rate_of(point, metric) for point in same])})
            set_value(points[-1], metric, mean([value_of(point, metric) for point in same]))
        return Curve(self.label, points)


def _line(label: str, outcomes: dict[Job, Outcome]) -> Line:
    line = Line(label)
    by_seed: dict[int, list[Outcome]] = {}
    for job, outcome in outcomes.items():
        if job.label == label:
            by_seed.setdefault(job.seed, []).append(outcome)
            line.error = line.error or outcome.get("error", "")
    whole = [runs for runs in by_seed.values() if not any("error" in run for run in runs)]
    line.seeds = len(whole)
    line.curves = [
        Curve(label, [point for run in runs for point in run["points"]]) for runs in whole
    ]
    if whole:
        line.parameters = whole[0][0]["parameters"]
        line.macs = whole[0][0]["macs"]
        line.decode_seconds = mean([run["decode_seconds"] for runs in whole for run in runs])
    return line


def summarise(outcomes: dict[Job, Outcome], metric: str) -> list[Line]:
    """Compare each seed's curve with the anchor's mean curve over its own seeds."""
    lines = [_line(label, outcomes) for label in dict.fromkeys(job.label for job in outcomes)]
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
            rates = [against(reference, c, metric, line.notes).percent for c in line.curves]
        except LicError as error:
            line.error = line.error or str(error)
            continue
        line.bd_rate = 0.0 if line is anchor else statistics.fmean(rates)
        line.spread = statistics.stdev(rates) if len(rates) > 1 else None
    return lines
