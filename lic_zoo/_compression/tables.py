"""A model's coding tables, and the choice of one for each element."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.table import Table
from lic_zoo._network.conditional import SCALE_STEP, SCALE_TABLES, TableFamily, grid_step
from lic_zoo._network.walk import EntropyModel
from lic_zoo.interfaces import MIN_SCALE, Grid

# In a flat picture thousands of elements share one scale. If that lies on a threshold, moving
# the thresholds a little costs far less than guarding every one of them.
SHIFTS = 4
_SHIFT_STEP = 1 / 32
_DOUBTFUL_BY_LUCK = 16  # A shift is calm enough with twice the expected count, and this many more.


@dataclass(frozen=True)
class CodingTables:
    """The tables of z and then those of y, in the order in which a file numbers them.

    Attributes:
        listed: The tables that refiners see.
        side: How many of them are z's.
        family: In place of y's, the tables of a distribution with extra parameters. They are too
            many to build at once, or to refit.
    """

    listed: list[Table]
    side: int
    family: TableFamily | None

    @classmethod
    def of(cls, model: EntropyModel) -> "CodingTables":
        side = list(model.prior("z").tables()) if "z" in model.priors else []
        if "y" in model.priors:
            return cls([*side, *model.prior("y").tables()], len(side), None)
        family = TableFamily(model.distribution)
        if family.grids:
            return cls(side, len(side), family)
        return cls([*side, *family.tables(range(len(family)))], len(side), None)

    @property
    def grids(self) -> tuple[Grid, ...]:
        return self.family.grids if self.family else ()

    def first(self, latent: str) -> int:
        """Return the number of a latent's first table."""
        return self.side if latent == "y" else 0

    def get(self, numbers: Sequence[int]) -> list[Table]:
        """Return some tables of one latent."""
        if self.family and numbers and numbers[0] >= self.side:
            return self.family.tables(number - self.side for number in numbers)
        return [self.listed[number] for number in numbers]

    def refitted(self, listed: list[Table]) -> "CodingTables":
        return replace(self, listed=listed)


class Axis(NamedTuple):
    """Where each element lies among some `tables` that are `step` apart, in steps."""

    places: np.ndarray
    tables: int
    step: float

    def decide(self, shift: int) -> Decisions:
        """Choose the nearest table, with the thresholds moved by `shift`."""
        place = self.places - shift * _SHIFT_STEP
        below = np.clip(np.floor(place), 0, self.tables - 2)
        beyond = place - below - 0.5
        lower = below.astype(np.uint16)
        upper = beyond > 0
        return Decisions(lower + upper, lower + ~upper, np.abs(beyond) * self.step)

    def calmest(self, drift: float) -> tuple[int, Decisions]:
        """Return a shift under which few elements are doubtful, and its decisions."""
        by_chance = len(self.places) * 2 * drift / self.step
        tried = []
        for shift in range(SHIFTS):
            decisions = self.decide(shift)
            doubtful = np.count_nonzero(decisions.margin < drift)
            tried.append((doubtful, shift, decisions))
            if doubtful <= 2 * by_chance + _DOUBTFUL_BY_LUCK:
                break
        return min(tried)[1:]


def axes(scale: np.ndarray, extra: Sequence[np.ndarray], grids: Sequence[Grid]) -> list[Axis]:
    """Return the axis of ln σ, and then one for each extra parameter."""
    places = np.log(np.maximum(scale, MIN_SCALE) / MIN_SCALE) / SCALE_STEP
    found = [Axis(places, SCALE_TABLES, SCALE_STEP)]
    for values, grid in zip(extra, grids, strict=True):
        found.append(Axis((values - grid.low) / grid_step(grid), grid.steps, grid_step(grid)))
    return found
