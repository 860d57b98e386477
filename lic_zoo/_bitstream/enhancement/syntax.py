"""The order and the contexts of the layer's symbols, for both the encoder and the decoder.

The contexts are computed from earlier symbols in integer arithmetic, and never from the decoded
image. They are therefore identical on every machine, and need no drift guard.
"""

import numpy as np

from lic_zoo._bitstream.enhancement.blocks import SIDE
from lic_zoo._bitstream.stream import UNDECODABLE, Reader, Writer, group, slots
from lic_zoo._bitstream.table import TOTAL, Table
from lic_zoo.errors import FormatError

KEEP, ADD, REPLACE_DETAIL, REPLACE = MODES = range(4)
"""What the decoder does with a block of one plane.

KEEP leaves the block unchanged, and has no coded values. ADD adds the values to the block.
REPLACE_DETAIL adds them to the block's mean. REPLACE uses the values alone.
"""

MAX_MAGNITUDE = (1 << 15) - 1

_SYMBOLS = 16
_INCREMENT = 16
_MEMORY = 1 << 14
_THRESHOLDS = np.array([1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 60, 90, 140, 240])
_NEIGHBOURS = {(1, 0): 3, (0, 1): 3, (2, 0): 2, (0, 2): 2, (1, 1): 1}
"""The weight of each lower frequency of a block in a context, by its offset along the two axes."""


class _AdaptiveTables:
    """One coding table for each context. A table is updated after each batch of its symbols."""

    def __init__(self, coder: Writer | Reader, weights: np.ndarray) -> None:
        self._coder = coder
        self._first_weights = weights
        self._weights: dict[int, np.ndarray] = {}

    def code(self, contexts: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """Write `symbols` when encoding, or read into them when decoding. Return them."""
        for context, places in group(contexts):
            weights = self._weights.get(context, self._first_weights)
            while len(places):
                total = int(weights.sum())
                batch, places = places[: total // 4], places[total // 4 :]
                counts = weights * (TOTAL // total)
                counts[0] += TOTAL % total
                table = Table("scale", 0, counts)
                if isinstance(self._coder, Writer):
                    self._coder.symbols(table, symbols[batch])
                else:
                    symbols[batch] = self._coder.symbols(table, len(batch))
                seen = np.bincount(slots(table, symbols[batch]), minlength=len(weights))
                weights = weights + _INCREMENT * seen
                while weights.sum() > _MEMORY:
                    weights = (weights + 1) // 2
            self._weights[context] = weights
        return symbols


def _neighbour_sum(values: np.ndarray) -> np.ndarray:
    """Return the sum of the four neighbours of each entry of a map."""
    padded = np.pad(values, 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]


def _checked(symbols: np.ndarray, highest: int) -> np.ndarray:
    if not 0 <= symbols.min(initial=0) <= symbols.max(initial=0) <= highest:
        raise FormatError(UNDECODABLE)
    return symbols


class Syntax:
    """Codes the strips of one image. Decoding fills in the arrays, which must start as zeros."""

    def __init__(self, coder: Writer | Reader) -> None:
        self._coder = coder
        self._modes = _AdaptiveTables(coder, np.array([32, 8, 4, 4, 1], np.int64))
        self._magnitudes = _AdaptiveTables(
            coder, np.maximum(16 >> np.arange(_SYMBOLS + 1, dtype=np.int64), 1)
        )

    def code(self, modes: np.ndarray, values: np.ndarray) -> None:
        """Code the modes, (planes, rows, columns), and the values, shaped like coefficients."""
        for plane in range(len(modes)):
            self._code_modes(modes, plane)
            if modes[plane].any():
                self._code_values(modes[plane], values, plane)

    def _code_modes(self, modes: np.ndarray, plane: int) -> None:
        """Code the modes in two checkerboard passes. The second uses four neighbours as context."""
        own = modes[plane]
        earlier = 1 + modes[plane - 1] if plane else np.zeros_like(own)
        odd = np.indices(own.shape).sum(0) % 2 == 1
        own[~odd] = _checked(self._modes.code(earlier[~odd], own[~odd]), REPLACE)
        coded, replaced = (
            _neighbour_sum((own >= mode).astype(int)) for mode in (ADD, REPLACE_DETAIL)
        )
        sides = 1 + 2 * ((coded + 1) // 2) + (2 * replaced > coded)
        own[odd] = _checked(self._modes.code((5 * sides + earlier)[odd], own[odd]), REPLACE)

    def _code_values(self, modes: np.ndarray, values: np.ndarray, plane: int) -> None:
        """Code one diagonal of frequencies at a time, in all the coded blocks at once."""
        coded = modes != KEEP
        own = values[plane][:, :, coded].astype(np.int32)
        earlier = np.abs(values[plane - 1][:, :, coded]) if plane else np.zeros_like(own)
        known = np.zeros((SIDE + 2, SIDE + 2, own.shape[2]), np.int32)
        activity = np.zeros(modes.shape, np.int32)
        for diagonal in range(2 * SIDE - 1):
            u = np.arange(max(diagonal - SIDE + 1, 0), min(diagonal + 1, SIDE))
            v = diagonal - u
            expected = 3 * earlier[u, v].astype(np.int32)
            expected += (4 * activity + _neighbour_sum(activity))[coded] // 16
            for (down, across), weight in _NEIGHBOURS.items():
                expected += weight * known[u + 2 - down, v + 2 - across]
            contexts = np.searchsorted(_THRESHOLDS, expected, "right").astype(np.uint8)
            if diagonal == 0:
                contexts = len(_THRESHOLDS) + modes[coded][None].astype(np.uint8)
            contexts += 32 * min(plane, 1)
            magnitudes = self._magnitudes.code(contexts.ravel(), np.abs(own[u, v]).ravel())
            magnitudes = _checked(magnitudes, MAX_MAGNITUDE).reshape(contexts.shape)
            known[u + 2, v + 2] = magnitudes
            activity[coded] = activity[coded] * 3 // 4 + 2 * magnitudes.sum(0)
        magnitudes = known[2:, 2:]
        negative = self._code_signs((own < 0)[magnitudes > 0].astype(np.int32))
        magnitudes[magnitudes > 0] *= 1 - 2 * negative
        values[plane][:, :, coded] = magnitudes

    def _code_signs(self, negative: np.ndarray) -> np.ndarray:
        halves = np.full(len(negative), 0.5)
        if isinstance(self._coder, Reader):
            return self._coder.flags(halves)
        self._coder.flags(halves, negative)
        return negative
