"""Trellis-coded quantization: the state machine, the coding tables and the stream layout.

There are two scalar quantizers. Q0 reconstructs to the even multiples of the step, and Q1 to the
odd multiples and zero. An element's state selects its quantizer, and the parity of its quantization
index selects the next state. The elements of a pass are interleaved into independent sequences,
called lanes. Each lane starts in state 0, so NumPy can advance all the lanes at once.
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
"""The next state, indexed by the current state and the parity of the index. Odd states use Q1."""

LANE = 256
"""The maximum number of elements in a lane."""

# The Viterbi search has no fixed decision boundaries, but the tables need some. These boundaries
# were fitted to the search's results on validation images. They are part of the format.
_FIRST_EDGES = (0.95, 0.28)  # Between the indexes 0 and ±1 of Q0 and of Q1, in steps.
_STRETCH = 1.05
_ESCAPE_BITS = 24


@dataclass(frozen=True)
class Trellis:
    """The settings of trellis-coded quantization. A file stores the first three in hundredths.

    Attributes:
        step: The distance between reconstruction points, from 0.25 to 1. Rounding has a step of 1.
        zero_probability: An element bypasses the trellis and is rounded if its table gives the
            symbol 0 a higher probability than this. From 0 to 1.
        inner_offset: How far the two points at ±step are moved away from 0, as a distance from 0 to
            0.12.
        rate_weight: The squared error that the search accepts to save one bit. Only the encoder
            uses this setting.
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
        """Return the reconstructed offsets from the mean, given integer multiples of the step."""
        moved = (np.abs(multiples) == 1) * np.float32(self.inner_offset)
        return multiples.astype(np.float32) * (np.float32(self.step) + moved)


class SymbolCoder(Protocol):
    """Codes values in either direction.

    An encoder writes the given values and returns them. A decoder uses only the number of the given
    values, and returns that many decoded values.
    """

    def symbols(self, table: Table, symbols: np.ndarray) -> np.ndarray:
        """Code integers under one table."""

    def flags(self, probabilities: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """Code bits, each with its own probability of being 1."""


class IndexTables(NamedTuple):
    """The probabilities of the quantization indexes, derived from one table for rounding.

    Attributes:
        odd: For each quantizer, the probability that the index is odd.
        halves: The coding tables of ⌊index / 2⌋, at position 2 · quantizer + parity.
        bits: For each quantizer, the cost in bits of each index, with index 0 in the middle. The
            outermost entries are the cost of an escape.
    """

    odd: np.ndarray
    halves: list[Table]
    bits: np.ndarray


def _mass_below(table: Table, x: np.ndarray) -> np.ndarray:
    """Return a table's CDF at x, interpolating its logit linearly between the bin edges."""
    below = np.cumsum(np.append(0, table.counts[:-1])) + table.counts[-1] / 2
    logits = portable.log(below / (TOTAL - below))
    place = np.clip(x - table.low + 0.5, 0, len(logits) - 1)
    left = np.minimum(place.astype(int), len(logits) - 2)
    return portable.sigmoid(logits[left] + (place - left) * (logits[left + 1] - logits[left]))


@functools.lru_cache(maxsize=2048)
def index_tables(table: Table, step: float) -> IndexTables:
    """Derive the trellis's tables from a table for rounding, with portable arithmetic."""
    extent = max(-table.low, table.low + len(table.counts) - 2) + 0.5
    reach = 2 * (int(extent / (4 * step)) + 1)  # Makes the lowest index, -reach, even.
    upper = 2.0 * np.arange(reach + 2) + np.array([[1.0], [0.0]])  # Edges above 0, 1, 2, ...
    upper[:, 0] = _FIRST_EDGES
    edges = np.concatenate([-upper[:, -2::-1], upper], axis=1) * (step * _STRETCH)
    # The probabilities of the indexes from -reach to reach + 1.
    masses = np.maximum(np.diff(_mass_below(table, edges)), 0) + 1 / TOTAL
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
    """Return the number of lanes. Element i belongs to lane i modulo this number."""
    return max(divide_up(elements, LANE), 1)


def to_multiples(indexes: np.ndarray, quantizers: np.ndarray | int) -> np.ndarray:
    """Return the reconstruction point of each index, as a multiple of the step."""
    return 2 * indexes - quantizers * np.sign(indexes)


def code(
    coder: SymbolCoder, tables: list[IndexTables], which: np.ndarray, multiples: np.ndarray
) -> np.ndarray:
    """Code the trellis elements of one pass. Element i uses `tables[which[i]]`.

    Only the parities have to be decoded in sequence, because they determine the states. The
    remaining part of each index is coded afterwards, in groups that share a table.
    """
    if not len(which):
        return multiples
    indexes = np.sign(multiples) * (np.abs(multiples) + 1 >> 1)
    parities = indexes & 1
    odd = np.concatenate([each.odd for each in tables])
    rows = 2 * which  # The loop adds each element's quantizer, once its state is known.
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
