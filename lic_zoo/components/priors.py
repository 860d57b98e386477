"""The distributions of z, which has no context."""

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

_STARTING_SPREAD = 10.0
_TAIL_MASS = 1e-9


class FactorizedPrior(Prior):
    """A learned distribution of any shape for each channel.

        CDF(x) = sigmoid(f(x))

    f is a small monotone network. As in CompressAI, the parameter `quantiles` follows the
    auxiliary loss, and its middle value is the median that symbols are counted from. Unlike
    there, the coding tables are the same on every machine.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        Offsets of (B, C, H, W) to likelihoods of the same shape.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        spread = _STARTING_SPREAD
        sizes = list(pairwise((1, 3, 3, 3, 3, 1)))
        gain = spread ** (-1 / len(sizes))
        self.matrices = nn.ParameterList(
            torch.full((channels, b, a), math.log(math.expm1(gain / b))) for a, b in sizes
        )
        self.biases = nn.ParameterList(torch.rand(channels, b, 1) - 0.5 for _, b in sizes)
        self.factors = nn.ParameterList(torch.zeros(channels, b, 1) for _, b in sizes[:-1])
        self.quantiles = nn.Parameter(torch.tensor([-spread, 0.0, spread]).repeat(channels, 1, 1))

    def median(self) -> Tensor:
        return self.quantiles[:, 0, 1].detach().view(1, -1, 1, 1)

    def _logits(self, t: Tensor, learn: bool = True) -> Tensor:
        def use(parameter: Tensor) -> Tensor:
            return parameter if learn else parameter.detach()

        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            t = F.softplus(use(matrix)) @ t + use(bias)
            if layer < len(self.factors):
                t = t + use(self.factors[layer]).tanh() * t.tanh()
        return t

    def likelihood(self, offsets: Tensor) -> Tensor:
        values = (offsets + self.median()).transpose(0, 1)
        rows = values.flatten(1)[:, None]
        lower, upper = self._logits(torch.cat([rows - 0.5, rows + 0.5], 2)).chunk(2, 2)
        side = torch.where(lower + upper > 0, -1.0, 1.0)  # Sigmoids are exact below zero.
        mass = (torch.sigmoid(side * upper) - torch.sigmoid(side * lower)).abs()
        return mass.view(values.shape).transpose(0, 1)

    def aux_loss(self) -> Tensor:
        tail = math.log(2 / _TAIL_MASS - 1)
        target = (torch.arange(3, device=self.quantiles.device) - 1) * tail
        return (self._logits(self.quantiles, learn=False) - target).abs().sum()

    def cdf(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        t = _exact(self.quantiles)[channels, :, 1:2] + x
        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            weights = portable.softplus(_exact(matrix)[channels])
            # A matrix product would leave the order of the additions to the library.
            terms = (weights[:, :, i, None] * t[:, None, i] for i in range(t.shape[1]))
            t = functools.reduce(np.add, terms, _exact(bias)[channels])
            if layer < len(self.factors):
                t = t + portable.tanh(_exact(self.factors[layer])[channels]) * portable.tanh(t)
        return portable.sigmoid(t[:, 0])


def _exact(parameter: Tensor) -> np.ndarray:
    return parameter.detach().cpu().double().numpy()
