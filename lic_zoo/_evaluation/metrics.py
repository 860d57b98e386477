"""The quality metrics of a curve: their names, their keys in the results and their dB scales.

`psnr`, `ms-ssim` and `ms-ssim-db` are always measured. Any other name is a registered metric, which
is a distortion: lower is better.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

PSNR = "psnr"
MS_SSIM = "ms-ssim"
"""MS-SSIM averaged over the images. Only this mean is converted to dB."""
MS_SSIM_DB = "ms-ssim-db"
"""MS-SSIM converted to dB for each image, and then averaged. It is higher than the mean's dB."""
STANDARD = (PSNR, MS_SSIM, MS_SSIM_DB)


def checked_metrics(metrics: str | Sequence[str], others: Iterable[str] = ()) -> list[str]:
    """Return the names in lower case. Each must be a standard metric, or one of `others`."""
    known = {*STANDARD, *others}
    given = metrics if isinstance(metrics, list | tuple) else [metrics]
    names = list(dict.fromkeys(str(name).lower() for name in given))
    for name in names or [""]:
        if name not in known:
            raise UsageError(f"Unknown metric '{name}'. {suggest(name, known)}")
    return names


def metric_title(metric: str) -> str:
    return "MS-SSIM (mean of dB)" if metric == MS_SSIM_DB else metric.upper()


def value_of(measurements: Mapping[str, Any], metric: str) -> float | None:
    """Return a metric's value in a row or a point, or None if it was not measured."""
    if metric in STANDARD:
        return measurements.get(metric.replace("-", "_"))
    return measurements.get("metrics", {}).get(metric)


def set_value(measurements: dict[str, Any], metric: str, value: float | None) -> None:
    if metric in STANDARD:
        measurements[metric.replace("-", "_")] = value
    else:
        measurements.setdefault("metrics", {})[metric] = value


def to_db(value: float, metric: str) -> float:
    """Return a quality in dB, where higher is better. A negative distortion gives NaN."""
    if metric in (PSNR, MS_SSIM_DB):
        return value
    distortion = max(1 - value, 0) if metric == MS_SSIM else value
    return -10 * math.log10(max(distortion, 1e-10)) if distortion >= 0 else math.nan
