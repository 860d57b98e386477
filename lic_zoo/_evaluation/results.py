"""The results of an evaluation, and their text tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lic_zoo._evaluation.curves import Point
from lic_zoo._evaluation.metrics import MS_SSIM_DB, metric_title, value_of
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table

_COLUMNS = {
    "BPP": ("bpp", ".4f"),
    "ESTIMATE": ("estimated_bpp", ".4f"),
    "PSNR": ("psnr", ".2f"),
    "MS-SSIM": ("ms_ssim", ".4f"),
    "ENCODE s": ("encode_seconds", ".2f"),
    "DECODE s": ("decode_seconds", ".2f"),
}


def format_number(value: float | None, layout: str, unit: float = 1) -> str:
    return "-" if value is None else format(value / unit, layout)


def format_interval(interval: Sequence[float] | None) -> str:
    return "-" if interval is None else f"{interval[0]:+.2f}% to {interval[1]:+.2f}%"


@dataclass(frozen=True, repr=False)
class Results:
    """The result of `evaluate`, as plain lists and dicts. Print it to see the tables.

    Attributes:
        rows: The measurements of each image at each setting, where a setting is one codec at one
            quality. The keys include `image`, `curve`, `setting`, `bytes`, `bpp`, `psnr` and
            `ms_ssim`. The JSON file stores this list under `images`.
        curves: The rate-distortion curves. Each has a `name` and `points`, which are the means over
            the images. A model's curve also has `parameters` and `macs_per_pixel`. A published
            curve or a curve from a file has a `source`.
        bd_rates: The BD-rate of each `curve` against the `anchor`, for each `metric`. `percent` is
            negative if the curve needs fewer bits than the anchor. It is averaged over the
            qualities from `low_db` to `high_db`. `interval` is its 95% confidence interval, (low,
            high) in percent, from a paired bootstrap over the images. The interval is None if there
            is only one image, or if either curve was not measured in this call. An entry whose
            BD-rate cannot be computed has an `error` instead of these values.
        left_out: The images that are excluded from all means, each with the reason.
        notes: Other remarks about the results, such as points that were dropped.
        failures: The `curve`, `setting`, `image` and `error` of each measurement that failed.
        test_set: The `name` of the set of images in the means, and hashes that identify the images.
        metrics: The metrics that were requested.
    """

    rows: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    bd_rates: list[dict[str, Any]]
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failures: list[dict[str, str]] = field(default_factory=list)
    test_set: dict[str, Any] = field(default_factory=dict)
    metrics: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        omitted = [f"Left out of the means: {name}: {why}" for name, why in self.left_out.items()]
        remarks = [*failed_measurements(self), *failed_comparisons(self), *omitted, *self.notes]
        return "\n".join([self.tables(), *map(printable, remarks)])

    def tables(self) -> str:
        """Return the tables of means, model sizes and BD-rates as text."""
        measured = [curve for curve in self.curves if not curve["source"]]
        parts = [self._means(measured)]
        if models := [curve for curve in measured if curve.get("parameters")]:
            rows = [
                [c["name"], f"{c['parameters']:,}", format_number(c["macs_per_pixel"], ",.1f", 1e3)]
                for c in models
            ]
            parts.append("\n" + text_table(["CURVE", "PARAMETERS", "kMAC/PIXEL"], rows))
        found = [result for result in self.bd_rates if "error" not in result]
        for metric, anchor in dict.fromkeys((r["metric"], r["anchor"]) for r in found):
            title = f"BD-rate against {printable(anchor)}, on {metric_title(metric)}"
            rows = [
                [
                    r["curve"],
                    f"{r['percent']:+.2f}%",
                    format_interval(r.get("interval")),
                    quality_range(r),
                ]
                for r in found
                if r["metric"] == metric
            ]
            parts.append(f"\n{title}, with PCHIP over the shared range (negative is better):")
            parts.append(text_table(["CURVE", "BD-RATE", "95% INTERVAL", "RANGE"], rows))
        parts += [printable(f"{c['name']}: {c['source']}") for c in self.curves if c["source"]]
        return "\n".join(parts)

    def _means(self, measured: list[dict[str, Any]]) -> str:
        extra_metrics = [m for m in self.metrics if m == MS_SSIM_DB or m.upper() not in _COLUMNS]

        def cells(point: Point) -> list[str]:
            return [
                point["setting"],
                *(format_number(point[key], layout) for key, layout in _COLUMNS.values()),
                *(format_number(value_of(point, metric), "#.4g") for metric in extra_metrics),
                ", ".join(point["refiners"]) or "-",
            ]

        header = ["CURVE", "SETTING", *_COLUMNS, *map(str.upper, extra_metrics), "REFINERS"]
        return text_table(header, [[c["name"], *cells(p)] for c in measured for p in c["points"]])


def quality_range(result: dict[str, Any]) -> str:
    low, high = result["low_db"], result["high_db"]
    return f"one point, at {low:.2f} dB" if low == high else f"{low:.2f} to {high:.2f} dB"


def failed_comparisons(results: Results) -> list[str]:
    failed = (result for result in results.bd_rates if "error" in result)
    return [f"{r['curve']} against {r['anchor']}: {r['error']}" for r in failed]


def failed_measurements(results: Results) -> list[str]:
    lines = (f"{f['curve']} failed on {f['image']}: {f['error']}" for f in results.failures)
    return list(dict.fromkeys(lines))
