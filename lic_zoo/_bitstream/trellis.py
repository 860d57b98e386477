"""Trellis-coded quantization: its states, its tables and its place in the stream.

There are two scalar quantizers. Q0 has the even multiples of the step, and Q1 has the odd multiples
and zero. An element's state selects the quantizer, and the parity of its index selects the next
state. The elements of a pass are dealt into lanes that each start in state 0, so that NumPy can
advance all the lanes at once.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lic_zoo import portable
from lic_zoo._bitstream.stream import group
from lic_zoo._bitstream.table import PRECISION, TOTAL, Table, to_counts
from lic_zoo._utils.integers import divide_up
from lic_zoo.errors import ComponentError

NEXT_STATE = np.array([(0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5)])
"""The next state, by state and by the parity of the index. Odd states use Q1."""

LANE = 256
"""The most elements in a lane."""

# The search has no fixed decision boundaries, so the tables assume ones that were fitted to its
# results on validation images. They are part of the format.
_FIRST_EDGES = (0.95, 0.28)  # Between the indexes 0 and ±1 of Q0 and of Q1, in steps.
_STRETCH = 1.05
_ESCAPE_BITS = 24


@dataclass(frozen=True)
class Trellis:
    """The settings of trellis-coded quantization. A file stores the first three in hundredths.

    Attributes:
        step: The distance between reconstruction points, where rounding has 1. From 0.25 to 1.
        zero_probability: An element is rounded as usual if its table gives the symbol 0 a higher
            probability than this. From 0 to 1.
        inner_offset: How far the two points at ±step are moved away from 0. From 0 to 0.12.
        rate_weight: The squared error that one bit is worth. Only the encoder uses it.
    """

    step: float
    zero_probability: float
    inner_offset: float = 0.0
    rate_weight: float = 0.0

    def __post_init__(self) -> None:
        limits = {"step": (0.25, 1), "zero_probability": (0, 1), "inner_offset": (0, 0.12)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if not low <= value <= high or round(value * 100) / 100 != value:
                raise ComponentError(
                    f"The trellis's {name} is {value}. It must be from {low} to {high}, with at "
                    "most two decimals."
                )

    def takes(self, table: Table) -> bool:
        """Return True if the elements with this table go through the trellis."""
        return 100 * int(table.counts[-table.low]) <= round(100 * self.zero_probability) * TOTAL

    def offsets(self, multiples: np.ndarray) -> np.ndarray:
        """Return the reconstruction points for some multiples of the step."""
        moved = (np.abs(multiples) == 1) * np.float32(self.inner_offset)
        return multiples.astype(np.float32) * (np.float32(self.step) + moved)


class SymbolCoder(Protocol):
    """The encoder returns the values that it is given. The decoder returns as many decoded ones."""

    def symbols(self, table: Table, symbols: np.ndarray) -> np.ndarray:
        """Code integers under one table."""

    def flags(self, probabilities: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """Code bits, each with its own probability of being 1."""


class IndexTables(NamedTuple):
    """The probabilities of the indexes of both quantizers, for the elements of one table.

    Attributes:
        odd: The probability of an odd index, by quantizer.
        halves: The table of the index halved and rounded down, by 2 · quantizer + parity.
        bits: The cost of each index from -reach to reach, by quantizer. The ends are escapes.
    """

    odd: np.ndarray
    halves: list[Table]
    bits: np.ndarray


def _mass_below(table: Table, x: np.ndarray) -> np.ndarray:
    """Return a table's CDF between its own edges, by interpolating the logit linearly."""
    below = np.cumsum(np.append(0, table.counts[:-1])) + table.counts[-1] / 2
    logits = portable.log(below / (TOTAL - below))
    place = np.clip(x - table.low + 0.5, 0, len(logits) - 1)
    left = np.minimum(place.astype(int), len(logits) - 2)
    return portable.sigmoid(logits[left] + (place - left) * (logits[left + 1] - logits[left]))


@functools.lru_cache(maxsize=2048)
def index_tables(table: Table, step: float) -> IndexTables:
    """Derive the trellis's tables from a table for rounding, with portable arithmetic."""
    extent = max(-table.low, table.low + len(table.counts) - 2) + 0.5
    reach = 2 * (int(extent / (4 * step)) + 1)  # Even, so that the lowest index is.
    upper = 2.0 * np.arange(reach + 2) + np.array([[1.0], [0.0]])  # Edges above 0, 1, 2, ...
    upper[:, 0] = _FIRST_EDGES
    edges = np.concatenate([-upper[:, -2::-1], upper], axis=1) * (step * _STRETCH)
    masses = (
        np.maximum(np.diff(_mass_below(table, edges)), 0) + 1 / TOTAL
    )  # Of -reach to reach + 1.
    odd = np.empty(2)
    halves = []
    bits = np.full((2, 2 * reach + 5), float(_ESCAPE_BITS + PRECISION))
    for quantizer, mass in enumerate(masses):
        by_parity = mass[0::2], mass[1::2]
        shares = to_counts(np.array([np.cumsum(part)[-1] for part in by_parity]))
        odd[quantizer] = shares[1] / TOTAL
        for parity, part in enumerate(by_parity):
            counts = to_counts(np.append(part, 1 / TOTAL))
            halves.append(Table(table.kind, -reach // 2, counts))
            costs = 2 * PRECISION - np.log2(counts[:-1] * float(shares[parity]))
            bits[quantizer, 2 + parity : 2 * reach + 4 : 2] = costs
    return IndexTables(odd, halves, bits)


def lane_count(elements: int) -> int:
    """Element i is in lane i modulo this number."""
    return max(divide_up(elements, LANE), 1)


def to_multiples(indexes: np.ndarray, quantizers: np.ndarray | int) -> np.ndarray:
    """Return the reconstruction point of each index, in steps."""
    return 2 * indexes - quantizers * np.sign(indexes)


def code(
    coder: SymbolCoder, tables: list[IndexTables], which: np.ndarray, multiples: np.ndarray
) -> np.ndarray:
    """Code the elements of one pass. Element i has the tables `tables[which[i]]`.

    Only the parities have to be decoded in sequence, since they determine the states. The rest of
    each index follows in groups that share a table.
    """
    if not len(which):
        return multiples
    indexes = np.sign(multiples) * (np.abs(multiples) + 1 >> 1)
    parities = indexes & 1
    odd = np.concatenate([each.odd for each in tables])
    rows = 2 * which  # The quantizer is added to each, once its state is known.
    lanes = lane_count(len(which))
    states = np.zeros(lanes, int)
    for start in range(0, len(which), lanes):
        span = slice(start, start + lanes)
        states = states[: len(which) - start]
        rows[span] += states & 1
        parities[span] = coded = coder.flags(odd[rows[span]], parities[span])
        states = NEXT_STATE[states, coded]
    keys = (2 * rows + parities).astype(np.min_scalar_type(4 * len(tables)))
    halves = indexes >> 1
    for key, places in group(keys):
        halves[places] = coder.symbols(tables[key // 4].halves[key % 4], halves[places])
    return to_multiples(2 * halves + parities, rows & 1)
