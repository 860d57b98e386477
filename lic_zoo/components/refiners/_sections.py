"""The refiners that add a section to the file: three for the tables, and one for the image."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lic_zoo import portable
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import DctLayer, ImageRefiner, Table, TableRefiner

_SIGMAS = 0.1 * portable.exp(np.arange(256) / 32)
"""The standard deviation that each value of a byte stands for."""

_FACTORS = portable.exp((np.arange(256) - 128) / 32)


class _Refit(TableRefiner):
    """Replaces coding tables with distributions that a few bytes describe, where that saves bits.

    The section holds one flag bit for each table of the right kind, followed by the bytes of each
    flagged table.

    Attributes:
        kind: The `Table.kind` that the refiner applies to.
        size: The number of bytes that describe one table.
    """

    kind: str
    size: int

    @abstractmethod
    def _search(self, table: Table, histogram: np.ndarray) -> bytes:
        """Return the bytes that best fit a histogram of `table.symbols`.

        Only the encoder calls this, so the result may differ between machines.
        """

    @abstractmethod
    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        """Return a weight for each of `table.symbols`, bit-identically on every machine."""

    def _refitted(self, table: Table, code: bytes) -> Table:
        weights = self._weights(table, code)
        shares = weights / np.cumsum(weights)[-1]
        return table.refit(np.append(shares * int(table.counts[:-1].sum()), table.counts[-1]))

    def _code(self, table: Table, histogram: np.ndarray) -> bytes:
        """Return the bytes for one table, or `b""` to leave the table unchanged."""
        to_beat = table.bits(histogram) - 8 * self.size
        if not histogram[:-1].any() or table.ideal_bits(histogram) >= to_beat:
            return b""
        code = self._search(table, histogram[:-1])
        return code if self._refitted(table, code).bits(histogram) < to_beat else b""

    def fit(self, tables: Sequence[Table], histograms: Sequence[np.ndarray]) -> bytes:
        codes = [
            self._code(t, h) for t, h in zip(tables, histograms, strict=True) if t.kind == self.kind
        ]
        flags = np.array([bool(code) for code in codes], bool)
        return np.packbits(flags, bitorder="little").tobytes() + b"".join(codes)

    def apply(self, tables: Sequence[Table], section: bytes) -> list[Table]:
        places = [place for place, table in enumerate(tables) if table.kind == self.kind]
        start = math.ceil(len(places) / 8)
        flags = np.unpackbits(np.frombuffer(section[:start], np.uint8), bitorder="little")
        flagged = [place for place, flag in zip(places, flags, strict=False) if flag]
        expected = start + self.size * len(flagged)
        if len(section) != expected:
            fault = "too long" if len(section) > expected else "cut short"
            raise FormatError(f"The data is damaged: a refiner's section is {fault}.")
        result = list(tables)
        for place, first in zip(flagged, range(start, expected, self.size), strict=True):
            result[place] = self._refitted(tables[place], section[first : first + self.size])
        return result


@functools.cache
def _log_sums() -> np.ndarray:
    """Return ln Σₖ exp(−k² / 2σ²) for each of `_SIGMAS`. For σ ≥ 1, the sum equals the integral."""
    narrow = np.exp(-0.5 * (np.arange(-8, 9)[:, None] / _SIGMAS) ** 2).sum(0)
    return np.log(np.where(_SIGMAS < 1, narrow, _SIGMAS * np.sqrt(2 * np.pi)))


class ZeroMeanGaussian(_Refit):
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
        return bytes([int(np.argmin(variance / (2 * _SIGMAS**2) + _log_sums()))])

    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        distance = table.symbols / _SIGMAS[code[0]]
        return portable.exp(-0.5 * distance * distance)


class CenterBin(_Refit):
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
    sigmas, share = _SIGMAS[codes[:, 2:4, None]], (codes[:, 4:] + 0.5) / 256
    distance = (symbols - means) / sigmas
    density = exp(np.maximum(-0.5 * distance * distance, -60)) / sigmas
    return share * density[:, 0] + (1 - share) * density[:, 1]


class GaussianMixture(_Refit):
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
        code = np.array(
            [middle, middle, *np.searchsorted(_SIGMAS, [0.6 * sigma, 1.3 * sigma]), 128]
        )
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


class EnhancementLayer(ImageRefiner):
    """Codes the difference between the original and the decoded image with an 8×8 DCT.

        Δ = √(6 C / (λ ln 2))

    Δ is the quantization step of the DCT coefficients, on the scale from 0 to 255, and C is the
    image's channel count. At high bit rates, this step minimizes bpp + λ · MSE. With this layer,
    the quality is no longer limited by what the model's transform can represent. A block is coded
    only if that lowers bpp + λ · MSE, so a photograph at a low quality gets no extra bytes.

    Shapes:
        The original, the decoded and the corrected image are all (H, W, C).
    """

    def fit(self, original: np.ndarray, decoded: np.ndarray, lmbda: float) -> bytes:
        bit_cost = original.shape[2] / lmbda
        return DctLayer.encode(original, decoded, math.sqrt(6 * bit_cost / math.log(2)), bit_cost)

    def apply(self, decoded: np.ndarray, section: bytes) -> np.ndarray:
        return DctLayer.apply(decoded, section)
