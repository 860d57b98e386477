"""Chooses each element's coding table from its scale and any extra parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.guard import Decisions

MIN_SCALE = 0.11
"""The lowest scale that has a coding table. Smaller scales are raised to it."""

SCALE_TABLES = 64
SCALE_STEP = 0.12305479932808386
"""The step in ln σ from one table to the next: ln(256 / 0.11) / 63."""

# In a flat image, thousands of elements share one scale. If that scale lies on a threshold between
# two tables, shifting the thresholds costs far fewer bits than guarding all of those elements.
SHIFTS = 4
_SHIFT_STEP = 1 / 32
_ALLOWED_EXCESS = 16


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


class Axis(NamedTuple):
    """One distribution parameter of some elements, measured in table indexes.

    Attributes:
        places: Each element's fractional table index.
        tables: The number of tables along this parameter.
        step: The difference in the parameter between neighbouring tables.
    """

    places: np.ndarray
    tables: int
    step: float

    def decide(self, shift: int) -> Decisions:
        """Choose each element's nearest table, with the thresholds moved by `shift` / 32 steps."""
        place = self.places - shift * _SHIFT_STEP
        below = np.floor(place)
        np.clip(below, 0, self.tables - 2, out=below)
        place -= below
        place -= 0.5  # The signed distance from the threshold between `below` and the next table.
        lower, upper = below.astype(np.uint16), place > 0
        margin = np.multiply(np.abs(place, out=place), self.step, out=place)
        return Decisions(lower + upper, lower + ~upper, margin)

    def best_shift(self, drift: float) -> tuple[int, Decisions]:
        """Return a shift that leaves few elements within `drift` of a threshold, and its decisions.

        The result is the first shift for which the number of such elements is at most twice the
        number expected by chance, plus `_ALLOWED_EXCESS`. If no shift meets that bound, the result
        is the shift with the fewest such elements.
        """
        by_chance = len(self.places) * 2 * drift / self.step
        tried = []
        for shift in range(SHIFTS):
            decisions = self.decide(shift)
            doubtful = np.count_nonzero(decisions.margin < drift)
            tried.append((doubtful, shift, decisions))
            if doubtful <= 2 * by_chance + _ALLOWED_EXCESS:
                break
        return min(tried)[1:]


def axes(scale: np.ndarray, extra: Sequence[np.ndarray], grids: Sequence[Grid]) -> list[Axis]:
    """Return the axis of ln σ, followed by an axis for each extra parameter."""
    places = np.maximum(scale, MIN_SCALE)
    places /= MIN_SCALE
    np.log(places, out=places)
    places /= SCALE_STEP
    found = [Axis(places, SCALE_TABLES, SCALE_STEP)]
    for values, grid in zip(extra, grids, strict=True):
        found.append(Axis((values - grid.low) / grid_step(grid), grid.steps, grid_step(grid)))
    return found
