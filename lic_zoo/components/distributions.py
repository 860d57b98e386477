"""Distributions for the offset of an element of y from its predicted mean."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lic_zoo import portable
from lic_zoo.interfaces import Distribution, Grid

__all__ = ["Gaussian", "GeneralizedGaussian", "Logistic"]

# At the lowest scale, this slope gives the symbol 0 about the same probability as a Gaussian does.
_LOGISTIC_SLOPE = 2.5


class Gaussian(Distribution):
    """The Gaussian distribution, which nearly all published models use.

        F(t) = Φ(t / σ)

    F is the cumulative distribution function of the offset t from the predicted mean. σ is the
    predicted scale, and Φ is the standard normal CDF.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        The offsets, the scales and the likelihoods are all (B, C, H, W).
    """

    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        distance = offsets.abs()  # erfc stays accurate in the tail, where 1 − Φ rounds to 0.
        slope = math.sqrt(0.5) / scale
        return (torch.erfc((distance - 0.5) * slope) - torch.erfc((distance + 0.5) * slope)) / 2

    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        return portable.normal_cdf(x / scale)


class Logistic(Distribution):
    """The logistic distribution, whose heavier tails suit the latents of a nearly linear transform.

        F(t) = sigmoid(2.5 · t / σ)

    F is the cumulative distribution function of the offset t from the predicted mean, and σ is the
    predicted scale.

    Shapes:
        The offsets, the scales and the likelihoods are all (B, C, H, W).
    """

    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        distance = offsets.abs()
        slope = _LOGISTIC_SLOPE / scale
        return torch.sigmoid((0.5 - distance) * slope) - torch.sigmoid((-0.5 - distance) * slope)

    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        return portable.sigmoid(x / scale * _LOGISTIC_SLOPE)


_SHAPES = Grid(-1.25, 0.5, 15)  # The values of ln(β / 2), so β ranges from 0.57 to 3.3.
_TAIL_ROWS = 16 * (_SHAPES.steps - 1) + 1
_TAIL_COLUMNS = 1024
_MAX_DISTANCE = 200.0  # In standard deviations. Even the heaviest tail is below 1e-15 there.


def _unit_alpha(beta: np.ndarray) -> np.ndarray:
    """Return the parameter α that gives a standard deviation of 1."""
    return portable.exp((portable.log_gamma(1 / beta) - portable.log_gamma(3 / beta)) / 2)


@functools.cache
def _tail_table(device: torch.device) -> Tensor:
    """Return a table of ln(−ln P(|x| > t) / t), with shapes in rows and ln(1 + t) in columns.

    In these coordinates the function is nearly linear, so it interpolates well. The table replaces
    PyTorch's incomplete gamma function, which is slow and has no gradient for the shape.
    """
    beta = 2 * np.exp(np.linspace(_SHAPES.low, _SHAPES.high, _TAIL_ROWS))[:, None]
    t = np.expm1(np.linspace(1e-7, math.log1p(_MAX_DISTANCE), _TAIL_COLUMNS))
    power = (t / _unit_alpha(beta)) ** beta
    with torch.inference_mode(False):
        tail = torch.special.gammaincc(torch.from_numpy(1 / beta), torch.from_numpy(power)).numpy()
        exponent = np.where(tail > 1e-300, -np.log(tail + 1e-300), power)
        return torch.from_numpy(np.log(exponent / t)).float().to(device)


def _flat_tail_table(device: torch.device) -> Tensor:
    return _tail_table(device).flatten()


# This is the mark of `torch.compiler.assume_constant_result`, which is slow to import.
vars(_flat_tail_table)["_dynamo_marked_constant"] = True


def _tail(t: Tensor, shape: Tensor) -> Tensor:
    """Return P(|x| > t) for a standard deviation of 1, by bilinear interpolation."""
    table = _flat_tail_table(t.device)
    row = (shape - _SHAPES.low) * ((_TAIL_ROWS - 1) / (_SHAPES.high - _SHAPES.low))
    column = t.clamp_max(_MAX_DISTANCE).log1p() * ((_TAIL_COLUMNS - 1) / math.log1p(_MAX_DISTANCE))
    top = row.detach().nan_to_num().floor().clamp(0, _TAIL_ROWS - 2)
    left = column.detach().nan_to_num().floor().clamp(0, _TAIL_COLUMNS - 2)
    corner = (top * _TAIL_COLUMNS + left).long()

    def along_row(start: int) -> Tensor:
        first, second = (table[start + step :][corner].to(t.dtype) for step in (0, 1))
        return torch.lerp(first, second, column - left)

    return (-t * torch.lerp(along_row(0), along_row(_TAIL_COLUMNS), row - top).exp()).exp()


class GeneralizedGaussian(Distribution):
    """The generalized Gaussian distribution, with a shape that is predicted for each element.

        p(t) ∝ exp(−(|t| / α)^β),  α = σ · √(Γ(1/β) / Γ(3/β))

    p is the density of the offset t from the predicted mean, and Γ is the gamma function. The
    predicted scale σ is the standard deviation. β is the shape: 2 gives a Gaussian, and 1 gives a
    Laplace distribution. The model predicts ln(β / 2) as an extra parameter, which starts at 0.

    From "Generalized Gaussian Model for Learned Image Compression", by Haotian Zhang, Li Li and
    Dong Liu: <https://arxiv.org/abs/2411.19320>.

    Shapes:
        The offsets, the scales, the extra parameter and the likelihoods are all (B, C, H, W).
    """

    extra = (_SHAPES,)

    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        (shape,) = extra
        inner = offsets.abs() - 0.5
        near = _tail(inner.abs() / scale, shape)
        far = _tail((inner + 1) / scale, shape)
        return (torch.where(inner < 0, 2 - near, near) - far) / 2

    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        shapes, which = np.unique(extra[0], return_inverse=True)
        beta = 2 * portable.exp(shapes)
        distance = np.abs(x) / (scale * _unit_alpha(beta)[which])
        power = portable.exp(beta[which] * portable.log(distance))
        return 0.5 + np.sign(x) * portable.gamma_cdf(1 / beta[which], power) / 2

    def reach(self, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        beta = 2 * portable.exp(extra[0])
        # The distance at which the density has fallen to e⁻¹⁶ of its peak, about 1e-7.
        return scale * _unit_alpha(beta) * portable.exp(portable.log(16.0) / beta)
