"""Adapts the conditional distribution's coding tables to one image, with one parameter each."""

import functools

import numpy as np

from lic_zoo import portable
from lic_zoo.components.refiners._refit import SIGMAS, Refit
from lic_zoo.interfaces import Table

_FACTORS = portable.exp((np.arange(256) - 128) / 32)


@functools.cache
def _log_sums() -> np.ndarray:
    """Return ln Σₖ exp(−k² / 2σ²) for each of `SIGMAS`. For σ ≥ 1, the sum equals the integral."""
    narrow = np.exp(-0.5 * (np.arange(-8, 9)[:, None] / SIGMAS) ** 2).sum(0)
    return np.log(np.where(SIGMAS < 1, narrow, SIGMAS * np.sqrt(2 * np.pi)))


class ZeroMeanGaussian(Refit):
    """Replaces the coding table for one scale with the best-fitting zero-mean Gaussian.

        p(k) ∝ exp(−k² / 2σ²)

    p(k) is the probability of the symbol k, within the range of the table. σ is fitted to the
    image's symbols that use this table. A table is replaced only if that saves bits.

    From "Reducing the Amortization Gap of Entropy Bottleneck in End-to-End Image Compression", by
    Muhammet Balcilar, Bharath Damodaran and Pierre Hellier: <https://arxiv.org/abs/2209.00964>.

    Shapes:
        The file stores one byte for each table that is replaced.
    """

    kind = "scale"
    size = 1

    def _search(self, table: Table, histogram: np.ndarray) -> bytes:
        variance = np.average(table.symbols**2, weights=histogram)
        return bytes([int(np.argmin(variance / (2 * SIGMAS**2) + _log_sums()))])

    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        distance = table.symbols / SIGMAS[code[0]]
        return portable.exp(-0.5 * distance * distance)


class CenterBin(Refit):
    """Corrects the probability of the symbol 0 in the coding table for one scale.

        q(0) ∝ f · p(0),  q(k) ∝ p(k) for k ≠ 0

    p and q are the probabilities of the symbol k before and after the correction. The factor f is
    fitted to the image's symbols that use this table. A table is corrected only if that saves bits.

    From "Reducing the Amortization Gap of Entropy Bottleneck in End-to-End Image Compression", by
    Muhammet Balcilar, Bharath Damodaran and Pierre Hellier: <https://arxiv.org/abs/2209.00964>.

    Shapes:
        The file stores one byte for each table that is corrected.
    """

    kind = "scale"
    size = 1

    def _search(self, table: Table, histogram: np.ndarray) -> bytes:
        def odds(counts: np.ndarray) -> float:
            return (counts[-table.low] + 0.1) / (counts.sum() - counts[-table.low] + 0.1)

        return bytes(
            [int(np.argmin(np.abs(np.log(odds(histogram) / odds(table.counts) / _FACTORS))))]
        )

    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        return table.counts[:-1] * np.where(table.symbols == 0, _FACTORS[code[0]], 1)
