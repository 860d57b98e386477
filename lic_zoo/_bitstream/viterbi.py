"""The encoder's Viterbi search for the best path through the trellis."""

import numpy as np

from lic_zoo._bitstream.trellis import (
    NEXT_STATE,
    IndexTables,
    Trellis,
    lane_count,
    to_multiples,
)
from lic_zoo._utils.integers import divide_up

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
    lengths = np.array([each.bits.shape[1] for each in tables])
    all_bits = np.concatenate([each.bits for each in tables], axis=1).astype(np.float32)
    reach = (lengths // 2).astype(np.int32)[which]
    centre = (np.cumsum(lengths) - lengths).astype(np.int32)[which] + reach
    size = np.abs(offsets) / np.float32(settings.step)
    sign = np.where(offsets < 0, np.int32(-1), np.int32(1))
    weight = np.float32(settings.rate_weight / settings.step**2)
    multiples = np.empty((4, len(offsets)), np.int32)
    bits, costs = np.empty((2, 4, len(offsets)), np.float32)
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


def _best_branches(costs: np.ndarray) -> np.ndarray:
    """Return the branch that each element takes on the cheapest path of its lane."""
    count = costs.shape[1]
    lanes = lane_count(count)
    steps = divide_up(count, lanes)
    padded = np.zeros((4, steps * lanes), np.float32)
    padded[:, :count] = costs
    # The shape is (steps, entry, state, lanes). The loop turns each cost into a running total.
    paths = padded.reshape(4, steps, lanes).transpose(1, 0, 2).take(_BRANCHES, 1)
    totals = np.full((len(NEXT_STATE), lanes), np.inf, np.float32)
    totals[0] = 0
    for entries in paths:
        entries += totals.take(_SOURCES, 0)
        np.minimum(entries[0], entries[1], out=totals)
    second_wins = (paths[:, 1] < paths[:, 0]).reshape(steps, -1)
    # Trace the paths backwards. A place is the flat index state · lanes + lane. Adding
    # `totals.size` to a place selects the state's second entry instead of its first.
    each_lane = np.arange(lanes)
    earlier = (_SOURCES[:, :, None] * lanes + each_lane).ravel()
    places = totals.argmin(0) * lanes + each_lane
    taken = np.empty((steps, lanes), int)
    for step in reversed(range(steps)):
        taken[step] = entries = places + totals.size * second_wins[step].take(places)
        places = earlier.take(entries)
    return _BRANCHES.take(taken.ravel()[:count] // lanes)


def search(
    offsets: np.ndarray, tables: list[IndexTables], which: np.ndarray, settings: Trellis
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of the step that minimise error² + weight · bits, and their bits."""
    if not len(offsets):
        return np.empty(0, np.int32), np.empty(0, np.float32)
    multiples, bits, costs = _candidates(offsets.astype(np.float32), tables, which, settings)
    chosen = _best_branches(costs), np.arange(len(offsets))
    return multiples[chosen], bits[chosen]
