"""The encoder and the decoder of the range-coded stream.

Both classes implement `pass_layout.Coder`, so `pass_layout.code_pass` defines the order of the data
for both directions.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from lic_zoo._bitstream import guard
from lic_zoo._bitstream.guard import SHIFT_PROBABILITY, Decisions, LengthModel
from lic_zoo._bitstream.pass_layout import SHIFTS, Axis, PassModel, code_pass
from lic_zoo._bitstream.payload import CHECK_BYTES
from lic_zoo._bitstream.stream import MAX_SYMBOL, UNDECODABLE, Reader, Writer, slots
from lic_zoo._bitstream.table import Table, TableSet
from lic_zoo._bitstream.trellis import Trellis
from lic_zoo.errors import CheckpointError, ComponentError, FormatError, LicError

Refitted = Mapping[Table, Table]
"""Maps each learned table that a refiner has replaced to its replacement."""

_Write = Callable[[Writer], None]


def _add_to_check(check: int, integers: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(integers, "<i4").data, check)


def _check_bytes(check: int) -> bytes:
    return check.to_bytes(4, "little")[:CHECK_BYTES]


def write_misses(writer: Writer, size: int, misses: list[tuple[int, int]]) -> None:
    """Write the place and the symbol of each miss among `size` skipped elements.

    A miss is a skipped element whose symbol is not 0. Listing the misses makes skipping lossless.
    """
    writer.number(len(misses))
    for place, symbol in misses:
        writer.bits(place, (size - 1).bit_length())
        writer.bits(int(symbol < 0), 1)
        writer.number(abs(symbol) - 1)


def read_misses(reader: Reader, size: int) -> np.ndarray:
    """Read the list of misses, and return the symbols of all the skipped elements."""
    symbols = np.zeros(size, np.int32)
    previous = -1
    for _ in range(reader.number(size)):
        place = reader.bits((size - 1).bit_length())
        if not previous < place < size:
            raise FormatError(UNDECODABLE)
        sign = -1 if reader.bits(1) else 1
        symbols[place] = sign * (reader.number(MAX_SYMBOL) + 1)
        previous = place
    return symbols


class _GuardState:
    """The drift guard's state, which the encoder and the decoder update in the same way.

    A wavefront can have several guards. The n-th guards of all wavefronts share one `LengthModel`.
    """

    def __init__(self) -> None:
        self._is_wavefront = False
        self._length_models: dict[int, LengthModel] = defaultdict(LengthModel)
        self._guards_in_pass = 0

    def start_pass(self, is_wavefront: bool) -> None:
        self._is_wavefront = is_wavefront
        self._guards_in_pass = 0

    def _next_length_model(self) -> LengthModel:
        self._guards_in_pass += 1
        return self._length_models[self._guards_in_pass]


class StreamEncoder(_GuardState):
    """Records everything that one image's stream will contain, and writes the stream at the end.

    Writing is deferred because the table refiners need the histograms of all the symbols before
    they can choose the final coding tables.
    """

    def __init__(self, tables: TableSet, drift: float) -> None:
        super().__init__()
        self.tables = tables
        self._drift = drift
        self._tiles: list[tuple[Trellis | None, list[_Write | tuple[Table, np.ndarray]]]] = []
        self._record: list[_Write | tuple[Table, np.ndarray]] = []
        self._check = 0

    @property
    def check(self) -> bytes:
        """The checksum of all the symbols added so far."""
        return _check_bytes(self._check)

    @property
    def trellis(self) -> Trellis | None:
        """The trellis settings, or None if no tile uses trellis-coded quantization."""
        return next((settings for settings, _ in self._tiles if settings), None)

    def start_tile(self, trellis: Trellis | None) -> None:
        self._record = []
        self._tiles.append((trellis, self._record))

    def add_pass(self, model: PassModel, symbols: np.ndarray) -> None:
        """Record the symbols of one pass, with the drift guards for their table indexes."""
        if not (np.abs(symbols) < MAX_SYMBOL).all():
            raise self.failure(model.latent)
        integers, decoded = code_pass(self, model, self.tables, self._tiles[-1][0], symbols)
        if not np.array_equal(decoded, symbols):
            raise ComponentError("A quantizer's quantize() must return whole numbers.")
        self._check = _add_to_check(self._check, integers)

    def histograms(self) -> dict[Table, np.ndarray]:
        """Return, for each table in use, the number of uses of each symbol and of the escape."""
        result: dict[Table, np.ndarray] = {}
        for _, record in self._tiles:
            for table, symbols in (entry for entry in record if isinstance(entry, tuple)):
                counts = np.bincount(slots(table, symbols), minlength=len(table.counts))
                result[table] = result.get(table, 0) + counts
        return result

    def write(self, refitted: Refitted) -> bytes:
        """Return the stream, coded with the refitted tables in place of the learned tables."""
        writer = Writer()
        for trellis, record in self._tiles:
            if self.trellis:
                writer.bits(int(trellis is not None), 1)
            for entry in record:
                if isinstance(entry, tuple):
                    writer.symbols(refitted.get(entry[0], entry[0]), entry[1])
                else:
                    entry(writer)
        return writer.finish()

    def shifted(self, axis: Axis) -> Decisions:
        shift, decisions = axis.best_shift(self._drift)
        shifted = np.array([shift > 0], np.int32)
        if not self._is_wavefront or self.flags(SHIFT_PROBABILITY, shifted)[0]:
            self._record.append(partial(Writer.number, value=shift))
        return decisions

    def guarded(self, decisions: Decisions) -> np.ndarray:
        if self._is_wavefront:
            syndrome = guard.protect_wavefront(decisions, self._drift, self._next_length_model())
            self._record.append(syndrome.write)
        else:
            self._record.append(partial(guard.write, chunks=guard.protect(decisions, self._drift)))
        return decisions.chosen

    def symbols(self, table: Table, symbols: np.ndarray) -> np.ndarray:
        self._record.append((table, symbols))
        return symbols

    def flags(self, probabilities: np.ndarray, flags: np.ndarray) -> np.ndarray:
        self._record.append(lambda writer: writer.flags(probabilities, flags))
        return flags

    def misses(self, skipped: np.ndarray) -> np.ndarray:
        found = [(place, int(skipped[place])) for place in np.flatnonzero(skipped).tolist()]
        self._record.append(partial(write_misses, size=len(skipped), misses=found))
        return skipped

    def failure(self, latent: str) -> LicError:
        return CheckpointError(
            f"The model's {latent} is not finite, or is far too large to code. The weights are "
            "broken, probably because training diverged."
        )


class StreamDecoder(_GuardState):
    """Reads one image's stream, one pass at a time."""

    def __init__(
        self, stream: bytes, tables: TableSet, refitted: Refitted, trellis: Trellis | None
    ) -> None:
        super().__init__()
        self._reader = Reader(stream)
        self._tables = tables
        self._refitted = refitted
        self._trellis = trellis
        self._tile_trellis: Trellis | None = None
        self._check = 0

    def start_tile(self) -> None:
        self._tile_trellis = self._trellis if self._trellis and self._reader.bits(1) else None

    def read_pass(self, model: PassModel) -> np.ndarray:
        """Return the symbols of the next pass as float32."""
        unknown = np.zeros(model.size, np.float32)
        integers, symbols = code_pass(self, model, self._tables, self._tile_trellis, unknown)
        self._check = _add_to_check(self._check, integers)
        return symbols

    def verify(self, check: bytes) -> None:
        """Raise `FormatError` unless the decoded symbols match the encoder's checksum."""
        if _check_bytes(self._check) != check:
            raise FormatError(UNDECODABLE)

    def shifted(self, axis: Axis) -> Decisions:
        if self._is_wavefront and not self._reader.flags(SHIFT_PROBABILITY)[0]:
            return axis.decide(0)
        return axis.decide(self._reader.number(SHIFTS - 1))

    def guarded(self, decisions: Decisions) -> np.ndarray:
        if self._is_wavefront:
            return guard.repair_wavefront(self._reader, decisions, self._next_length_model())
        return guard.repair(self._reader, decisions)

    def symbols(self, table: Table, symbols: np.ndarray) -> np.ndarray:
        return self._reader.symbols(self._refitted.get(table, table), len(symbols))

    def flags(self, probabilities: np.ndarray, flags: np.ndarray) -> np.ndarray:
        return self._reader.flags(probabilities)

    def misses(self, skipped: np.ndarray) -> np.ndarray:
        return read_misses(self._reader, len(skipped))

    def failure(self, latent: str) -> LicError:
        return FormatError(UNDECODABLE)
