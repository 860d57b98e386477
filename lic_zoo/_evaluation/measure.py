"""Measuring one codec on one image, from the size of a real file and the decoded 8-bit pixels."""

import math
import tempfile
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from lic_zoo._codec.codec import as_tensor
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.metrics import MS_SSIM, STANDARD, set_value, to_db
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._network.metrics import psnr
from lic_zoo._recipe.components import create
from lic_zoo.components.metrics import MultiScaleSSIM
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric

EXACT_DB = 100
"""The PSNR that is reported for an exact reconstruction."""


def registered_metrics(names: Iterable[str]) -> dict[str, Metric]:
    """Create the named metrics with default options, except those that are always measured."""
    metrics = {name: create("metric", {"type": name}) for name in names if name not in STANDARD}
    for metric in metrics.values():
        metric.prepare(download=True)
        metric.eval()
    return metrics


def grey_if_colourless(picture: Picture) -> Picture:
    """Mark an image with three equal channels as grey, so that every codec codes it as grey."""
    return replace(picture, grey=bool((picture.rgb == picture.rgb[..., :1]).all()))


@torch.no_grad()
def _score(row: Row, picture: Picture, image: Image.Image, metrics: Mapping[str, Metric]) -> None:
    x = as_tensor(picture) / 255
    x_hat = as_tensor(Picture(np.array(image.convert("RGB")))) / 255
    if x_hat.shape != x.shape:
        raise UsageError(
            f"The decoded image has {image.width}×{image.height} pixels, but the original has "
            f"{x.shape[3]}×{x.shape[2]}."
        )

    def distortion(name: str, metric: Metric) -> float | None:
        if min(image.size) < metric.min_side:
            return None
        if not math.isfinite(value := metric(x_hat, x).item()):
            raise UsageError(f"The metric {name} returned {value}.")
        return value

    loss = distortion(MS_SSIM, MultiScaleSSIM())
    row["psnr"] = psnr(x_hat, x).item()
    row["ms_ssim"] = None if loss is None else 1 - loss
    row["ms_ssim_db"] = None if loss is None else to_db(1 - loss, MS_SSIM)
    for name, metric in metrics.items():
        set_value(row, name, distortion(name, metric))


def measure(
    setting: Setting, picture: Picture, metrics: Mapping[str, Metric] | None = None
) -> tuple[Row, Image.Image]:
    """Encode an image to a file and decode it. Return the measurements and the decoded image."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "coded")
        began = time.perf_counter()
        file.write_bytes(setting.encode(picture))
        encoded = time.perf_counter()
        image = setting.decode(file.read_bytes())
        decoded = time.perf_counter()
        size = file.stat().st_size
    image = image.convert("L") if picture.grey else image
    estimate = setting.estimate(picture)
    pixels = image.width * image.height
    row = {
        "curve": setting.curve,
        "setting": setting.name,
        "refiners": list(setting.refiners),
        "bytes": size,
        "bpp": size * 8 / pixels,
        "estimated_bpp": estimate / pixels if estimate and math.isfinite(estimate) else None,
        "encode_seconds": encoded - began,
        "decode_seconds": decoded - encoded,
    }
    _score(row, picture, image, metrics or {})
    return row, image
