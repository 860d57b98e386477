"""A distribution with predicted parameters, as a likelihood and as a family of coding tables."""

import math
import weakref
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from lic_zoo import portable
from lic_zoo._bitstream.table import Table, from_cdf
from lic_zoo._utils.bounds import lower_bound
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import MIN_SCALE, Distribution, Grid

SCALE_TABLES = 64
SCALE_STEP = 0.12305479932808386
"""The step in ln σ from one table to the next: ln(256 / 0.11) / 63."""

MIN_LIKELIHOOD = 1e-9
_MAX_COMBINATIONS = 1024  # With the scales, a table's number then fits 16 bits.
_MAX_REACH = 1 << 12
_CDF_SLACK = 1e-6  # Rounding may make a sound CDF fall by far less than this.


def check_grids(distribution: Distribution) -> tuple[Grid, ...]:
    grids = tuple(distribution.extra)
    sound = all(isinstance(g, Grid) and g.low < g.high and g.steps > 1 for g in grids)
    if not sound or math.prod(grid.steps for grid in grids) > _MAX_COMBINATIONS:
        raise ComponentError(
            f"{type(distribution).__name__}.extra is {grids}. Each must be a rising Grid of at "
            f"least 2 steps, and the product of the steps at most {_MAX_COMBINATIONS}."
        )
    return grids


def grid_step(grid: Grid) -> float:
    return (grid.high - grid.low) / (grid.steps - 1)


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


_built: weakref.WeakKeyDictionary[Distribution, tuple[bytes, dict[int, Table]]]
_built = weakref.WeakKeyDictionary()


class TableFamily:
    """One table for each scale and each point of the grids, built when it is first needed.

    A table's number counts the scale slowest and the last grid fastest.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution
        self.grids = tuple(distribution.extra)
        self.shape = (SCALE_TABLES, *(grid.steps for grid in self.grids))
        weights = distribution.state_dict().values()
        key = b"".join(tensor.cpu().double().numpy().tobytes() for tensor in weights)
        if _built.get(distribution, (None,))[0] != key:
            _built[distribution] = key, {}
        self._tables = _built[distribution][1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def parameters(self, numbers: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the scale and the extra parameters that each table stands for."""
        steps, *others = np.unravel_index(np.array(numbers), self.shape)
        extra = [g.low + place * grid_step(g) for g, place in zip(self.grids, others, strict=True)]
        return MIN_SCALE * portable.exp(steps * SCALE_STEP), extra

    def tables(self, numbers: Iterable[int]) -> list[Table]:
        numbers = list(numbers)
        if missing := [number for number in numbers if number not in self._tables]:
            self._tables.update(zip(missing, self._build(missing), strict=True))
        return [self._tables[number] for number in numbers]

    def _build(self, numbers: list[int]) -> list[Table]:
        scales, extra = self.parameters(numbers)
        reaches = np.ceil(self._distribution.reach(scales, extra)).clip(1, _MAX_REACH).astype(int)
        counts = 2 * reaches + 2
        edges = np.concatenate([np.arange(-reach, reach + 2) - 0.5 for reach in reaches])
        cdf = self._distribution.cdf(
            edges, scales.repeat(counts), [e.repeat(counts) for e in extra]
        )
        rows = np.split(np.asarray(cdf, np.float64), np.cumsum(counts)[:-1])
        if np.shape(cdf) != edges.shape or not all(map(_is_cdf, rows)):
            raise ComponentError(
                f"{type(self._distribution).__name__}.cdf must return one value for each x, rising "
                "from 0 to 1."
            )
        return [from_cdf("scale", -int(r), row) for r, row in zip(reaches, rows, strict=True)]


def _is_cdf(row: np.ndarray) -> bool:
    return bool((np.diff(row, prepend=0, append=1) > -_CDF_SLACK).all())
