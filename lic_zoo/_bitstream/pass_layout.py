"""The layout of one pass in the stream, written once for the encoder and the decoder.

Each function takes a `Coder` and the values that the encoder knows. The decoder passes zeros in
their place, and both continue with the values that the coder returns.
"""

from typing import NamedTuple, Protocol

import numpy as np

from lic_zoo._bitstream import trellis
from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.stream import group
from lic_zoo._bitstream.table_choice import Axis, axes
from lic_zoo._bitstream.table_set import TableSet
from lic_zoo._bitstream.trellis import IndexTables, SymbolCoder, Trellis
from lic_zoo.errors import LicError

_SKIP_TOLERANCE = 4  # A skip score is not ln σ itself, and may drift further.


class PassModel(NamedTuple):
    """What the network predicts for a pass. Arrays list its elements by row, column and channel.

    Attributes:
        latent: `y` or `z`.
        size: The number of elements.
        channels: Each element's channel, if every channel has its own table.
        parameters: Otherwise the scales, followed by the distribution's extra parameters.
        keep: The skip component's scores. Only elements above 0 are coded with a table.
        lossless: Whether the stream lists the skipped symbols that are not 0.
        is_wavefront: Whether it is a wavefront of a serial order, which has shorter guards.
    """

    latent: str
    size: int
    channels: np.ndarray | None
    parameters: tuple[np.ndarray, ...]
    keep: np.ndarray | None
    lossless: bool
    is_wavefront: bool = False


class Coder(SymbolCoder, Protocol):
    """One direction of the stream."""

    def start_pass(self, is_wavefront: bool) -> None:
        """Choose the form of the shifts and the guards that follow."""

    def shifted(self, axis: Axis) -> Decisions:
        """Code the shift of an axis's thresholds, and return the decisions under it."""

    def guarded(self, decisions: Decisions) -> np.ndarray:
        """Code the drift guard of some decisions, and return the encoder's choices."""

    def misses(self, skipped: np.ndarray) -> np.ndarray:
        """Code the symbols of the skipped elements, nearly all of which are 0."""

    def failure(self, latent: str) -> LicError:
        """Return the error for a prediction that is not a number."""


class Selection(NamedTuple):
    """The elements that are coded with a table, and the number of each one's table."""

    places: np.ndarray | slice
    numbers: np.ndarray


class TrellisElements(NamedTuple):
    """The elements on the trellis, and for each one its place in `tables`."""

    places: np.ndarray
    which: np.ndarray
    tables: list[IndexTables]


def select(coder: Coder, model: PassModel, tables: TableSet) -> Selection:
    """Code the guards of a pass, and return the encoder's choice of elements and tables."""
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
    """Return the tables of some elements, and any `flags`, which share the guard of the scales."""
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
    """Return the elements of y that are rounded, and those whose tables suit the trellis."""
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
    """Code one pass. Return its integers for the checksum, and its symbols as float32.

    The two are equal except on the trellis, where a symbol is about its integer times the step.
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
