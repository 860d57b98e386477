"""Converting arrays and tensors, including those read from files, to 8 or 16 bits."""

from typing import Any

import numpy as np

from lic_zoo._images.depth import HIGHEST, to_8_bits, to_16_bits
from lic_zoo._images.source import Source, from_samples
from lic_zoo.errors import ImageError

_LEVEL_TOLERANCE = 0.02  # float32 represents a 16-bit level to within about 0.004.


def _from_floats(samples: np.ndarray, what: str) -> tuple[np.ndarray, bool]:
    """Return floats from 0 to 1 as uint16, and whether that conversion is exact."""
    low, high = float(samples.min()), float(samples.max())
    if not -1 / 512 <= low <= high <= 1 + 1 / 512:
        raise ImageError(
            f"{what} holds floats from {low:g} to {high:g}, but they must run from 0 to 1. Scale "
            "or clamp them, or convert them to uint8 or uint16."
        )
    deep = to_16_bits(samples := samples.astype(np.float32), 1)
    return deep, np.abs(samples * HIGHEST - deep).max() < _LEVEL_TOLERANCE


def from_wide_type(samples: np.ndarray, lost: list[str]) -> np.ndarray:
    """Convert a file's floats to uint16, or its wide integers to the smallest type that fits."""
    if samples.dtype.kind != "f":
        for dtype in (np.uint8, np.uint16, np.int16):
            if np.array_equal(narrow := samples.astype(dtype), samples):
                return narrow
        raise ImageError("its samples need more than 16 bits. Scale them first.")
    deep, exact = _from_floats(samples, "it")
    if not exact and 0 < np.ptp(samples) < 1 / 257:
        raise ImageError(
            f"its floats run only from {samples.min():g} to {samples.max():g}, which 16 bits would "
            "reduce to fewer than 256 levels. Scale them to run from 0 to 1."
        )
    lost.extend([] if exact else ["the depth beyond 16 bits"])
    return deep


def _integers(samples: np.ndarray, what: str) -> np.ndarray:
    """Return uint8 or uint16. Floats become uint16 only if they are exact 16-bit levels."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "u" and size <= 2:
        return samples
    if kind not in "fb":
        raise ImageError(
            f"{what} has the type {samples.dtype}. Use uint8, uint16, or floats from 0 to 1."
        )
    deep, exact = _from_floats(samples, what)
    needs_16_bits = exact and size > 2 and (deep % 257).any()
    return deep if needs_16_bits else to_8_bits(samples.astype(np.float32))


def from_array(source: Any) -> Source:
    """Return the image in an array with its channels last, or a tensor with its channels first."""
    shape = tuple(source.shape)
    if isinstance(source, np.ndarray):
        what, shapes, samples = "The array", "(H, W) or (H, W, C)", source
    else:
        what, shapes = "The tensor", "(H, W), (C, H, W) or (1, C, H, W)"
        tensor = source.detach().cpu()
        samples = (tensor.float() if tensor.is_floating_point() else tensor).numpy()
        samples = samples[0] if samples.ndim == 4 and len(samples) == 1 else samples
        samples = samples.transpose(1, 2, 0) if samples.ndim == 3 else samples
    if not samples.size or not (samples.ndim == 2 or (samples.ndim == 3 and samples.shape[2] <= 4)):
        raise ImageError(
            f"{what} has the shape {shape}, but an image is {shapes}, where C is 1 for grey, "
            "2 for grey and alpha, 3 for RGB or 4 for RGBA."
        )
    return from_samples(_integers(np.atleast_3d(samples), what))
