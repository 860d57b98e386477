"""`Results`: the rows of an evaluation, the curves of their means, and the printed tables."""

import math
import statistics
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple, cast

from pydantic import Field, FiniteFloat
from typing_extensions import Required, TypedDict

from lic_zoo._utils.files import free_names
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table

PSNR, MS_SSIM, MS_SSIM_DB = "psnr", "ms-ssim", "ms-ssim-db"

_Rate = Annotated[FiniteFloat, Field(ge=0)]
_Value = FiniteFloat | None


class Point(TypedDict, total=False):
    """The means of one setting over the test images."""

    setting: str
    quantizer: str | None
    refiners: list[str]
    trained_for: str | None
    bpp: Required[_Rate]
    estimated_bpp: _Value
    encode_seconds: _Value
    decode_seconds: _Value
    psnr: _Value
    ms_ssim: _Value
    ms_ssim_db: _Value
    metrics: dict[str, _Value]
    bpp_by_metric: dict[str, _Rate]
    """For a metric that could score only some of the images, the mean rate of those images."""


class Row(Point, total=False):
    """The measurements of one image at one setting."""

    image: Required[str]
    curve: Required[str]
    bytes: Required[int]
    seed: int
    decoded: str


class Curve(TypedDict, total=False):
    name: Required[str]
    points: Required[list[Point]]
    source: str | None
    origin: Literal["measured", "file", "published"]
    parameters: int | None
    macs_per_pixel: _Value
    seeds: list[list[Point]]
    reused_runs: int
    unimproved_runs: int


class Comparison(TypedDict, total=False):
    """The BD-rate of one curve against the anchor, or the reason why there is none."""

    test_set: str
    curve: str
    anchor: Required[str]
    metric: Required[str]
    error: str
    interpolation: str
    percent: float
    low_db: float
    high_db: float
    interval: tuple[float, float] | None
    estimated_percent: float | None
    seed_deviation: float | None
    anchor_seed_deviation: float | None
    within_noise: bool | None


class ImageSet(TypedDict, total=False):
    """The images behind a curve. `digest` hashes their pixels, and `listing` their names."""

    name: str
    standard: Literal["kodak", "tecnick", "clic"] | None
    digest: str | None
    listing: str | None


class Axis(NamedTuple):
    """How a metric's mean becomes the quality of a curve. The fields are those of `Metric`.

    Results store it, so that a report needs neither PyTorch nor the metric's plugin.
    """

    metric: str
    label: str
    unit: str = ""
    scale: Literal["distortion", "similarity", "higher", "lower"] = "distortion"

    @property
    def quality_unit(self) -> str:
        return self.unit if self.scale in ("higher", "lower") else "dB"

    def quality(self, value: float) -> float:
        """Convert a mean so that higher is better. A negative distortion gives NaN."""
        if self.scale in ("higher", "lower"):
            return value if self.scale == "higher" else -value
        distortion = max(1 - value, 0) if self.scale == "similarity" else value
        return -10 * math.log10(max(distortion, 1e-10)) if distortion >= 0 else math.nan

    def values(self, points: Iterable[Point]) -> list[tuple[float, float]]:
        """Return (bpp, value) for the points that have this metric, sorted by rate."""
        pairs = ((rate_of(point, self.metric), value_of(point, self.metric)) for point in points)
        return sorted((bpp, value) for bpp, value in pairs if bpp and value is not None)

    def qualities(self, points: Iterable[Point]) -> list[tuple[float, float]]:
        return [(bpp, self.quality(value)) for bpp, value in self.values(points)]

    def curves_with_values(self, curves: Iterable[Curve]) -> list[Curve]:
        return [curve for curve in curves if self.values(curve["points"])]

    def describe(self, low: float, high: float) -> str:
        """Return a range of quality as text, with the values of the metric's own direction."""
        low, high = (-high, -low) if self.scale == "lower" else (low, high)
        layout = ".2f" if self.quality_unit else "#.4g"
        span = (
            f"one point, at {low:{layout}}" if low == high else f"{low:{layout}} to {high:{layout}}"
        )
        return f"{span} {self.quality_unit}".strip()


STANDARD = {
    PSNR: Axis(PSNR, "PSNR", "dB", "higher"),
    MS_SSIM: Axis(MS_SSIM, "MS-SSIM", "", "similarity"),
    MS_SSIM_DB: Axis(MS_SSIM_DB, "MS-SSIM (mean of dB)", "dB", "higher"),
}
"""The metrics that are always measured, and that the published curves use."""


def value_of(point: Mapping[str, Any], metric: str) -> float | None:
    if metric in STANDARD:
        return point.get(metric.replace("-", "_"))
    return point.get("metrics", {}).get(metric)


def set_value(point: Any, metric: str, value: float | None) -> None:
    if metric in STANDARD:
        point[metric.replace("-", "_")] = value
    else:
        point.setdefault("metrics", {})[metric] = value


def rate_of(point: Point, metric: str) -> float:
    return point.get("bpp_by_metric", {}).get(metric, point["bpp"])


def new_curve(name: str, points: list[Point], **facts: Any) -> Curve:
    plain = {"source": None, "origin": "measured", "parameters": None, "macs_per_pixel": None}
    return cast(Curve, {"name": name, "points": points, **plain, **facts})


def _mean(values: Iterable[Any]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _mean_point(rows: Sequence[Point]) -> Point:
    point: Any = {key: rows[0].get(key) for key in ("setting", "quantizer", "trained_for")}
    point["refiners"] = rows[0].get("refiners", [])
    for key in ("bpp", "estimated_bpp", "encode_seconds", "decode_seconds"):
        point[key] = _mean(row.get(key) for row in rows)
    for metric in (*STANDARD, *rows[0].get("metrics", {})):
        scored = [row for row in rows if value_of(row, metric) is not None]
        set_value(point, metric, _mean(value_of(row, metric) for row in scored))
        if (rate := _mean(rate_of(row, metric) for row in scored)) not in (None, point["bpp"]):
            point.setdefault("bpp_by_metric", {})[metric] = rate
    return point


def mean_points(rows: Sequence[Point]) -> list[Point]:
    """Average one curve's rows over the images, or its points over the seeds, for each setting."""
    settings = dict.fromkeys(row.get("setting") for row in rows)
    return [_mean_point([row for row in rows if row.get("setting") == name]) for name in settings]


def mean_curves(rows: Sequence[Row]) -> list[Curve]:
    names = dict.fromkeys(row["curve"] for row in rows)
    return [new_curve(n, mean_points([row for row in rows if row["curve"] == n])) for n in names]


def unused_name(name: str, taken: Container[str], qualifier: str) -> str:
    """Return `name` if it is free. Otherwise append the qualifier and, if necessary, a number."""
    names = free_names(
        f"{name} ({qualifier})", taken.__contains__, lambda n: f"{name} ({qualifier} {n})"
    )
    return next(names) if name in taken else name


_COLUMNS = {
    "BPP": ("bpp", ".4f"),
    "ESTIMATE": ("estimated_bpp", ".4f"),
    "PSNR": ("psnr", ".2f"),
    "MS-SSIM": ("ms_ssim", ".4f"),
    "ENCODE s": ("encode_seconds", ".2f"),
    "DECODE s": ("decode_seconds", ".2f"),
}
YES_OR_NO = {True: "yes", False: "no", None: None}


def _shown(value: Any, layout: str, unit: float = 1) -> str:
    return "-" if value is None else format(value / unit, layout)


@dataclass(frozen=True, repr=False)
class Results:
    """The result of `evaluate` or `study`, as plain lists and dicts. Print it to see the tables.

    Attributes:
        rows: The measurements of each image at each setting, where a setting is one codec at one
            quality. The keys include `image`, `curve`, `setting`, `quantizer`, `bytes`, `bpp`,
            `psnr` and `ms_ssim`. Other metrics are under `metrics`, by name. The JSON file stores
            this list under `images`.
        curves: The rate-distortion curves. Each has a `name` and `points`, which are the means over
            the images. A model's curve also has `parameters` and `macs_per_pixel`. A published
            curve or a curve from a file has a `source`. In a study, `points` is the mean over the
            seeds, and `seeds` lists the points of each.
        bd_rates: The BD-rate of each `curve` against the `anchor`, for each `metric`. `percent` is
            negative if the curve needs fewer bits than the anchor. It is averaged over the
            qualities from `low_db` to `high_db`. `interval` is its 95% confidence interval, (low,
            high) in percent, from a paired bootstrap over the images. It is None without
            measurements of at least two images for both curves. `estimated_percent` is the BD-rate
            from the models' likelihoods. A study adds `seed_deviation` and `within_noise`. An entry
            whose BD-rate cannot be computed has an `error` instead of these values.
        left_out: The images that are excluded from all means, each with the reason.
        notes: Other remarks about the results, such as points that were dropped.
        failures: The `curve`, `setting`, `image` and `error` of each measurement that failed. A
            failed training run has no `image`.
        test_set: The `name` of the set of images in the means, and hashes that identify the images.
        metrics: The metrics that were requested.
        axes: For each of those metrics, its name, label, unit and scale, as in `Metric`.
    """

    rows: list[Row]
    curves: list[Curve]
    bd_rates: list[Comparison] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failures: list[dict[str, str]] = field(default_factory=list)
    test_set: ImageSet = field(default_factory=ImageSet)
    metrics: list[str] = field(default_factory=list)
    axes: list[Axis] = field(default_factory=list)

    def __repr__(self) -> str:
        omitted = [f"Left out of the means: {name}: {why}" for name, why in self.left_out.items()]
        remarks = [*failed_measurements(self), *failed_comparisons(self), *omitted, *self.notes]
        remarks += unimproved_runs(self)
        return "\n".join([self.tables(), *map(printable, remarks)])

    def tables(self) -> str:
        """Return the tables of means, model sizes and BD-rates as text."""
        measured = [curve for curve in self.curves if not curve["source"]]
        parts = [self._means_table(measured)]
        if models := [curve for curve in measured if curve["parameters"]]:
            rows = [
                [c["name"], f"{c['parameters']:,}", _shown(c["macs_per_pixel"], ",.1f", 1e3)]
                for c in models
            ]
            parts.append("\n" + text_table(["CURVE", "PARAMETERS", "kMAC/PIXEL"], rows))
        for axis in self.axes:
            if found := [r for r in self.bd_rates if r["metric"] == axis.metric and "percent" in r]:
                parts.append("\n" + _bd_rate_table(found, axis))
        parts += [printable(f"{c['name']}: {c['source']}") for c in self.curves if c["source"]]
        return "\n".join(parts)

    def _means_table(self, curves: Sequence[Curve]) -> str:
        others = [metric for metric in self.metrics if metric not in (PSNR, MS_SSIM)]
        rows = [
            [
                curve["name"],
                point["setting"],
                *(_shown(point.get(key), layout) for key, layout in _COLUMNS.values()),
                *(_shown(value_of(point, metric), "#.4g") for metric in others),
                point.get("quantizer") or "-",
                ", ".join(point["refiners"]) or "-",
            ]
            for curve in curves
            for point in curve["points"]
        ]
        header = ["CURVE", "SETTING", *_COLUMNS, *map(str.upper, others), "QUANTIZER", "REFINERS"]
        return text_table(header, rows)


def _bd_rate_table(found: Sequence[Comparison], axis: Axis) -> str:
    header, rows = ["CURVE", "BD-RATE", "95% INTERVAL", "RANGE"], []
    if seeded := "within_noise" in found[0]:
        header += ["SEED SD", "WITHIN NOISE"]
    for result in found:
        interval = result.get("interval")
        cells = [result["curve"], f"{result['percent']:+.2f}%"]
        cells.append("{:+.2f}% to {:+.2f}%".format(*interval) if interval else "-")
        cells.append(axis.describe(result["low_db"], result["high_db"]))
        if seeded:
            cells.append(_shown(result.get("seed_deviation"), ".2f"))
            cells.append(YES_OR_NO[result.get("within_noise")] or "-")
        rows.append(cells)
    title = printable(f"BD-rate against {found[0]['anchor']}, on {axis.label}")
    return f"{title}, with PCHIP (negative is better):\n{text_table(header, rows)}"


def failed_comparisons(results: Results) -> list[str]:
    failed = (result for result in results.bd_rates if "error" in result)
    return [f"{r['curve']} against {r['anchor']}: {r['error']}" for r in failed]


def failed_measurements(results: Results) -> list[str]:
    lines = (
        f"{f['curve']} failed on {f.get('image') or f['setting']}: {f['error']}"
        for f in results.failures
    )
    return list(dict.fromkeys(lines))


def unimproved_runs(results: Results) -> list[str]:
    """Name the variants of a study that may only seem to have no effect."""
    return [
        f"Training did not improve {count} of the runs of {curve['name']}, so their starting "
        "weights were measured."
        for curve in results.curves
        if (count := curve.get("unimproved_runs"))
    ]


def renamed(results: Results, names: Mapping[str, str]) -> Results:
    """Return only the curves in `names` and their rows, each under its new name."""
    curves = [c | {"name": names[c["name"]]} for c in results.curves if c["name"] in names]
    rows = [row | {"curve": names[row["curve"]]} for row in results.rows if row["curve"] in names]
    return replace(results, rows=rows, curves=curves)


def variant(label: str, runs: Mapping[int, Sequence[Results]]) -> tuple[list[Row], Curve]:
    """Join the runs of a study's variant into one curve. Each seed has one run for each λ."""
    rows: list[Row] = []
    seeds: list[list[Point]] = []
    for seed, own in runs.items():
        seeds.append([])
        for number, run in enumerate(own, 1):
            prefix = f"model {number}, " * (len(own) > 1)
            for point in run.curves[0]["points"]:
                seeds[-1].append(point | {"setting": prefix + point["setting"]})
            for row in run.rows:
                rows.append(
                    row | {"curve": label, "seed": seed, "setting": prefix + row["setting"]}
                )
    points = mean_points([point for each in seeds for point in each])
    return rows, run.curves[0] | {"name": label, "points": points, "seeds": seeds}
