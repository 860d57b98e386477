"""Rate and distortion. Each function returns one value for each image of a batch."""

from collections.abc import Mapping

import torch
from torch import Tensor


def bits(likelihoods: Mapping[str, Tensor]) -> Tensor:
    return -torch.stack([p.log2().sum((1, 2, 3)) for p in likelihoods.values()]).sum(0)


def mse(x_hat: Tensor, x: Tensor) -> Tensor:
    return (x_hat - x).square().mean((1, 2, 3))


def psnr(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the RGB PSNR in dB. Identical images get 100 dB, because JSON cannot hold infinity."""
    return -10 * mse(x_hat, x).clamp_min(1e-10).log10()
