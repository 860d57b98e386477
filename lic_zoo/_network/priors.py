"""The factorised prior, as a differentiable likelihood and as integer coding tables."""

import functools
import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo import portable
from lic_zoo._bitstream.table import Table, from_cdf
from lic_zoo._network.conditional import MIN_LIKELIHOOD
from lic_zoo._utils.bounds import lower_bound

_CHANNEL_TAIL = 2.0**-20
_CHANNEL_REACHES = (32, 256, 2048)


class FactorizedPrior(nn.Module):
    """One learned distribution for each channel (Ballé et al., 2018).

    The CDF is the sigmoid of a small monotone network. CompressAI has the same function, but it
    is slow to import, renames its keys between releases, and builds tables that differ between
    machines. As there, `quantiles` follows the auxiliary loss, and its middle is the median that
    symbols are counted from. The tables take their range from the CDF itself.
    """

    def __init__(self, channels: int, spread: float = 10.0) -> None:
        super().__init__()
        sizes = list(pairwise((1, 3, 3, 3, 3, 1)))
        gain = spread ** (-1 / len(sizes))
        self.matrices = nn.ParameterList(
            torch.full((channels, b, a), math.log(math.expm1(gain / b))) for a, b in sizes
        )
        self.biases = nn.ParameterList(torch.rand(channels, b, 1) - 0.5 for _, b in sizes)
        self.factors = nn.ParameterList(torch.zeros(channels, b, 1) for _, b in sizes[:-1])
        self.quantiles = nn.Parameter(torch.tensor([-spread, 0.0, spread]).repeat(channels, 1, 1))
        self._cached: tuple[bytes, tuple[Table, ...]] = (b"", ())

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_cached": (b"", ())}  # Tables in use cannot be copied.

    @property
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
        """Return the mass of the unit bin around each offset from the median."""
        values = (offsets + self.median).transpose(0, 1)
        rows = values.flatten(1)[:, None]
        lower, upper = self._logits(rows - 0.5), self._logits(rows + 0.5)
        side = torch.where(lower + upper > 0, -1.0, 1.0)  # Sigmoids are exact below zero.
        mass = (torch.sigmoid(side * upper) - torch.sigmoid(side * lower)).abs()
        return lower_bound(mass, MIN_LIKELIHOOD).view(values.shape).transpose(0, 1)

    def aux_loss(self) -> Tensor:
        tail = math.log(2 / MIN_LIKELIHOOD - 1)
        target = (torch.arange(3, device=self.quantiles.device) - 1) * tail
        return (self._logits(self.quantiles, learn=False) - target).abs().sum()

    def tables(self) -> tuple[Table, ...]:
        """Return one table for each channel, rebuilt whenever the weights have changed."""
        key = b"".join(_exact(parameter).tobytes() for parameter in self.parameters())
        if key != self._cached[0]:
            self._cached = key, self._build_tables()
        return self._cached[1]

    def _build_tables(self) -> tuple[Table, ...]:
        tables: dict[int, Table] = {}
        left = np.arange(len(self.quantiles))
        for reach in _CHANNEL_REACHES:
            for channel, cdf in zip(left, self._portable_cdf(left, reach), strict=True):
                if cdf[0] + 1 - cdf[-1] < _CHANNEL_TAIL or reach == _CHANNEL_REACHES[-1]:
                    first = min(max(np.count_nonzero(cdf < _CHANNEL_TAIL) - 1, 0), reach)
                    last = max(np.count_nonzero(cdf < 1 - _CHANNEL_TAIL), reach + 1)
                    tables[channel] = from_cdf("channel", first - reach, cdf[first : last + 1])
            left = left[[channel not in tables for channel in left]]
        return tuple(tables[channel] for channel in sorted(tables))

    def _portable_cdf(self, channels: np.ndarray, reach: int) -> np.ndarray:
        t = _exact(self.quantiles)[channels, :, 1:2] + (np.arange(-reach, reach + 2) - 0.5)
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
