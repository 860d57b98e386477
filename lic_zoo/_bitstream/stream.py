"""The range coder, which codes symbols under a table, binary flags, integers and raw bits.

A symbol outside its table's range is coded as the table's escape symbol, followed by raw bits.
"""

import functools
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from lic_zoo._bitstream.table import Table, range_coding
from lic_zoo.errors import FormatError

MAX_SYMBOL = 1 << 24
_LENGTH_BITS = 5

UNDECODABLE = (
    "The data cannot be decoded exactly. Either it is damaged, or the model's floating-point "
    "results on this machine differ too much from those on the machine that wrote it."
)


@functools.cache
def _uniform(bits: int) -> Any:
    return range_coding().model.Uniform(1 << bits)


@functools.cache
def _bernoulli() -> Any:
    return range_coding().model.Bernoulli(perfect=False)


def group(indexes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct value of `indexes` with the positions where it occurs, both ascending."""
    if not len(indexes):
        return
    # NumPy's radix sort is quickest on the smallest integer type.
    indexes = indexes.astype(np.min_scalar_type(indexes.max()), copy=False)
    order = np.argsort(indexes, kind="stable")
    ordered = indexes.take(order)
    edges = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    for value, (start, end) in zip(ordered[edges[:-1]].tolist(), pairwise(edges), strict=True):
        yield value, order[start:end]


def slots(table: Table, symbols: np.ndarray) -> np.ndarray:
    """Return each symbol's index in `table.counts`. Out-of-range symbols get the escape's index."""
    # As unsigned integers, symbols below `low` wrap around and become very large.
    shifted = np.subtract(symbols, table.low, dtype=np.int32).view(np.uint32)
    return np.minimum(shifted, len(table.counts) - 1).view(np.int32)


class Writer:
    """Writes values to a range-coded stream."""

    def __init__(self) -> None:
        self._coder = range_coding().queue.RangeEncoder()

    def bits(self, value: int, count: int) -> None:
        """Write the lowest `count` bits of `value`."""
        for start in range(0, count, 16):
            width = min(16, count - start)
            self._coder.encode(value >> start & (1 << width) - 1, _uniform(width))

    def number(self, value: int) -> None:
        """Write a non-negative integer in the Elias gamma code."""
        length = (value + 1).bit_length() - 1
        for bit in [0] * length + [1]:
            self.bits(bit, 1)
        self.bits(value + 1, length)

    def flags(self, probabilities: np.ndarray, flags: np.ndarray) -> None:
        """Write binary flags, each with its own probability of being 1."""
        self._coder.encode(flags, _bernoulli(), probabilities)

    def symbols(self, table: Table, symbols: np.ndarray) -> None:
        places = slots(table, symbols)
        self._coder.encode(places, table.coder_model)
        if len(escaped := symbols[places == len(table.counts) - 1]):
            escaped = escaped.astype(np.int64)
            high = table.low + len(table.counts) - 2
            beyond = np.where(
                escaped < table.low, 2 * (table.low - escaped) - 1, 2 * (escaped - high)
            )
            width = int(beyond.max()).bit_length()
            self.bits(width, _LENGTH_BITS)
            for start in range(0, width, 16):
                step = min(16, width - start)
                part = beyond >> start & (1 << step) - 1
                self._coder.encode(part.astype(np.int32), _uniform(step))

    def finish(self) -> bytes:
        return self._coder.get_compressed().astype("<u4").tobytes()


class Reader:
    """Reads the values that `Writer` wrote. Raises `FormatError` if the data is invalid."""

    def __init__(self, data: bytes) -> None:
        if len(data) % 4:
            raise FormatError("The coded symbols are cut short: they end inside a word.")
        words = np.frombuffer(data, "<u4").astype(np.uint32)
        self._coder = range_coding().queue.RangeDecoder(words)

    def _decode(self, model: Any, *arguments: Any) -> Any:
        try:
            return self._coder.decode(model, *arguments)
        except (AssertionError, ValueError) as cause:
            raise FormatError(UNDECODABLE) from cause

    def bits(self, count: int) -> int:
        return sum(self._decode(_uniform(min(16, count - s))) << s for s in range(0, count, 16))

    def number(self, highest: int) -> int:
        """Read a non-negative integer, and raise if it is above `highest`."""
        for length in range((highest + 1).bit_length()):
            if self.bits(1):
                if (value := (1 << length | self.bits(length)) - 1) <= highest:
                    return value
                break
        raise FormatError(UNDECODABLE)

    def flags(self, probabilities: np.ndarray) -> np.ndarray:
        return self._decode(_bernoulli(), probabilities)

    def symbols(self, table: Table, count: int) -> np.ndarray:
        places = self._decode(table.coder_model, count)
        symbols = places + table.low
        escaped = (places == len(table.counts) - 1).nonzero()[0]
        if len(escaped):
            width = self.bits(_LENGTH_BITS)
            beyond = np.zeros(len(escaped), np.int64)
            for start in range(0, width, 16):
                part = self._decode(_uniform(min(16, width - start)), len(escaped))
                beyond |= part.astype(np.int64) << start
            high = table.low + len(table.counts) - 2
            symbols[escaped] = np.where(
                beyond & 1, table.low - (beyond + 1) // 2, high + beyond // 2
            )
        return symbols
