"""One integer coding table."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

import constriction
import numpy as np

from lic_zoo.errors import ComponentError

PRECISION = 24
TOTAL = 1 << PRECISION


def to_counts(weights: np.ndarray) -> np.ndarray:
    """Return positive integers in the given proportions that sum to `TOTAL`.

    A running sum has one possible order of additions, unlike `sum`, so equal weights give equal
    integers on every machine.
    """
    running = np.cumsum(weights, dtype=np.float64)
    edges = np.floor(running / running[-1] * (TOTAL - len(weights))).astype(np.int64)
    return np.diff(edges, prepend=0) + 1


@dataclass(frozen=True, eq=False)
class Table:
    """How often each symbol is expected. Refiners make new tables with `refit`.

    Attributes:
        kind: `channel` for a channel of a factorised prior, `scale` for one step of the scales.
        low: The lowest symbol.
        counts: Positive integers that sum to 2²⁴: one for each symbol from `low` upwards, and a
            last one for the escape, which stands for every other symbol.
    """

    kind: Literal["channel", "scale"]
    low: int
    counts: np.ndarray

    @property
    def symbols(self) -> np.ndarray:
        """The symbols that have a count of their own."""
        return np.arange(self.low, self.low + len(self.counts) - 1)

    def refit(self, weights: np.ndarray) -> "Table":
        """Return a table for the same symbols and escape, in the proportions of `weights`."""
        usable = np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0
        if weights.shape != self.counts.shape or not usable:
            raise ComponentError(
                f"Table.refit needs {len(self.counts)} finite weights, none negative and not all "
                f"zero, but got the shape {weights.shape} from {weights.min()} to {weights.max()}."
            )
        return replace(self, counts=to_counts(weights))

    def bits(self, histogram: np.ndarray) -> float:
        """Return the cost of coding a histogram, without the values of its escapes."""
        return float(np.sum(histogram * (PRECISION - np.log2(self.counts))))

    @staticmethod
    def ideal_bits(histogram: np.ndarray) -> float:
        """Return the cost of coding a histogram with itself, which no table can beat."""
        seen = histogram[histogram > 0]
        return float(np.sum(seen * np.log2(seen.sum() / seen)))

    @functools.cached_property
    def coder_model(self) -> Any:
        # constriction gives each symbol one count and scales the weights to fill the rest. These
        # weights fill it exactly, so it codes with our integers and rounds nothing.
        return constriction.stream.model.Categorical(self.counts - 1.0, perfect=False)


def from_cdf(kind: Literal["channel", "scale"], low: int, cdf: np.ndarray) -> Table:
    """Make a table from a CDF at the edges of its symbols. The tails go to the escape."""
    weights = np.maximum(np.append(np.diff(cdf), 1 - cdf[-1] + cdf[0]), 0)
    return Table(kind, low, to_counts(weights))
