"""Coding tables: the integer frequencies with which the range coder codes symbols."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from lic_zoo.errors import ComponentError, UsageError

PRECISION = 24
TOTAL = 1 << PRECISION

MIN_SCALE = 0.11
"""The lowest scale that has a coding table. Smaller scales are raised to it."""

SCALE_TABLES = 64
SCALE_STEP = 0.12305479932808386
"""The step in ln σ from one table to the next: ln(256 / 0.11) / 63."""


@functools.cache
def range_coding() -> Any:
    """Return `constriction.stream`. It is imported on first use, because training needs none."""
    try:
        import constriction
    except ImportError as cause:
        raise UsageError(
            "Encoding and decoding need constriction: pip install constriction. If it has no wheel "
            "for this machine, as on Linux on Arm, install Rust and build it with: "
            "pip install git+https://github.com/bamler-lab/constriction"
        ) from cause
    return constriction.stream


def to_counts(weights: np.ndarray) -> np.ndarray:
    """Return positive integers that are proportional to `weights` and sum to `TOTAL`.

    This uses `cumsum` because it adds in a fixed order, which `sum` does not. The same weights
    therefore give the same integers on every machine.
    """
    running = np.cumsum(weights, dtype=np.float64)
    edges = np.floor(running / running[-1] * (TOTAL - len(weights))).astype(np.int64)
    return np.diff(edges, prepend=0) + 1


@dataclass(frozen=True, eq=False)
class Table:
    """The integer frequencies of a range of symbols. A table refiner changes them with `refit`.

    Attributes:
        kind: `channel` if the table belongs to one channel of a factorized prior, or `scale` if it
            belongs to one of the 64 quantized scales.
        low: The lowest symbol.
        counts: Positive integers that sum to 2²⁴. There is one for each symbol from `low` upwards.
            The last count is for the escape, which stands for all other symbols.
    """

    kind: Literal["channel", "scale"]
    low: int
    counts: np.ndarray

    @property
    def symbols(self) -> np.ndarray:
        """The symbols in the table's range, without the escape."""
        return np.arange(self.low, self.low + len(self.counts) - 1)

    def refit(self, weights: np.ndarray) -> "Table":
        """Return a table for the same symbols, with counts proportional to `weights`.

        `weights` has the shape of `counts`, so its last value is the weight of the escape.
        """
        usable = np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0
        if weights.shape != self.counts.shape or not usable:
            raise ComponentError(
                f"Table.refit needs {len(self.counts)} finite weights, none negative and not all "
                f"zero, but got the shape {weights.shape} from {weights.min()} to {weights.max()}."
            )
        return replace(self, counts=to_counts(weights))

    def bits(self, histogram: np.ndarray) -> float:
        """Return the bits needed to code a histogram, without the raw bits after escapes."""
        return float(np.sum(histogram * (PRECISION - np.log2(self.counts))))

    @staticmethod
    def ideal_bits(histogram: np.ndarray) -> float:
        """Return the entropy of a histogram in bits, which is a lower bound for `bits`."""
        seen = histogram[histogram > 0]
        return float(np.sum(seen * np.log2(seen.sum() / seen)))

    @functools.cached_property
    def coder_model(self) -> Any:
        """The table as an entropy model for constriction's range coder."""
        # constriction gives each symbol a count of 1, and scales the weights to fill the rest of
        # the total. These weights fill the rest exactly, so constriction uses our counts unchanged.
        return range_coding().model.Categorical(self.counts - 1.0, perfect=False)


def from_cdf(kind: Literal["channel", "scale"], low: int, cdf: np.ndarray) -> Table:
    """Build a table from a CDF evaluated at the bin edges. The escape gets both tails."""
    weights = np.maximum(np.append(np.diff(cdf), 1 - cdf[-1] + cdf[0]), 0)
    return Table(kind, low, to_counts(weights))


class Grid(NamedTuple):
    """The values of an extra distribution parameter for which coding tables exist.

    There are `steps` evenly spaced values from `low` to `high`. An untrained model predicts 0 for
    the parameter, so 0 should be one of the values.
    """

    low: float
    high: float
    steps: int


def grid_step(grid: Grid) -> float:
    return (grid.high - grid.low) / (grid.steps - 1)


@dataclass(frozen=True)
class TableSet:
    """The tables of z followed by the tables of y, in the order in which a file numbers them.

    Attributes:
        listed: The tables that table refiners can change.
        side: How many of the listed tables belong to the side latent z.
        grids: The grids of the distribution's extra parameters.
        build: If there are grids, a function that returns tables of y by number. There are then too
            many tables of y to build in advance or to refit, so they are not in `listed`.
    """

    listed: list[Table]
    side: int
    grids: tuple[Grid, ...] = ()
    build: Callable[[Sequence[int]], list[Table]] | None = None

    def get(self, latent: str, numbers: Sequence[int]) -> list[Table]:
        """Return tables of `y` or `z` by number. Each latent numbers its tables from 0."""
        if latent == "y" and self.build is not None:
            return self.build(numbers)
        first = self.side if latent == "y" else 0
        return [self.listed[first + number] for number in numbers]
