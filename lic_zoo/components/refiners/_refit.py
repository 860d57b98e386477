"""The base class of the table refiners from "Reducing the Amortization Gap" (2022)."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from lic_zoo import portable
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import Table, TableRefiner

SIGMAS = 0.1 * portable.exp(np.arange(256) / 32)
"""The standard deviation that each value of a byte stands for."""


class Refit(TableRefiner):
    """Replaces coding tables with distributions that a few bytes describe, where that saves bits.

    The section holds one flag bit for each table of the right kind, followed by the bytes of each
    flagged table.

    Attributes:
        kind: The `Table.kind` that the refiner applies to.
        size: The number of bytes that describe one table.
    """

    kind: str
    size: int

    @abstractmethod
    def _search(self, table: Table, histogram: np.ndarray) -> bytes:
        """Return the bytes that best fit a histogram of `table.symbols`.

        Only the encoder calls this, so the result may differ between machines.
        """

    @abstractmethod
    def _weights(self, table: Table, code: bytes) -> np.ndarray:
        """Return a weight for each of `table.symbols`, bit-identically on every machine."""

    def _refitted(self, table: Table, code: bytes) -> Table:
        weights = self._weights(table, code)
        shares = weights / np.cumsum(weights)[-1]
        return table.refit(np.append(shares * int(table.counts[:-1].sum()), table.counts[-1]))

    def _code(self, table: Table, histogram: np.ndarray) -> bytes:
        """Return the bytes for one table, or `b""` to leave the table unchanged."""
        to_beat = table.bits(histogram) - 8 * self.size
        if not histogram[:-1].any() or table.ideal_bits(histogram) >= to_beat:
            return b""
        code = self._search(table, histogram[:-1])
        return code if self._refitted(table, code).bits(histogram) < to_beat else b""

    def fit(self, tables: Sequence[Table], histograms: Sequence[np.ndarray]) -> bytes:
        codes = [
            self._code(t, h) for t, h in zip(tables, histograms, strict=True) if t.kind == self.kind
        ]
        flags = np.array([bool(code) for code in codes], bool)
        return np.packbits(flags, bitorder="little").tobytes() + b"".join(codes)

    def apply(self, tables: Sequence[Table], section: bytes) -> list[Table]:
        places = [place for place, table in enumerate(tables) if table.kind == self.kind]
        start = math.ceil(len(places) / 8)
        flags = np.unpackbits(np.frombuffer(section[:start], np.uint8), bitorder="little")
        flagged = [place for place, flag in zip(places, flags, strict=False) if flag]
        expected = start + self.size * len(flagged)
        if len(section) != expected:
            fault = "too long" if len(section) > expected else "cut short"
            raise FormatError(f"The data is damaged: a refiner's section is {fault}.")
        result = list(tables)
        for place, first in zip(flagged, range(start, expected, self.size), strict=True):
            result[place] = self._refitted(tables[place], section[first : first + self.size])
        return result
