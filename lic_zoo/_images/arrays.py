"""Arrays and tensors as pictures."""

from typing import Any

import numpy as np

from lic_zoo._images.depth import HIGHEST, to_8_bits, to_16_bits
from lic_zoo._images.source import Source, from_samples
from lic_zoo.errors import ImageError

_WHOLE = 0.02  # float32 holds a 16-bit level to about 0.004.


def check_floats(samples: np.ndarray, what: str) -> None:
    low, high = float(samples.min()), float(samples.max())
    if not -1 / 512 <= low <= high <= 1 + 1 / 512:
        raise ImageError(
            f"{what} holds floats from {low:g} to {high:g}, but they must run from 0 to 1. Scale "
            "or clamp them, or convert them to uint8 or uint16."
        )


def _integers(samples: np.ndarray, what: str) -> np.ndarray:
    """Return 8 or 16 bits. Floats get 16 if they are whole 16-bit levels that 8 cannot hold."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "u" and size <= 2:
        return samples
    if kind not in "fb":
        raise ImageError(
            f"{what} has the type {samples.dtype}. Use uint8, uint16, or floats from 0 to 1."
        )
    check_floats(samples, what)
    samples = samples.astype(np.float32)
    deep = to_16_bits(samples, 1)
    whole = (deep % 257).any() and np.abs(samples * HIGHEST - deep).max() < _WHOLE
    return deep if whole and size > 2 else to_8_bits(samples)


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
            f"{what} has the shape {shape}, but a picture is {shapes}, where C is 1 for grey, "
            "2 for grey and alpha, 3 for RGB or 4 for RGBA."
        )
    return from_samples(_integers(np.atleast_3d(samples), what))
