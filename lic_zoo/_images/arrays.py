"""Arrays and tensors as pictures."""

from typing import Any

import numpy as np
from PIL import Image

from lic_zoo.errors import ImageError


def to_8_bits(samples: np.ndarray, what: str) -> np.ndarray:
    """Scale uint8, uint16, bool, or floats from 0 to 1."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "u" and size == 1:
        return samples
    if kind == "u" and size == 2:
        return ((samples.astype(np.uint32) + 128) // 257).astype(np.uint8)
    if kind not in "fb":
        raise ImageError(
            f"{what} has the type {samples.dtype}. Use uint8, uint16, or floats from 0 to 1."
        )
    low, high = float(samples.min()), float(samples.max())
    if not -1 / 512 <= low <= high <= 1 + 1 / 512:
        raise ImageError(
            f"{what} holds floats from {low:g} to {high:g}, but they must run from 0 to 1. Scale "
            "or clamp them, or convert them to uint8."
        )
    return np.rint(samples.astype(np.float32) * 255).astype(np.uint8)


def image_from_array(source: Any) -> Image.Image:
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
    samples = samples[:, :, 0] if samples.shape[2:] == (1,) else samples
    return Image.fromarray(np.ascontiguousarray(to_8_bits(samples, what)))
