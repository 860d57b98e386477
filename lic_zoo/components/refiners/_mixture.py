"""Adapts the factorized prior's coding tables to one image, with a mixture of Gaussians."""

from collections.abc import Callable

import numpy as np

from lic_zoo import portable
from lic_zoo.components.refiners._refit import SIGMAS, Refit
from lic_zoo.interfaces import Table

_MOVES = np.concatenate(
    [np.zeros((1, 5), int), *(s * np.eye(5, dtype=int) for s in (1, -1, 3, -3))]
)
_STRIDES = (8, 8, 4, 4, 2, 2, 1)  # A longer search gains little, and slows down every encoding.


def _mixtures(
    table: Table, symbols: np.ndarray, codes: np.ndarray, exp: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the symbols' weights for each row of `codes`.

    A row has five bytes: two means, two standard deviations, and the first component's weight.
    """
    means = table.low + (len(table.counts) - 2) * codes[:, :2, None] / 255
    sigmas, share = SIGMAS[codes[:, 2:4, None]], (codes[:, 4:] + 0.5) / 256
    distance = (symbols - means) / sigmas
    density = exp(np.maximum(-0.5 * distance * distance, -60)) / sigmas
    return share * density[:, 0] + (1 - share) * density[:, 1]


class GaussianMixture(Refit):
    """Replaces a channel's learned coding table with a truncated mixture of two Gaussians.

        p(k) ∝ π · N(k; μ₁, σ₁) + (1 − π) · N(k; μ₂, σ₂)

    p(k) is the probability of the symbol k, and N is the Gaussian density. The means μ, the
    standard deviations σ and the weight π are fitted to the image's symbols. A table is replaced
    only if that saves bits.

    From "Reducing the Amortization Gap of Entropy Bottleneck in End-to-End Image Compression", by
    Muhammet Balcilar, Bharath Damodaran and Pierre Hellier: <https://arxiv.org/abs/2209.00964>.

    Shapes:
        The file stores five bytes for each table that is replaced.
    """

    kind = "channel"
    size = 5

    def _search(self, table: Table, histogram: np.ndarray) -> bytes:
        """Start from a narrow and a wide Gaussian at the mean, and run coordinate descent."""
        symbols = table.symbols
        mean = np.average(symbols, weights=histogram)
        sigma = np.sqrt(np.average((symbols - mean) ** 2, weights=histogram)) + 0.2
        middle = round(255 * (mean - table.low) / max(len(symbols) - 1, 1))
        code = np.array([middle, middle, *np.searchsorted(SIGMAS, [0.6 * sigma, 1.3 * sigma]), 128])
        # A good fit has no weight far from the symbols that occur, so ignore that range for speed.
        seen, margin = np.flatnonzero(histogram), int(4 * sigma) + 2
        near = slice(max(seen[0] - margin, 0), seen[-1] + margin + 1)
        symbols, histogram = symbols[near], histogram[near]
        for stride in _STRIDES:
            codes = np.clip(code + stride * _MOVES, 0, 255)
            weights = _mixtures(table, symbols, codes, np.exp)
            shares = weights / weights.sum(1, keepdims=True)
            code = codes[np.argmax(np.log(shares + 2.0**-24) @ histogram)]
        return bytes(code.tolist())

    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        return _mixtures(table, table.symbols, np.array([list(code)]), portable.exp)[0]
