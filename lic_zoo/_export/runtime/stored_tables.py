"""Saves and loads a model's coding tables as one NumPy archive."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lic_zoo._bitstream.table import Table
from lic_zoo._bitstream.table_choice import SCALE_TABLES, Grid
from lic_zoo._bitstream.table_set import TableSet


def save_tables(tables: TableSet, path: Path) -> None:
    """Write every table, including those that lic_zoo builds only on demand."""
    every = tables.listed
    if tables.grids:
        count = SCALE_TABLES * math.prod(grid.steps for grid in tables.grids)
        every = [*every, *tables.get("y", range(count))]
    np.savez_compressed(
        path,
        counts=np.concatenate([table.counts for table in every]).astype(np.uint32),
        starts=np.cumsum([0, *(len(table.counts) for table in every)]),
        lows=[table.low for table in every],
        is_scale=[table.kind == "scale" for table in every],
        side=tables.side,
        grids=np.array(tables.grids, np.float64).reshape(-1, 3),
    )


def load_tables(path: Path) -> TableSet:
    with np.load(path) as file:
        counts, starts, lows, is_scale = (file[n] for n in ("counts", "starts", "lows", "is_scale"))
        side = int(file["side"])
        grids = tuple(Grid(low, high, int(steps)) for low, high, steps in file["grids"].tolist())

    @functools.cache
    def table(number: int) -> Table:
        own = counts[starts[number] : starts[number + 1]].astype(np.int64)
        return Table("scale" if is_scale[number] else "channel", int(lows[number]), own)

    def tables_of_y(numbers: Sequence[int]) -> list[Table]:
        return [table(side + number) for number in numbers]

    listed = [table(number) for number in range(side if grids else len(lows))]
    return TableSet(listed, side, grids, tables_of_y if grids else None)
