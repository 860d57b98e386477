"""The drift guard: a syndrome that lets a decoder repair decisions made near a threshold.

Table indexes and skip flags come from a floating-point network, so another machine may put a few
elements on the other side of a threshold. That always changes the parity of the decision. The
encoder counts the k doubtful elements of a chunk, gives every element a fixed key of k + 16 bits,
and sends the XOR of the keys of the odd decisions. A decoder that finds another XOR solves, over
GF(2), for the elements near a threshold whose keys make up the difference.
"""

from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.stream import UNDECODABLE, Reader, Writer
from lic_zoo._utils.integers import divide_up
from lic_zoo.errors import FormatError

_SPARE_BITS = 16
_SPARE_CANDIDATES = 6
_FULL = 240
"""A chunk ends at this many doubtful elements, which keeps the cost linear."""

_SPLITMIX_STEPS = np.array(
    [(0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)], np.uint64
)


class Decisions(NamedTuple):
    """Integer decisions, the choice across each one's nearest threshold, and the distance to it."""

    chosen: np.ndarray
    other: np.ndarray
    margin: np.ndarray

    def followed_by(self, more: "Decisions") -> "Decisions":
        return Decisions(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))


class Chunk(NamedTuple):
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
    """Return the key of each element, cut to its lowest `bits`."""
    words = np.stack([_key_words(places, word) for word in range(4)], axis=1).astype("<u8")
    return [int.from_bytes(row.tobytes(), "little") & (1 << bits) - 1 for row in words]


def syndrome(chosen: np.ndarray, bits: int) -> int:
    return _xor_of_keys(np.flatnonzero((chosen & 1).astype(bool)), bits)


def protect(decisions: Decisions, tolerance: float) -> list[Chunk]:
    """Return the chunks that cover a drift of `tolerance`."""
    doubtful = np.flatnonzero(decisions.margin < tolerance)
    ends = [*(doubtful[_FULL - 1 :: _FULL] + 1).tolist(), len(decisions.chosen)]
    counts = [_FULL] * (len(ends) - 1) + [len(doubtful) % _FULL]
    return [
        Chunk(count, end - start, syndrome(decisions.chosen[start:end], count + _SPARE_BITS))
        for count, start, end in zip(counts, [0, *ends], ends, strict=False)
    ]


def write(writer: Writer, chunks: list[Chunk]) -> None:
    for chunk in chunks:
        writer.number(chunk.doubtful)
        if chunk.doubtful == _FULL:
            writer.number(chunk.length - _FULL)
        writer.bits(chunk.syndrome, chunk.doubtful + _SPARE_BITS)


def repair(reader: Reader, decisions: Decisions) -> np.ndarray:
    """Return the encoder's decisions, or raise if the drift is beyond repair."""
    chosen, start = decisions.chosen.copy(), 0
    while True:
        doubtful, length = reader.number(_FULL), len(chosen) - start
        if doubtful == _FULL:
            if length < _FULL:
                raise FormatError(UNDECODABLE)
            length = _FULL + reader.number(length - _FULL)
        span = slice(start, start + length)
        bits = doubtful + _SPARE_BITS
        if difference := reader.bits(bits) ^ syndrome(chosen[span], bits):
            flipped = start + solve(difference, decisions.margin[span], doubtful, bits)
            chosen[flipped] = decisions.other[flipped]
        if doubtful < _FULL:
            return chosen
        start += length


def solve(difference: int, margin: np.ndarray, doubtful: int, bits: int) -> np.ndarray:
    """Return the places whose keys XOR to `difference`, trying the nearest to a threshold first."""
    count = min(doubtful + _SPARE_CANDIDATES, len(margin))
    nearest = np.argpartition(margin, count - 1)[:count] if count else np.empty(0, np.int64)
    nearest = nearest[np.argsort(margin[nearest], kind="stable")]
    basis: dict[int, tuple[int, int]] = {}  # By leading bit: a key, and the candidates in it.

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
