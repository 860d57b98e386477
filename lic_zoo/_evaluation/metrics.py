"""The measures of quality that a curve can have: their names, their keys and their scales.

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
"""The mean of the images' plain MS-SSIM. Only the mean is converted to dB."""
MS_SSIM_DB = "ms-ssim-db"
"""The mean of the images' MS-SSIM in dB. It is higher than the dB of the plain mean."""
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


def value_of(figures: Mapping[str, Any], metric: str) -> float | None:
    """Return a metric's value in the figures of one image, or in their means."""
    if metric in STANDARD:
        return figures.get(metric.replace("-", "_"))
    return figures.get("metrics", {}).get(metric)


def set_value(figures: dict[str, Any], metric: str, value: float | None) -> None:
    if metric in STANDARD:
        figures[metric.replace("-", "_")] = value
    else:
        figures.setdefault("metrics", {})[metric] = value


def to_db(value: float, metric: str) -> float:
    """Return a quality in dB, where higher is better. A negative distortion gives NaN."""
    if metric in (PSNR, MS_SSIM_DB):
        return value
    distortion = max(1 - value, 0) if metric == MS_SSIM else value
    return -10 * math.log10(max(distortion, 1e-10)) if distortion >= 0 else math.nan
