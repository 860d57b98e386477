"""Trellis-coded quantization: the coding tables, the stream layout and the encoder's search.

There are two scalar quantizers. Q0 reconstructs to the even multiples of the step, and Q1 to the
odd multiples and zero. An element's state selects its quantizer, and the parity of its quantization
index selects the next state. The elements of a pass are interleaved into independent sequences,
called lanes. Each lane starts in state 0, so NumPy can advance all the lanes at once.
"""

import functools
from collections.abc import Sequence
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

# Both are indexed by the transition, 2 · state + parity.
_DOUBLED_NEXT_STATE = 2 * NEXT_STATE.ravel()
_QUANTIZER = np.arange(NEXT_STATE.size) // 2 % 2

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
    parities = (indexes & 1).astype(np.int32)
    odd = np.concatenate([each.odd for each in tables])
    rows, lanes = 2 * which, lane_count(len(which))
    taken = []  # Each element's transition, 2 · state + parity.
    doubled_states = np.zeros(lanes, int)
    for start in range(0, len(which), lanes):
        own = rows[start : start + lanes]
        if len(own) < lanes:
            doubled_states = doubled_states[: len(own)]
        probabilities = odd[own + _QUANTIZER[doubled_states]]
        taken.append(doubled_states + coder.flags(probabilities, parities[start : start + lanes]))
        doubled_states = _DOUBLED_NEXT_STATE[taken[-1]]
    transitions = np.concatenate(taken)
    rows, parities = rows + _QUANTIZER[transitions], transitions & 1
    keys = (2 * rows + parities).astype(np.min_scalar_type(4 * len(tables)))
    halves = indexes >> 1
    for key, places in group(keys):
        halves[places] = coder.symbols(tables[key // 4].halves[key % 4], halves[places])
    return to_multiples(2 * halves + parities, rows & 1)


MAX_OFFSET = 1 << 19
"""Above this offset, float32 is too coarse to recover the multiple of the step exactly."""

# Two transitions, called entries, lead into each state. Each entry has a source state and a branch,
# which is numbered 2 · quantizer + parity.
_ENTRIES = np.argsort(NEXT_STATE.ravel(), kind="stable").reshape(-1, 2).T
_SOURCES = _ENTRIES // 2
_BRANCHES = 2 * (_SOURCES & 1) + (_ENTRIES & 1)


def _candidates(
    offsets: np.ndarray, tables: list[IndexTables], which: np.ndarray, settings: Trellis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each element's best multiple of the step on each branch, with its bits and its cost.

    Each result has the shape (4, N), for four branches and N elements.
    """
    multiples = np.empty((4, len(offsets)), np.int32)
    bits, costs = np.empty((2, 4, len(offsets)), np.float32)
    if not tables:
        return multiples, bits, costs
    lengths = np.array([each.bits.shape[1] for each in tables])
    all_bits = np.concatenate([each.bits for each in tables], axis=1).astype(np.float32)
    reach = (lengths // 2).astype(np.int32)[which]
    centre = (np.cumsum(lengths) - lengths).astype(np.int32)[which] + reach
    size = np.abs(offsets).astype(np.float32, copy=False) / np.float32(settings.step)
    sign = np.where(offsets < 0, np.int32(-1), np.int32(1))
    weight = np.float32(settings.rate_weight / settings.step**2)
    for quantizer in (0, 1):
        below = ((size + quantizer) / 2).astype(np.int32)
        for parity in (0, 1):
            branch = 2 * quantizer + parity
            index = below + (below + parity & 1)
            multiple = to_multiples(index, quantizer)
            bits[branch] = all_bits[quantizer].take(centre + sign * np.minimum(index, reach))
            costs[branch] = np.square(size - multiple.astype(np.float32)) + weight * bits[branch]
            multiples[branch] = sign * multiple
        even = 2 * quantizer  # The index 0 is also even, and may be nearer or much cheaper.
        zero_bits = all_bits[quantizer].take(centre)
        zero_cost = np.square(size) + weight * zero_bits
        better = zero_cost < costs[even]
        for values, at_zero in ((multiples, 0), (bits, zero_bits), (costs, zero_cost)):
            np.copyto(values[even], at_zero, where=better)
    return multiples, bits, costs


def _best_branches(costs: list[np.ndarray]) -> list[np.ndarray]:
    """Return the branch that each element takes on the cheapest path of its lane.

    `costs` has an array (4, N) for each image. The lanes of all the images advance together.
    """
    counts = [(own.shape[1], lane_count(own.shape[1])) for own in costs]
    steps = max(divide_up(*pair) for pair in counts)
    edges = np.cumsum([0, *(lanes for _, lanes in counts)])
    lanes = int(edges[-1])
    padded = np.zeros((4, steps, lanes), np.float32)
    for own, (count, width), first in zip(costs, counts, edges, strict=False):
        rows, rest = divmod(count, width)
        padded[:, :rows, first : first + width] = own[:, : count - rest].reshape(4, rows, width)
        padded[:, rows : rows + 1, first : first + rest] = own[:, None, count - rest :]
    # The shape is (steps, entry, state, lanes). The loop turns each cost into a running total.
    paths = padded.transpose(1, 0, 2).take(_BRANCHES, 1)
    totals = np.full((len(NEXT_STATE), lanes), np.inf, np.float32)
    totals[0] = 0
    for entries in paths:
        entries += totals.take(_SOURCES, 0)
        np.minimum(entries[0], entries[1], out=totals)
    second_wins = (paths[:, 1] < paths[:, 0]).reshape(steps, totals.size)
    # Trace the paths backwards. A place is the flat index state · lanes + lane. Adding
    # `totals.size` to a place selects the state's second entry instead of its first.
    each_lane = np.arange(lanes)
    earlier = (_SOURCES[:, :, None] * lanes + each_lane).ravel()
    places = totals.argmin(0) * lanes + each_lane
    taken = np.empty((steps, lanes), int)
    for step in reversed(range(steps)):
        taken[step] = entries = places + totals.size * second_wins[step].take(places)
        places = earlier.take(entries)
    parts = np.split(_BRANCHES.take(taken // lanes), edges[1:-1], axis=1)
    return [part.ravel()[:count] for part, (count, _) in zip(parts, counts, strict=True)]


def search(
    problems: Sequence[tuple[np.ndarray, list[IndexTables], np.ndarray]], settings: Trellis
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the multiples of the step that minimise error² + weight · bits, and their bits.

    There is one problem for each image: its offsets, and `tables` and `which` as in `code`.
    """
    candidates = [_candidates(*problem, settings) for problem in problems]
    paths = _best_branches([costs for _, _, costs in candidates])
    chosen = ((branches, np.arange(len(branches))) for branches in paths)
    return [(m[own], bits[own]) for (m, bits, _), own in zip(candidates, chosen, strict=True)]
