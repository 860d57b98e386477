"""The walk's passes to and from the range coder."""

import zlib
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream import guard, misses
from lic_zoo._bitstream.payload import CHECK_BYTES
from lic_zoo._bitstream.stream import MAX_SYMBOL, UNDECODABLE, Reader, Writer, group, slots
from lic_zoo._compression.tables import SHIFTS, Axis, CodingTables, axes
from lic_zoo._network.walk import EntropyModel, Prediction
from lic_zoo.errors import CheckpointError, FormatError
from lic_zoo.layers import put, take

_SKIP_TOLERANCE = 4  # A skip score is not ln σ itself, and may drift further.

Kept = np.ndarray | slice
_ALL = slice(None)


def _elements(tensor: Tensor, prediction: Prediction) -> np.ndarray:
    """Return a pass's elements by row, then column, then channel."""
    return take(tensor, prediction.positions)[0, :, :, 0].T.cpu().numpy().ravel()


def _choose_kept(keep: Tensor, prediction: Prediction) -> guard.Decisions:
    score = _elements(keep, prediction)
    kept = (score > 0).astype(np.uint8)
    return guard.Decisions(kept, 1 - kept, np.abs(score) / _SKIP_TOLERANCE)


def _axes(prediction: Prediction, kept: Kept, tables: CodingTables) -> list[Axis] | None:
    """Return where the coded elements lie among the tables, or None if that is not a number."""
    assert prediction.scale is not None
    scale, *extra = (_elements(t, prediction)[kept] for t in (prediction.scale, *prediction.extra))
    if any(np.isnan(values).any() for values in (scale, *extra)):
        return None
    return axes(scale, extra, tables.grids)


def _channel_tables(prediction: Prediction) -> np.ndarray:
    channels = np.arange(prediction.channels.start, prediction.channels.stop, dtype=np.uint16)
    return np.tile(channels, len(prediction.positions))


def _add_to_check(check: int, symbols: np.ndarray) -> int:
    return zlib.crc32(symbols.astype("<i4").tobytes(), check)


def _check_bytes(check: int) -> bytes:
    return check.to_bytes(4, "little")[:CHECK_BYTES]


def _broken(prediction: Prediction) -> CheckpointError:
    return CheckpointError(
        f"The model's {prediction.latent} is not finite, or is far too large to code. Its weights "
        "are broken, as after training that diverged."
    )


@dataclass
class _CodedPass:
    skip_guard: list[guard.Chunk] = field(default_factory=list)
    table_guards: list[tuple[int, list[guard.Chunk]]] = field(default_factory=list)
    """The shift and the guard of each axis."""
    groups: dict[int, np.ndarray] = field(default_factory=dict)
    """The symbols of each table in use, by its number."""
    missed: misses.Misses | None = None


class Symbols:
    """One image's symbols by pass and table, ready to be written with any fitting tables."""

    def __init__(self, model: EntropyModel) -> None:
        self.tables = CodingTables.of(model)
        self._drift = model.recipe.drift
        self._lossless = model.recipe.skipping == "lossless"
        self._passes: list[_CodedPass] = []
        self._check = 0

    @property
    def check(self) -> bytes:
        return _check_bytes(self._check)

    def add(self, prediction: Prediction, values: Tensor) -> None:
        coded = _CodedPass()
        symbols = _elements(values, prediction)
        if not (np.abs(symbols) < MAX_SYMBOL).all():
            raise _broken(prediction)
        symbols = symbols.astype(np.int32)
        self._check = _add_to_check(self._check, symbols)
        kept, numbers = self._choose(prediction, coded)
        if self._lossless and prediction.keep is not None:
            coded.missed = misses.find(np.delete(symbols, kept))
        symbols = symbols[kept]
        first = self.tables.first(prediction.latent)
        coded.groups = {first + number: symbols[places] for number, places in group(numbers)}
        self._passes.append(coded)

    def _choose(self, prediction: Prediction, coded: _CodedPass) -> tuple[Kept, np.ndarray]:
        """Return the elements to code and the table of each, and note their guards in `coded`."""
        if prediction.scale is None:
            return _ALL, _channel_tables(prediction)
        if prediction.keep is None:
            return _ALL, self._choose_tables(prediction, _ALL, coded)
        flags = _choose_kept(prediction.keep, prediction)
        if np.isnan(flags.margin).any():
            raise _broken(prediction)
        kept = np.flatnonzero(flags.chosen)
        if self._lossless:
            return kept, self._choose_tables(prediction, _ALL, coded, flags)[kept]
        coded.skip_guard = guard.protect(flags, self._drift)
        return kept, self._choose_tables(prediction, kept, coded)

    def _choose_tables(
        self,
        prediction: Prediction,
        kept: Kept,
        coded: _CodedPass,
        flags: guard.Decisions | None = None,
    ) -> np.ndarray:
        """Return the tables of some elements. The first axis's guard also covers any `flags`."""
        if (found := _axes(prediction, kept, self.tables)) is None:
            raise _broken(prediction)
        numbers = np.zeros(len(found[0].places), np.uint16)
        for axis in found:
            shift, decisions = axis.calmest(self._drift)
            numbers = numbers * np.uint16(axis.tables) + decisions.chosen
            if flags is not None and axis is found[0]:
                decisions = decisions.followed_by(flags)
            coded.table_guards.append((shift, guard.protect(decisions, self._drift)))
        return numbers

    def histograms(self) -> dict[int, np.ndarray]:
        """Return how often each table in use codes each of its symbols, and its escape."""
        result: dict[int, np.ndarray] = {}
        for coded in self._passes:
            numbers = list(coded.groups)
            for number, table in zip(numbers, self.tables.get(numbers), strict=True):
                counts = np.bincount(
                    slots(table, coded.groups[number]), minlength=len(table.counts)
                )
                result[number] = result.get(number, 0) + counts
        return result

    def write(self, tables: CodingTables) -> bytes:
        writer = Writer()
        for coded in self._passes:
            guard.write(writer, coded.skip_guard)
            for shift, chunks in coded.table_guards:
                writer.number(shift)
                guard.write(writer, chunks)
            for table, symbols in zip(
                tables.get(list(coded.groups)), coded.groups.values(), strict=True
            ):
                writer.symbols(table, symbols)
            if coded.missed is not None:
                misses.write(writer, coded.missed)
        return writer.finish()


class Decode:
    """The `Step` that reads symbols from a stream."""

    def __init__(self, model: EntropyModel, stream: bytes, tables: CodingTables) -> None:
        self._lossless = model.recipe.skipping == "lossless"
        self._reader = Reader(stream)
        self._tables = tables
        self._check = 0

    def __call__(self, prediction: Prediction) -> Tensor:
        where, channels = prediction.positions, prediction.mean.shape[1]
        kept, numbers = self._choose(prediction)
        groups = dict(group(numbers))
        first = self._tables.first(prediction.latent)
        coded = np.empty(len(numbers), np.int32)
        tables = self._tables.get([first + number for number in groups])
        for table, places in zip(tables, groups.values(), strict=True):
            coded[places] = self._reader.symbols(table, len(places))
        symbols = np.zeros(len(where) * channels, np.int32)
        symbols[kept] = coded
        if self._lossless and prediction.keep is not None:
            skipped = np.delete(np.arange(len(symbols)), kept)
            symbols[skipped] = misses.read(self._reader, len(skipped))
        self._check = _add_to_check(self._check, symbols)
        column = torch.from_numpy(symbols).view(len(where), channels).T[None, :, :, None]
        return put(column.to(prediction.mean), where, prediction.mean.shape[2:])

    def _choose(self, prediction: Prediction) -> tuple[Kept, np.ndarray]:
        """Return the elements that the encoder coded, and the table of each."""
        if prediction.scale is None:
            return _ALL, _channel_tables(prediction)
        if prediction.keep is None:
            numbers, _ = self._choose_tables(prediction, _ALL)
            return _ALL, numbers
        flags = _choose_kept(prediction.keep, prediction)
        if self._lossless:
            numbers, repaired = self._choose_tables(prediction, _ALL, flags)
            kept = np.flatnonzero(repaired)
            return kept, numbers[kept]
        kept = np.flatnonzero(guard.repair(self._reader, flags))
        numbers, _ = self._choose_tables(prediction, kept)
        return kept, numbers

    def _choose_tables(
        self, prediction: Prediction, kept: Kept, flags: guard.Decisions | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the tables of some elements, and any `flags` as the first guard repairs them."""
        if (found := _axes(prediction, kept, self._tables)) is None:
            raise FormatError(UNDECODABLE)
        first, *others = found
        decisions = first.decide(self._reader.number(SHIFTS - 1))
        if flags is not None:
            decisions = decisions.followed_by(flags)
        chosen, repaired = np.split(guard.repair(self._reader, decisions), [len(first.places)])
        numbers = chosen.astype(np.uint16)
        for axis in others:
            chosen = guard.repair(self._reader, axis.decide(self._reader.number(SHIFTS - 1)))
            numbers = numbers * np.uint16(axis.tables) + chosen
        return numbers, repaired

    def verify(self, check: bytes) -> None:
        if _check_bytes(self._check) != check:
            raise FormatError(UNDECODABLE)
