"""A distribution with predicted parameters, as a likelihood."""

import math
from collections.abc import Sequence

from torch import Tensor

from lic_zoo._bitstream.table_choice import grid_step
from lic_zoo._utils.bounds import lower_bound
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import MIN_SCALE, Distribution, Grid

MIN_LIKELIHOOD = 1e-9
_MAX_COMBINATIONS = 1024  # With the scales, a table's number then fits 16 bits.


def check_grids(distribution: Distribution) -> tuple[Grid, ...]:
    grids = tuple(distribution.extra)
    sound = all(isinstance(g, Grid) and g.low < g.high and g.steps > 1 for g in grids)
    if not sound or math.prod(grid.steps for grid in grids) > _MAX_COMBINATIONS:
        raise ComponentError(
            f"{type(distribution).__name__}.extra is {grids}. Each must be a rising Grid of at "
            f"least 2 steps, and the product of the steps at most {_MAX_COMBINATIONS}."
        )
    return grids


def snapped(values: Tensor, grid: Grid) -> Tensor:
    """Return the nearest values that have tables, with a straight-through gradient."""
    place = (values.detach() - grid.low) / grid_step(grid)
    return values + (place.round() - place) * grid_step(grid)


def likelihood(
    distribution: Distribution, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]
) -> Tensor:
    """Return the mass of the unit bin around each offset from the mean."""
    mass = distribution.likelihood(offsets, lower_bound(scale, MIN_SCALE), extra)
    return lower_bound(mass, MIN_LIKELIHOOD)
