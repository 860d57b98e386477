"""A shorter form of the drift guard, for the many short passes of a serial order.

The ordinary guard in `guard.py` spends 16 spare bits, so that the keys of the decoder's candidates
are very likely to be linearly independent. In this form the encoder checks the independence itself.
It sends the shortest syndrome for which the keys of its own doubtful elements are linearly
independent, which takes 1.6 spare bits on average.

Suppose that the drift is at most half the tolerance. Every flipped element is then doubtful in the
encoder, and so is every element that the decoder finds nearer to a threshold than a flipped
element. The repair is therefore unique.

The length of the syndrome is rounded up to an even number. That adds half a bit on average, and
saves one bit in coding the length. The length's distribution adapts to the earlier wavefronts.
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
    for key in guard.keys(places, _TOO_LONG):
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
    chunks: list[guard.Chunk]

    def write(self, writer: Writer) -> None:
        writer.symbols(self.table, np.array([self.length // 2]))
        if self.length == _TOO_LONG:
            guard.write(writer, self.chunks)
        else:
            writer.bits(self.value, self.length)


def protect(decisions: Decisions, tolerance: float, lengths: LengthModel) -> Syndrome:
    """Return the guard of one wavefront, and update `lengths`."""
    table = lengths.table(len(decisions.chosen))
    length = _independent_length(np.flatnonzero(decisions.margin < tolerance))
    length += length % 2
    lengths.update(length, len(decisions.chosen))
    if length == _TOO_LONG:
        return Syndrome(table, length, 0, guard.protect(decisions, tolerance))
    return Syndrome(table, length, guard.syndrome(decisions.chosen, length), [])


def repair(reader: Reader, decisions: Decisions, lengths: LengthModel) -> np.ndarray:
    """Read a guard and return the encoder's decisions.

    A drift that is too large may give a wrong repair here. The symbols' checksum detects that.
    """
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
