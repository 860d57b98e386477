"""Checks an exported package by decoding test files with it and with lic_zoo."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from lic_zoo._codec.codec import decode, encode
from lic_zoo._compression import compressor
from lic_zoo._model.model import Model
from lic_zoo.errors import LicWarning


def _test_image(height: int, width: int) -> np.ndarray:
    """Return an image of waves, edges and noise, which produces both small and large symbols."""
    rows, columns, colours = np.ogrid[:height, :width, :3]
    waves = 70 * np.sin(rows / (5 + 3 * colours) + columns / 23)
    edges = 60 * ((rows // 19 + columns // 27 + colours) % 2)
    noise = np.random.default_rng(0).normal(0, 1, (height, width, 3)) * (columns % 64) / 4
    return (100 + waves + edges + noise).clip(0, 255).astype(np.uint8)


def find_difference(model: Model, package: Path) -> str | None:
    """Describe the first failure on the test files, or return None if all are within one level."""
    two_tiles = (compressor.ENTROPY_TILE + 1) * model.transform.stride + 3
    cases = {(1, 1): 50, (75, 41): 100, (139, 267): 15, (17, two_tiles): 60}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", LicWarning)
        expected = {}
        for (height, width), quality in cases.items():
            chosen = quality if model.rates.variable else None
            image = _test_image(height, width)
            data = encode(image, model=model, quality=chosen, refine=0, enhance=False)
            (path := Path(folder, f"{width}x{height}.lic")).write_bytes(data)
            expected[path] = decode(data, model=model, as_array=True)
        run = subprocess.run(
            [sys.executable, "-B", "-m", package.name, *(path.name for path in expected)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(package.parent.resolve())},
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            return run.stderr.strip() or f"The decoder exited with status {run.returncode}."
        for path, pixels in expected.items():
            with Image.open(path.with_suffix(".png")) as found:
                difference = np.abs(np.asarray(found, int) - pixels).max()
            if difference > 1:
                return (
                    f"The symbols of {path.name} were decoded, but a pixel is {difference} levels "
                    "off. The transform, or the last latent residual prediction, gives a different "
                    "result in the exported graph."
                )
    return None
