"""Synthetic images, for checks that must work without image files."""

import torch
import torch.nn.functional as F
from torch import Tensor

_SCALES = (2, 8, 32)


def synthetic_images(
    count: int, height: int, width: int, seed: int = 0, channels: int = 3
) -> Tensor:
    """Return random images with detail at several scales, as (B, C, H, W) in [0, 1] on the CPU."""
    random = torch.Generator("cpu").manual_seed(seed)
    total = torch.zeros(count, channels, height, width, device="cpu")
    for scale in _SCALES:
        size = count, channels, height // scale + 1, width // scale + 1
        layer = torch.rand(size, generator=random, device="cpu")
        total += F.interpolate(layer, (height, width), mode="bilinear")
    return total / len(_SCALES)
