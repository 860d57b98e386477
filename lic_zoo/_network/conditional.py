"""The likelihood of y under the recipe's `Distribution`, given the predicted parameters."""

import math
from collections.abc import Sequence

from torch import Tensor

from lic_zoo._bitstream.table_choice import grid_step
from lic_zoo._utils.bounds import lower_bound
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import MIN_SCALE, Distribution, Grid

MIN_LIKELIHOOD = 1e-9
_MAX_COMBINATIONS = 1024  # Times the 64 scales, so that a table's index fits in 16 bits.


def check_grids(distribution: Distribution) -> tuple[Grid, ...]:
    """Return the grids of a distribution's extra parameters, or raise if they are not valid."""
    grids = tuple(distribution.extra)
    valid = all(isinstance(g, Grid) and g.low < g.high and g.steps > 1 for g in grids)
    if not valid or math.prod(grid.steps for grid in grids) > _MAX_COMBINATIONS:
        raise ComponentError(
            f"{type(distribution).__name__}.extra is {grids}. Each entry must be a Grid with "
            "low < high and at least 2 steps, and the product of the steps must be at most "
            f"{_MAX_COMBINATIONS}."
        )
    return grids


def snap_to_grid(values: Tensor, grid: Grid) -> Tensor:
    """Round to the nearest values of the grid, with a straight-through gradient."""
    place = (values.detach() - grid.low) / grid_step(grid)
    return values + (place.round() - place) * grid_step(grid)


def likelihood(
    distribution: Distribution, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]
) -> Tensor:
    """Return the probability of the interval t ± ½ for each offset t from the mean.

    The scale and the result are both bounded from below, as in CompressAI.
    """
    mass = distribution.likelihood(offsets, lower_bound(scale, MIN_SCALE), extra)
    return lower_bound(mass, MIN_LIKELIHOOD)
