"""Priors for the side latent z, which is coded without any context."""

import functools
import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo import portable
from lic_zoo.interfaces import Prior

__all__ = ["FactorizedPrior"]

_INIT_SCALE = 10.0
_TAIL_MASS = 1e-9


class FactorizedPrior(Prior):
    """The non-parametric factorized prior, equivalent to CompressAI's `EntropyBottleneck`.

        F(z) = sigmoid(f(z))

    F is the cumulative distribution function of one channel of z, and f is a small monotonic
    network with separate weights for each channel. As in CompressAI, the auxiliary loss trains the
    parameter `quantiles`, and symbols are offsets from its middle value, the median. Unlike in
    CompressAI, the coding tables are bit-identical on every machine.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        The offsets from the median and their likelihoods are both (B, C, H, W).
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        sizes = list(pairwise((1, 3, 3, 3, 3, 1)))
        gain = _INIT_SCALE ** (-1 / len(sizes))
        self.matrices = nn.ParameterList(
            torch.full((channels, b, a), math.log(math.expm1(gain / b))) for a, b in sizes
        )
        self.biases = nn.ParameterList(torch.rand(channels, b, 1) - 0.5 for _, b in sizes)
        self.factors = nn.ParameterList(torch.zeros(channels, b, 1) for _, b in sizes[:-1])
        self.quantiles = nn.Parameter(
            torch.tensor([-_INIT_SCALE, 0.0, _INIT_SCALE]).repeat(channels, 1, 1)
        )

    def median(self) -> Tensor:
        return self.quantiles[:, 0, 1].detach().view(1, -1, 1, 1)

    def _logits(self, t: Tensor, with_gradient: bool = True) -> Tensor:
        def use(parameter: Tensor) -> Tensor:
            return parameter if with_gradient else parameter.detach()

        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            t = F.softplus(use(matrix)) @ t + use(bias)
            if layer < len(self.factors):
                t = t + use(self.factors[layer]).tanh() * t.tanh()
        return t

    def likelihood(self, offsets: Tensor) -> Tensor:
        values = (offsets + self.median()).transpose(0, 1)
        rows = values.flatten(1)[:, None]
        lower, upper = self._logits(torch.cat([rows - 0.5, rows + 0.5], 2)).chunk(2, 2)
        # The difference of two sigmoids is accurate only for negative arguments, so mirror them.
        side = torch.where(lower + upper > 0, -1.0, 1.0)
        mass = (torch.sigmoid(side * upper) - torch.sigmoid(side * lower)).abs()
        return mass.view(values.shape).transpose(0, 1)

    def aux_loss(self) -> Tensor:
        tail = math.log(2 / _TAIL_MASS - 1)
        target = (torch.arange(3, device=self.quantiles.device) - 1) * tail
        return (self._logits(self.quantiles, with_gradient=False) - target).abs().sum()

    def cdf(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        t = _to_float64(self.quantiles)[channels, :, 1:2] + x
        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            weights = portable.softplus(_to_float64(matrix)[channels])
            # A matrix product would add in an order that differs between machines.
            terms = (weights[:, :, i, None] * t[:, None, i] for i in range(t.shape[1]))
            t = functools.reduce(np.add, terms, _to_float64(bias)[channels])
            if layer < len(self.factors):
                t = t + portable.tanh(_to_float64(self.factors[layer])[channels]) * portable.tanh(t)
        return portable.sigmoid(t[:, 0])


def _to_float64(parameter: Tensor) -> np.ndarray:
    return parameter.detach().cpu().double().numpy()
