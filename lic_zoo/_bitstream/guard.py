"""The drift guard, which lets a decoder recover the encoder's table indexes and skip flags.

These decisions come from a floating-point network, whose outputs differ slightly between machines.
This difference is called drift. Drift can move an element to the other side of a threshold, which
always changes the parity of the element's decision.

An element is doubtful if it lies within the tolerated drift of a threshold. The encoder splits the
decisions into chunks, and counts the k doubtful elements of each chunk. Every element has a fixed
pseudorandom key of k + 16 bits. The encoder sends the syndrome, which is the XOR of the keys of all
the odd decisions. If the decoder computes a different syndrome, it solves a linear system over
GF(2) to find the elements near a threshold whose keys explain the difference, and flips them.

The many short passes of a serial order, called wavefronts, use a shorter form of the guard.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.stream import UNDECODABLE, Reader, Writer
from lic_zoo._bitstream.table import Table, to_counts
from lic_zoo._utils.integers import divide_up
from lic_zoo.errors import FormatError

_SPARE_BITS = 16
_SPARE_CANDIDATES = 6
_MAX_DOUBTFUL = 240
"""A chunk ends after this many doubtful elements, so that the repair time grows only linearly."""

_SPLITMIX_STEPS = np.array(
    [(0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)], np.uint64
)


class Decisions(NamedTuple):
    """Integer decisions that were made by comparing floats with thresholds.

    Attributes:
        chosen: The decision for each element.
        other: The decision on the other side of the element's nearest threshold.
        margin: The distance from the element to that threshold.
    """

    chosen: np.ndarray
    other: np.ndarray
    margin: np.ndarray

    def followed_by(self, more: "Decisions") -> "Decisions":
        return Decisions(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))


class Chunk(NamedTuple):
    """The guard of `length` consecutive decisions, of which `doubtful` are near a threshold."""

    doubtful: int
    length: int
    syndrome: int


def _key_words(places: np.ndarray, word: int) -> np.ndarray:
    """Return 64 bits of each element's key: output 4·place + word + 1 of SplitMix64."""
    x = places.astype(np.uint64)
    x *= np.uint64(4)
    x += np.uint64(word + 1)
    for factor, shift in _SPLITMIX_STEPS:
        x *= factor
        x ^= x >> shift
    return x


def _xor_of_keys(places: np.ndarray, bits: int) -> int:
    words = (np.bitwise_xor.reduce(_key_words(places, word)) for word in range(divide_up(bits, 64)))
    return sum(int(value) << 64 * word for word, value in enumerate(words)) & (1 << bits) - 1


def keys(places: np.ndarray, bits: int) -> list[int]:
    """Return the lowest `bits` bits of the key of each element."""
    words = np.stack([_key_words(places, word) for word in range(4)], axis=1).astype("<u8")
    return [int.from_bytes(row.tobytes(), "little") & (1 << bits) - 1 for row in words]


def syndrome(chosen: np.ndarray, bits: int) -> int:
    """Return the XOR of the keys of the elements whose decision is odd."""
    return _xor_of_keys(np.flatnonzero((chosen & 1).astype(bool)), bits)


def protect(decisions: Decisions, tolerance: float) -> list[Chunk]:
    """Return the chunks that let a decoder repair a drift of up to `tolerance`."""
    doubtful = np.flatnonzero(decisions.margin < tolerance)
    ends = [*(doubtful[_MAX_DOUBTFUL - 1 :: _MAX_DOUBTFUL] + 1).tolist(), len(decisions.chosen)]
    counts = [_MAX_DOUBTFUL] * (len(ends) - 1) + [len(doubtful) % _MAX_DOUBTFUL]
    return [
        Chunk(count, end - start, syndrome(decisions.chosen[start:end], count + _SPARE_BITS))
        for count, start, end in zip(counts, [0, *ends], ends, strict=False)
    ]


def write(writer: Writer, chunks: list[Chunk]) -> None:
    for chunk in chunks:
        writer.number(chunk.doubtful)
        if chunk.doubtful == _MAX_DOUBTFUL:
            writer.number(chunk.length - _MAX_DOUBTFUL)
        writer.bits(chunk.syndrome, chunk.doubtful + _SPARE_BITS)


def repair(reader: Reader, decisions: Decisions) -> np.ndarray:
    """Read a guard and return the encoder's decisions. Raise if they cannot be repaired."""
    chosen, start = decisions.chosen.copy(), 0
    while True:
        doubtful, length = reader.number(_MAX_DOUBTFUL), len(chosen) - start
        if doubtful == _MAX_DOUBTFUL:
            if length < _MAX_DOUBTFUL:
                raise FormatError(UNDECODABLE)
            length = _MAX_DOUBTFUL + reader.number(length - _MAX_DOUBTFUL)
        span = slice(start, start + length)
        bits = doubtful + _SPARE_BITS
        if difference := reader.bits(bits) ^ syndrome(chosen[span], bits):
            flipped = start + solve(difference, decisions.margin[span], doubtful, bits)
            chosen[flipped] = decisions.other[flipped]
        if doubtful < _MAX_DOUBTFUL:
            return chosen
        start += length


def solve(difference: int, margin: np.ndarray, doubtful: int, bits: int) -> np.ndarray:
    """Return the indexes of the elements whose keys XOR to `difference`.

    The candidates are the elements nearest to a threshold, and nearer elements are preferred.
    """
    count = min(doubtful + _SPARE_CANDIDATES, len(margin))
    nearest = np.argpartition(margin, count - 1)[:count] if count else np.empty(0, np.int64)
    nearest = nearest[np.argsort(margin[nearest], kind="stable")]
    # Maps a leading bit to a combination of keys, and to a bit mask of the candidates combined.
    basis: dict[int, tuple[int, int]] = {}

    def reduce(key: int, members: int) -> tuple[int, int]:
        while key.bit_length() in basis:
            pivot, more = basis[key.bit_length()]
            key, members = key ^ pivot, members ^ more
        return key, members

    for rank, own_key in enumerate(keys(nearest, bits)):
        key, members = reduce(own_key, 1 << rank)
        if key:
            basis[key.bit_length()] = key, members
    rest, members = reduce(difference, 0)
    if rest:
        raise FormatError(UNDECODABLE)
    return nearest[[rank for rank in range(count) if members >> rank & 1]]


SHIFT_PROBABILITY = np.array([1 / 64])
"""The probability with which the flag for shifted thresholds is coded in each wavefront."""

_TOO_LONG = 240
"""A reserved length, which means that an ordinary guard follows."""

_DISPERSION = 16
_FLOOR = 2.0**-14


@functools.cache
def _length_table(quarters: int) -> Table:
    """Return the table of length / 2, for negative binomial lengths with mean `quarters` / 4."""
    lengths = np.arange(1, _TOO_LONG + 1)
    ratios = (lengths + (_DISPERSION - 1)) * quarters / (lengths * (quarters + 4 * _DISPERSION))
    weights = np.cumprod(np.append(1.0, ratios))[::2]
    return Table("scale", 0, to_counts(np.append(weights / weights.max() + _FLOOR, 0)))


@dataclass
class LengthModel:
    """An adaptive model of the syndrome's length, which predicts the length from the pass size.

    Attributes:
        bits: An exponentially decaying sum of the earlier syndromes' lengths, times 16.
        elements: The corresponding sum of the earlier passes' sizes, times 16.
    """

    bits: int = 16
    elements: int = 1 << 12

    def table(self, elements: int) -> Table:
        quarters = 4 * self.bits * elements // max(self.elements, 1) + 1
        return _length_table(min(quarters, 4 * _TOO_LONG))

    def update(self, bits: int, elements: int) -> None:
        self.bits += 16 * bits - (self.bits + 7) // 8
        self.elements += 16 * elements - (self.elements + 7) // 8


def _independent_length(places: np.ndarray) -> int:
    """Return the smallest key length at which the given elements' keys are linearly independent."""
    if len(places) >= _TOO_LONG:
        return _TOO_LONG
    basis: dict[int, int] = {}  # Maps a lowest set bit to a combination of keys.
    for key in keys(places, _TOO_LONG):
        while key & -key in basis:
            key ^= basis[key & -key]
        if not key:
            return _TOO_LONG
        basis[key & -key] = key
    return max(basis, default=0).bit_length()


@dataclass(frozen=True)
class Syndrome:
    """The drift guard of one wavefront.

    Attributes:
        table: The coding table for the length.
        length: The syndrome's length in bits, or `_TOO_LONG`.
        value: The syndrome.
        chunks: The ordinary guard, which replaces `value` if the length is `_TOO_LONG`.
    """

    table: Table
    length: int
    value: int
    chunks: list[Chunk]

    def write(self, writer: Writer) -> None:
        writer.symbols(self.table, np.array([self.length // 2]))
        if self.length == _TOO_LONG:
            write(writer, self.chunks)
        else:
            writer.bits(self.value, self.length)


def protect_wavefront(decisions: Decisions, tolerance: float, lengths: LengthModel) -> Syndrome:
    """Return the guard of one wavefront, and update `lengths`.

    The ordinary guard spends 16 spare bits, so that the keys of the decoder's candidates are very
    likely to be linearly independent. Here the encoder sends the shortest syndrome for which the
    keys of its own doubtful elements are independent, which takes 1.6 spare bits on average. If the
    drift is at most half the tolerance, every flipped element is doubtful in the encoder, and so is
    every element that the decoder finds nearer to a threshold. The repair is therefore unique.

    Rounding the length up to an even number adds half a bit, and saves one in coding the length.
    """
    table = lengths.table(len(decisions.chosen))
    length = _independent_length(np.flatnonzero(decisions.margin < tolerance))
    length += length % 2
    lengths.update(length, len(decisions.chosen))
    if length == _TOO_LONG:
        return Syndrome(table, length, 0, protect(decisions, tolerance))
    return Syndrome(table, length, syndrome(decisions.chosen, length), [])


def repair_wavefront(reader: Reader, decisions: Decisions, lengths: LengthModel) -> np.ndarray:
    """Read a guard and return the encoder's decisions.

    A drift that is too large may give a wrong repair here. The symbols' checksum detects that.
    """
    length = 2 * int(reader.symbols(lengths.table(len(decisions.chosen)), 1)[0])
    if not 0 <= length <= _TOO_LONG:
        raise FormatError(UNDECODABLE)
    lengths.update(length, len(decisions.chosen))
    if length == _TOO_LONG:
        return repair(reader, decisions)
    chosen = decisions.chosen.copy()
    if difference := reader.bits(length) ^ syndrome(chosen, length):
        flipped = solve(difference, decisions.margin, length, length)
        chosen[flipped] = decisions.other[flipped]
    return chosen
