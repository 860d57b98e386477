"""The drift guard for the many short passes of a serial order.

The ordinary guard spends 16 spare bits, so that the keys of the decoder's candidates are very
likely to be independent. Here the encoder makes sure of that. It sends the shortest syndrome for
which the keys of its own doubtful elements are linearly independent, which takes 1.6 spare bits on
average. If the drift is at most half the tolerance, every element that the decoder finds nearer to
a threshold than a flipped one was doubtful in the encoder. The repair is then unique.

The length of the syndrome is rounded up to an even number, which adds half a bit and saves a whole
one in coding the length. Its distribution follows the earlier wavefronts.
"""

import functools
from dataclasses import dataclass

import numpy as np

from lic_zoo._bitstream import guard
from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.stream import UNDECODABLE, Reader, Writer
from lic_zoo._bitstream.table import Table, to_counts
from lic_zoo.errors import FormatError

SHIFT_PROBABILITY = np.array([1 / 64])
"""The probability of the flag which says that a wavefront's thresholds are shifted."""

_TOO_LONG = 240
"""This length says that an ordinary guard follows."""

_DISPERSION = 16
_FLOOR = 2.0**-14


@functools.cache
def _length_table(quarters: int) -> Table:
    """Return the table of half the length, from a negative binomial of the mean `quarters` / 4."""
    lengths = np.arange(1, _TOO_LONG + 1)
    ratios = (lengths + (_DISPERSION - 1)) * quarters / (lengths * (quarters + 4 * _DISPERSION))
    weights = np.cumprod(np.append(1.0, ratios))[::2]
    return Table("scale", 0, to_counts(np.append(weights / weights.max() + _FLOOR, 0)))


@dataclass
class Lengths:
    """Decaying sums of the earlier syndromes' bits and elements, both in sixteenths."""

    bits: int = 16
    elements: int = 1 << 12

    def table(self, elements: int) -> Table:
        quarters = 4 * self.bits * elements // max(self.elements, 1) + 1
        return _length_table(min(quarters, 4 * _TOO_LONG))

    def update(self, bits: int, elements: int) -> None:
        self.bits += 16 * bits - (self.bits + 7) // 8
        self.elements += 16 * elements - (self.elements + 7) // 8


def _independent_length(places: np.ndarray) -> int:
    """Return the fewest low bits in which the keys of some elements are linearly independent."""
    if len(places) >= _TOO_LONG:
        return _TOO_LONG
    basis: dict[int, int] = {}  # By lowest bit.
    for key in guard.keys(places, _TOO_LONG):
        while key & -key in basis:
            key ^= basis[key & -key]
        if not key:
            return _TOO_LONG
        basis[key & -key] = key
    return max(basis, default=0).bit_length()


@dataclass(frozen=True)
class Syndrome:
    """One guard: its length with the table for that, and its bits or else ordinary chunks."""

    table: Table
    length: int
    value: int
    chunks: list[guard.Chunk]

    def write(self, writer: Writer) -> None:
        writer.symbols(self.table, np.array([self.length // 2]))
        if self.length == _TOO_LONG:
            guard.write(writer, self.chunks)
        else:
            writer.bits(self.value, self.length)


def protect(decisions: Decisions, tolerance: float, lengths: Lengths) -> Syndrome:
    """Return the guard of one wavefront, and update `lengths`."""
    table = lengths.table(len(decisions.chosen))
    length = _independent_length(np.flatnonzero(decisions.margin < tolerance))
    length += length % 2
    lengths.update(length, len(decisions.chosen))
    if length == _TOO_LONG:
        return Syndrome(table, length, 0, guard.protect(decisions, tolerance))
    return Syndrome(table, length, guard.syndrome(decisions.chosen, length), [])


def repair(reader: Reader, decisions: Decisions, lengths: Lengths) -> np.ndarray:
    """Return the encoder's decisions. Drift beyond repair is left to the symbols' checksum."""
    length = 2 * int(reader.symbols(lengths.table(len(decisions.chosen)), 1)[0])
    if not 0 <= length <= _TOO_LONG:
        raise FormatError(UNDECODABLE)
    lengths.update(length, len(decisions.chosen))
    if length == _TOO_LONG:
        return guard.repair(reader, decisions)
    chosen = decisions.chosen.copy()
    if difference := reader.bits(length) ^ guard.syndrome(chosen, length):
        flipped = guard.solve(difference, decisions.margin, length, length)
        chosen[flipped] = decisions.other[flipped]
    return chosen
