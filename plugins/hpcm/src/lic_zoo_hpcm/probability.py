"""HPCM's generalized Gaussian distribution for y and z, whose shape is fixed at β = 1.5."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lic_zoo import portable
from lic_zoo.interfaces import Distribution, Prior
from lic_zoo.layers import lower_bound

_BETA = 1.5
_MIN_ALPHA = 0.12
_REACH = 7.23  # In units of α. The probability beyond this distance is 1e-9.


class _MassAbove(torch.autograd.Function):
    """P(x > t) for α = 1. Autograd's chain rule through |t|^β would give 0 · ∞ at t = 0."""

    @staticmethod
    def forward(ctx: Any, t: Tensor) -> Tensor:
        power = t.abs() ** _BETA
        ctx.save_for_backward(power)
        tail = torch.special.gammaincc(t.new_full((), 1 / _BETA), power) / 2
        return torch.where(t < 0, 1 - tail, tail)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        (power,) = ctx.saved_tensors
        return gradients[0] * (-power).exp() / (-2 * math.gamma(1 + 1 / _BETA))


def _likelihood(offsets: Tensor, scale: Tensor) -> Tensor:
    alpha, distance = lower_bound(scale, _MIN_ALPHA), offsets.abs()
    return _MassAbove.apply((distance - 0.5) / alpha) - _MassAbove.apply((distance + 0.5) / alpha)


def _cdf(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    distance = np.abs(x) / np.maximum(scale, _MIN_ALPHA)
    return 0.5 + np.sign(x) * portable.gamma_cdf(1 / _BETA, distance * np.sqrt(distance)) / 2


class FixedShape(Distribution):
    """A generalized Gaussian distribution with the fixed shape 1.5.

        p(t) ∝ exp(−|t / α|^1.5),  α = max(σ, 0.12)

    p is the density of the offset t from the predicted mean, and σ is the predicted scale. The
    standard deviation is 0.86 α.

    Shapes:
        The offsets, the scales and the likelihoods are all (B, C, H, W).
    """

    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        return _likelihood(offsets, scale)

    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        return _cdf(x, scale)

    def reach(self, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        return np.maximum(scale, _MIN_ALPHA) * _REACH


class FixedShapePrior(Prior):
    """The distribution of `FixedShape` for z, with a learned mean and scale for each channel.

    Shapes:
        The offsets from the mean and their likelihoods are both (B, C, H, W).
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.means = nn.Parameter(torch.zeros(1, channels, 1, 1))
        self.scales = nn.Parameter(torch.ones(1, channels, 1, 1))

    def median(self) -> Tensor:
        return self.means

    def likelihood(self, offsets: Tensor) -> Tensor:
        return _likelihood(offsets, self.scales)

    def cdf(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        scales = self.scales.detach().cpu().double().flatten().numpy()
        return _cdf(x[None], scales[channels, None])
