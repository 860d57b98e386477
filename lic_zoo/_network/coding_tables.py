"""Builds the range coder's integer probability tables from a model's priors and distribution."""

import math
import weakref
from collections.abc import Iterable, Sequence

import numpy as np
from torch import nn

from lic_zoo import portable
from lic_zoo._bitstream.table import SCALE_STEP, SCALE_TABLES, Table, TableSet, from_cdf, grid_step
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import MIN_SCALE, Distribution, Prior

_MAX_REACH = 1 << 12
_CDF_SLACK = 1e-6  # A valid CDF may decrease through rounding errors, but by far less than this.
_CHANNEL_TAIL = 2.0**-20
_CHANNEL_REACHES = (32, 256, 2048)

_caches: weakref.WeakKeyDictionary[nn.Module, tuple[bytes, dict[int, Table]]]
_caches = weakref.WeakKeyDictionary()


def _table_cache(module: nn.Module) -> dict[int, Table]:
    """Return the tables already built for a module. The cache is emptied if its weights change."""
    key = b"".join(t.cpu().double().numpy().tobytes() for t in module.state_dict().values())
    if _caches.get(module, (None,))[0] != key:
        _caches[module] = key, {}
    return _caches[module][1]


def coding_tables(model: EntropyModel) -> TableSet:
    """Return all the tables of a model: first those of z, and then those of y.

    If the distribution has extra parameters, there are too many tables for y to build in advance,
    so each is built when it is first used.
    """
    side = prior_tables(model.prior("z")) if "z" in model.priors else []
    if "y" in model.priors:
        return TableSet([*side, *prior_tables(model.prior("y"))], len(side))
    family = TableFamily(model.distribution)
    if family.grids:
        return TableSet(side, len(side), family.grids, family.tables)
    return TableSet([*side, *family.tables(range(len(family)))], len(side))


def prior_tables(prior: Prior) -> list[Table]:
    """Return one table for each channel. Its range covers all but about 2⁻²⁰ of the probability.

    The CDF is evaluated on a narrow range first, and on wider ones for the channels that need it.
    """
    tables = _table_cache(prior)
    channels = range(prior.median().shape[1])
    for reach in _CHANNEL_REACHES:
        remaining = np.array([channel for channel in channels if channel not in tables])
        if not len(remaining):
            break
        edges = np.arange(-reach, reach + 2) - 0.5
        rows = np.asarray(prior.cdf(edges, remaining), np.float64)
        # NaNs from broken weights are ignored here. Coding the latent gives a clearer error.
        if rows.shape != (len(remaining), len(edges)) or not all(map(_is_cdf, np.nan_to_num(rows))):
            raise ComponentError(
                f"{type(prior).__name__}.cdf must return one row for each channel, with one value "
                "for each x, rising from 0 to 1."
            )
        for channel, cdf in zip(remaining.tolist(), rows, strict=True):
            if cdf[0] + 1 - cdf[-1] < _CHANNEL_TAIL or reach == _CHANNEL_REACHES[-1]:
                first = min(max(np.count_nonzero(cdf < _CHANNEL_TAIL) - 1, 0), reach)
                last = max(np.count_nonzero(cdf < 1 - _CHANNEL_TAIL), reach + 1)
                tables[channel] = from_cdf("channel", int(first) - reach, cdf[first : last + 1])
    return [tables[channel] for channel in channels]


class TableFamily:
    """The tables of a `Distribution`: one for each combination of quantized parameters.

    The parameters are the scale and any extra parameters. A table's number is its flat index in an
    array of shape `shape`, whose first axis is the scale. Tables are built when first requested.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution
        self.grids = tuple(distribution.extra)
        self.shape = (SCALE_TABLES, *(grid.steps for grid in self.grids))
        self._tables = _table_cache(distribution)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def parameters(self, numbers: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the scale and the extra parameters of each of the tables with these numbers."""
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
