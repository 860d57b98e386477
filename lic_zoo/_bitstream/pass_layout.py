"""The layout of one pass in the stream. The encoder and the decoder both run this code.

Each function takes a `Coder` and the values to code. The encoder writes those values and returns
them unchanged. The decoder receives zeros in their place, and returns the values that it reads.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lic_zoo._bitstream import trellis
from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.stream import group
from lic_zoo._bitstream.table import MIN_SCALE, SCALE_STEP, SCALE_TABLES, Grid, TableSet, grid_step
from lic_zoo._bitstream.trellis import IndexTables, SymbolCoder, Trellis
from lic_zoo.errors import LicError

_SKIP_TOLERANCE = 4  # The guard lets a skip score drift this many times as far as ln σ.

# In a flat image, thousands of elements share one scale. If that scale lies on a threshold between
# two tables, shifting the thresholds costs far fewer bits than guarding all of those elements.
SHIFTS = 4
_SHIFT_STEP = 1 / 32
_ALLOWED_EXCESS = 16


class PassModel(NamedTuple):
    """The entropy model's predictions for one pass, ordered by row, then column, then channel.

    Attributes:
        latent: `y` or `z`.
        size: The number of elements.
        channels: Each element's channel under a factorized prior, which has one table for each
            channel. Otherwise None.
        parameters: The scales, followed by the distribution's extra parameters. It is empty under a
            factorized prior.
        keep: The skip component's scores, if there is one. An element is coded with a table only if
            its score is above 0.
        lossless: Whether the stream lists the skipped symbols that are not 0.
        is_wavefront: Whether the pass is a wavefront of a serial order. Wavefronts use a shorter
            form of the drift guard.
    """

    latent: str
    size: int
    channels: np.ndarray | None
    parameters: tuple[np.ndarray, ...]
    keep: np.ndarray | None
    lossless: bool
    is_wavefront: bool = False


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


class Coder(SymbolCoder, Protocol):
    """The operations that the stream's encoder and decoder both implement."""

    def start_pass(self, is_wavefront: bool) -> None:
        """Begin a pass, and select the ordinary or the wavefront form of the drift guard."""

    def shifted(self, axis: Axis) -> Decisions:
        """Code the shift of an axis's thresholds, and return the decisions under that shift."""

    def guarded(self, decisions: Decisions) -> np.ndarray:
        """Code the drift guard of some decisions, and return the encoder's decisions."""

    def misses(self, skipped: np.ndarray) -> np.ndarray:
        """Code the symbols of the skipped elements, nearly all of which are 0."""

    def failure(self, latent: str) -> LicError:
        """Return the error to raise when a prediction is NaN."""


class Selection(NamedTuple):
    """The indexes of the elements that are coded with a table, and their table numbers."""

    places: np.ndarray | slice
    numbers: np.ndarray


class TrellisElements(NamedTuple):
    """The elements that use the trellis. Element `places[i]` is coded with `tables[which[i]]`."""

    places: np.ndarray
    which: np.ndarray
    tables: list[IndexTables]


def select(coder: Coder, model: PassModel, tables: TableSet) -> Selection:
    """Code a pass's drift guards, and return the elements and tables that the encoder chose."""
    everything = slice(None)
    coder.start_pass(model.is_wavefront)
    if model.channels is not None:
        return Selection(everything, model.channels)
    if model.keep is None:
        return Selection(everything, _table_numbers(coder, model, everything, tables)[0])
    if np.isnan(model.keep).any():
        raise coder.failure(model.latent)
    kept = (model.keep > 0).astype(np.uint8)
    flags = Decisions(kept, 1 - kept, np.abs(model.keep) / _SKIP_TOLERANCE)
    if model.lossless:
        numbers, kept = _table_numbers(coder, model, everything, tables, flags)
        places = np.flatnonzero(kept)
        return Selection(places, numbers[places])
    places = np.flatnonzero(coder.guarded(flags))
    return Selection(places, _table_numbers(coder, model, places, tables)[0])


def _table_numbers(
    coder: Coder,
    model: PassModel,
    places: np.ndarray | slice,
    tables: TableSet,
    flags: Decisions | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table numbers of the elements at `places`, and the repaired skip `flags`.

    If `flags` are given, they are protected by the same drift guard as the scales.
    """
    scale, *extra = (values[places] for values in model.parameters)
    if any(np.isnan(values).any() for values in (scale, *extra)):
        raise coder.failure(model.latent)
    first, *others = axes(scale, extra, tables.grids)
    decisions = coder.shifted(first)
    if flags is not None:
        decisions = decisions.followed_by(flags)
    chosen, repaired = np.split(coder.guarded(decisions), [len(scale)])
    numbers = chosen.astype(np.uint16, copy=False)
    for axis in others:
        numbers = numbers * np.uint16(axis.tables) + coder.guarded(coder.shifted(axis))
    return numbers, repaired


def split_for_trellis(
    selection: Selection, size: int, tables: TableSet, settings: Trellis
) -> tuple[Selection, TrellisElements]:
    """Split the selected elements of y into those that are rounded and those on the trellis."""
    places = np.arange(size)[selection.places]
    counts = np.bincount(selection.numbers)
    used = np.flatnonzero(counts).tolist()
    wide = {n: t for n, t in zip(used, tables.get("y", used), strict=True) if settings.takes(t)}
    ranks = np.full(len(counts), -1)
    ranks[list(wide)] = np.arange(len(wide))
    which = ranks[selection.numbers]
    on = which >= 0
    derived = [trellis.index_tables(table, settings.step) for table in wide.values()]
    rounded = Selection(places[~on], selection.numbers[~on])
    return rounded, TrellisElements(places[on], which[on], derived)


def code_pass(
    coder: Coder, model: PassModel, tables: TableSet, settings: Trellis | None, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Code one pass, and return its integers for the checksum and its symbols as float32.

    The integers equal the symbols, except for elements on the trellis. There, a symbol is
    approximately its integer times the trellis step.
    """
    rounded = selection = select(coder, model, tables)
    on_trellis = None
    if settings is not None and model.latent == "y":
        rounded, on_trellis = split_for_trellis(selection, model.size, tables, settings)
    integers = np.zeros(model.size, np.int32)
    part = known[rounded.places].astype(np.int32)
    groups = dict(group(rounded.numbers))
    for table, places in zip(tables.get(model.latent, list(groups)), groups.values(), strict=True):
        part[places] = coder.symbols(table, part[places])
    integers[rounded.places] = part
    if model.lossless and model.keep is not None:
        skipped = np.ones(model.size, bool)
        skipped[selection.places] = False
        integers[skipped] = coder.misses(known[skipped].astype(np.int32))
    symbols = integers.astype(np.float32)
    if settings is not None and on_trellis is not None:
        multiples = np.rint(known[on_trellis.places] / settings.step).astype(np.int32)
        multiples = trellis.code(coder, on_trellis.tables, on_trellis.which, multiples)
        integers[on_trellis.places] = multiples
        symbols[on_trellis.places] = settings.offsets(multiples)
    return integers, symbols
