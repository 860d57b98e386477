"""The list of misses, which makes skipping lossless.

A miss is a skipped element whose symbol is not 0. Misses are rare, so each is stored explicitly.
"""

from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.stream import MAX_SYMBOL, UNDECODABLE, Reader, Writer
from lic_zoo.errors import FormatError


class Misses(NamedTuple):
    """The misses of one pass.

    Attributes:
        skipped: The number of elements that the pass skips.
        places: The index of each miss among the skipped elements.
        symbols: The symbol of each miss.
    """

    skipped: int
    places: list[int]
    symbols: list[int]


def find(skipped_symbols: np.ndarray) -> Misses:
    places = np.flatnonzero(skipped_symbols)
    return Misses(len(skipped_symbols), places.tolist(), skipped_symbols[places].tolist())


def _place_bits(skipped: int) -> int:
    return (skipped - 1).bit_length()


def write(writer: Writer, misses: Misses) -> None:
    writer.number(len(misses.places))
    for place, symbol in zip(misses.places, misses.symbols, strict=True):
        writer.bits(place, _place_bits(misses.skipped))
        writer.bits(int(symbol < 0), 1)
        writer.number(abs(symbol) - 1)


def read(reader: Reader, skipped: int) -> np.ndarray:
    """Read the list of misses, and return the symbols of all the skipped elements."""
    symbols = np.zeros(skipped, np.int32)
    previous = -1
    for _ in range(reader.number(skipped)):
        place = reader.bits(_place_bits(skipped))
        if not previous < place < skipped:
            raise FormatError(UNDECODABLE)
        sign = -1 if reader.bits(1) else 1
        symbols[place] = sign * (reader.number(MAX_SYMBOL) + 1)
        previous = place
    return symbols
