"""Scoring codecs on pictures, from real files and decoded 8-bit pixels."""

import statistics
import tempfile
import time
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lic_zoo._codec.codec import as_tensor
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._network.metrics import psnr
from lic_zoo.components.metrics import MultiScaleSSIM

FIGURES = ("bpp", "estimated_bpp", "psnr", "ms_ssim", "encode_seconds", "decode_seconds")
EXACT_DB = 100

_KODAK_SUM = 44678422297
"""The sum of the CRC-32s of the 24 pictures' pixels."""

Row = dict[str, Any]


def is_kodak(pictures: Iterable[Picture]) -> bool:
    return sum(zlib.crc32(picture.rgb.tobytes()) for picture in pictures) == _KODAK_SUM


def measure(setting: Setting, picture: Picture) -> tuple[Row, Image.Image]:
    """Return the figures of one picture through one file, and the decoded picture."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "coded")
        began = time.perf_counter()
        file.write_bytes(setting.encode(picture))
        encoded = time.perf_counter()
        image = setting.decode(file.read_bytes())
        decoded = time.perf_counter()
        size = file.stat().st_size
    x = as_tensor(picture) / 255
    x_hat = as_tensor(Picture(np.array(image))) / 255
    estimate = setting.estimate(picture)
    pixels = image.width * image.height
    metric = MultiScaleSSIM()
    row = {
        "curve": setting.curve,
        "setting": setting.name,
        "refiners": list(setting.refiners),
        "bytes": size,
        "bpp": size * 8 / pixels,
        "estimated_bpp": None if estimate is None else estimate / pixels,
        "psnr": psnr(x_hat, x).item(),
        "ms_ssim": 1 - metric(x_hat, x).item() if min(image.size) >= metric.min_side else None,
        "encode_seconds": encoded - began,
        "decode_seconds": decoded - encoded,
    }
    return row, image


def averaged(rows: Sequence[Row]) -> list[Curve]:
    """Average each figure over the pictures that have it, as the papers do."""
    groups: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        groups.setdefault(row["curve"], {}).setdefault(row["setting"], []).append(row)

    def point(name: str, members: list[Row]) -> Row:
        known = {key: [row[key] for row in members if row[key] is not None] for key in FIGURES}
        means = {key: statistics.fmean(values) if values else None for key, values in known.items()}
        return {"setting": name, "refiners": members[0]["refiners"], **means}

    return [Curve(name, [point(*item) for item in group.items()]) for name, group in groups.items()]
