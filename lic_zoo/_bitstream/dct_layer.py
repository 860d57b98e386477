"""The enhancement layer: the error of a decoded image, coded in 8×8 DCT blocks.

Coefficients have the shape (planes, 8, 8, rows, columns), where rows and columns count blocks. A
plane is one channel after an orthonormal colour transform. The unit is one 8-bit level.

The contexts are computed from earlier symbols in integer arithmetic, and never from the decoded
image. They are therefore identical on every machine, and need no drift guard.
"""

import functools
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.stream import UNDECODABLE, Reader, Writer, group, slots
from lic_zoo._bitstream.table import TOTAL, Table
from lic_zoo._bitstream.wire import Cursor
from lic_zoo.errors import FormatError

SIDE = 8
_STRIP_BLOCKS = 1 << 14

_INDEXES = np.arange(SIDE)
_DCT = np.cos(np.outer(_INDEXES, _INDEXES + 0.5) * np.pi / SIDE)
_DCT /= np.linalg.norm(_DCT, axis=1, keepdims=True)
_BASIS = np.kron(_DCT, _DCT).astype(np.float32)
_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _mixing(channels: int) -> np.ndarray:
    """Return the orthonormal colour transform, a matrix from channels to planes."""
    return (_COLOURS if channels == 3 else np.eye(channels)).astype(np.float32)


def grid(image: np.ndarray) -> tuple[int, int, int]:
    """Return the number of planes, of rows of blocks and of columns of blocks."""
    height, width, channels = image.shape
    return channels, -(-height // SIDE), -(-width // SIDE)


def strips(image: np.ndarray) -> Iterator[np.ndarray]:
    """Yield views that each hold whole rows of blocks. Coding strip by strip bounds the memory."""
    height = SIDE * max(_STRIP_BLOCKS // grid(image)[2], 1)
    return (image[top : top + height] for top in range(0, len(image), height))


def to_coefficients(image: np.ndarray, step: float = 1) -> np.ndarray:
    """Return the coefficients of (H, W, C) from 0 to 1, divided by `step`.

    The last row and column are repeated to fill whole blocks.
    """
    planes, rows, columns = grid(image)
    extra = (0, rows * SIDE - image.shape[0]), (0, columns * SIDE - image.shape[1]), (0, 0)
    image = np.pad(image, extra, "edge") if extra[0][1] or extra[1][1] else image
    # Two matrix products do the separable transform, and also reorder the axes without a copy.
    vertical = _DCT.astype(np.float32) @ image.reshape(rows, SIDE, -1)
    horizontal = np.einsum("pc,vx->pvxc", 255 / step * _mixing(planes), _DCT).astype(np.float32)
    result = horizontal.reshape(planes * SIDE, -1) @ vertical.reshape(-1, SIDE * planes).T
    return result.reshape(planes, SIDE, rows, SIDE, columns).transpose(0, 3, 1, 2, 4)


def to_image(coefficients: np.ndarray) -> np.ndarray:
    """Invert `to_coefficients`. The result includes the padding."""
    planes, _, _, rows, columns = coefficients.shape
    mixed = _BASIS.T @ coefficients.reshape(planes, SIDE * SIDE, -1)
    samples = (_mixing(planes).T / 255 @ mixed.reshape(planes, -1)).reshape(coefficients.shape)
    return samples.transpose(3, 1, 4, 2, 0).reshape(rows * SIDE, columns * SIDE, planes)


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


_ROUNDING_OFFSET = 0.36

# Estimated costs of a coded block, of a coded block that has only zeros, and of a nonzero value.
# Blocks of zeros remove false colour or ringing. They are cheap because they come in groups.
_BLOCK_BITS = 8.0
_EMPTY_BLOCK_BITS = 2.0
_VALUE_BITS = 1.4

_SHARES = np.arange(1, SIDE * SIDE + 1) / (SIDE * SIDE + 1)
_POSITION_BITS = np.append(0, np.cumsum(np.log2((1 - _SHARES) / _SHARES)))
"""log₂ of the number of ways to place n nonzero values in a block, indexed by n."""


def _quantized(target: np.ndarray, bit_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantize N blocks, (64, N). Also return each block's squared error + `bit_cost` · bits."""
    size = np.abs(target)
    magnitudes = np.minimum(np.floor(size + np.float32(_ROUNDING_OFFSET)), MAX_MAGNITUDE)
    count = np.count_nonzero(magnitudes, axis=0)
    bits = _BLOCK_BITS + _POSITION_BITS[count] + _VALUE_BITS * count
    bits[count == 0] = _EMPTY_BLOCK_BITS
    bits += 2 * np.log2(np.maximum(magnitudes, 1)).sum(0)
    return np.copysign(magnitudes, target), np.square(size - magnitudes).sum(0) + bit_cost * bits


def _lower_bounds(target: np.ndarray, bit_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """Return lower bounds on the cost of each block's DC coefficient, and of its other 63.

    A coefficient is either dropped, which costs its square, or coded, which costs its bits.
    """
    costs = np.square(target)
    costs.clip(0, bit_cost * _VALUE_BITS, out=costs)
    return costs[0], costs[1:].sum(0)


class Choice(NamedTuple):
    """The symbols of one strip. `gain` is how much they lower squared error + bit cost · bits."""

    modes: np.ndarray
    values: np.ndarray
    gain: float


def choose(original: np.ndarray, decoded: np.ndarray, bit_cost: float) -> Choice:
    """Return the modes and values that minimise squared error + `bit_cost` · estimated bits.

    `original` and `decoded` are coefficients, in units of the quantization step.
    """
    planes, _, _, rows, columns = original.shape
    modes = np.zeros((planes, rows * columns), np.int32)
    values = np.zeros((planes, SIDE * SIDE, rows * columns), np.int16)
    gain = 0.0
    for plane in range(planes):
        wanted = original[plane].reshape(SIDE * SIDE, -1)
        error = np.subtract(original[plane], decoded[plane], order="C").reshape(wanted.shape)
        best = np.einsum("kn,kn->n", error, error)
        of_error, of_wanted = (_lower_bounds(target, bit_cost) for target in (error, wanted))
        for mode, mean, detail, bound, bits in [
            (ADD, error, error, of_error[0] + of_error[1], _BLOCK_BITS),
            (REPLACE_DETAIL, error, wanted, of_error[0] + of_wanted[1], _EMPTY_BLOCK_BITS),
            (REPLACE, wanted, wanted, of_wanted[0] + of_wanted[1], _EMPTY_BLOCK_BITS),
        ]:
            blocks = np.flatnonzero(bound + bit_cost * bits < best)  # This rules out most blocks.
            found, cost = _quantized(np.vstack([mean[0, blocks], detail[1:, blocks]]), bit_cost)
            better = cost < best[blocks]
            blocks = blocks[better]
            gain += float((best[blocks] - cost[better]).sum())
            best[blocks], modes[plane, blocks] = cost[better], mode
            values[plane][:, blocks] = found[:, better]
    return Choice(modes.reshape(planes, rows, columns), values.reshape(original.shape), gain)


_STEP_UNIT = 64
_LOWEST_STEP, _HIGHEST_STEP = 16, 0xFFFF
_OVERHEAD_BITS = 300  # The headers, and the extra bits that tables cost before they adapt.


def _update_checksum(check: int, modes: np.ndarray, values: np.ndarray) -> int:
    check = zlib.crc32(modes.astype(np.uint8).tobytes(), check)
    return zlib.crc32(values.transpose(0, 3, 4, 1, 2)[modes > 0].astype("<i2").tobytes(), check)


class DctLayer:
    """Codes the error of a decoded image in 8×8 DCT blocks.

    Images are float32 arrays of shape (H, W, C), with values from 0 to 1.
    """

    @staticmethod
    def encode(original: np.ndarray, decoded: np.ndarray, step: float, bit_cost: float) -> bytes:
        """Return a section, which is empty if the correction is not worth its bits.

        Args:
            original: The image that the encoder was given.
            decoded: The image that the decoder has before this section.
            step: The quantization step, in 8-bit levels.
            bit_cost: The total squared error, in 8-bit levels, that each bit must remove.
        """
        stored = min(max(round(step * _STEP_UNIT), _LOWEST_STEP), _HIGHEST_STEP)
        step = stored / _STEP_UNIT
        in_steps = functools.partial(to_coefficients, step=step)
        choices = [
            choose(in_steps(wanted), in_steps(present), bit_cost / step**2)
            for wanted, present in zip(strips(original), strips(decoded), strict=True)
        ]
        if sum(choice.gain for choice in choices) * step**2 <= _OVERHEAD_BITS * bit_cost:
            return b""
        syntax, check = Syntax(writer := Writer()), 0
        for modes, values, _ in choices:
            syntax.code(modes, values)
            check = _update_checksum(check, modes, values)
        return struct.pack("<HH", stored, check & 0xFFFF) + writer.finish()

    @staticmethod
    def apply(decoded: np.ndarray, section: bytes) -> np.ndarray:
        """Return the corrected image. Raise `FormatError` if the section is damaged."""
        cursor = Cursor(section)
        stored, expected = struct.unpack("<HH", cursor.take(4, "the enhancement layer"))
        if stored < _LOWEST_STEP:
            raise FormatError("The file is damaged: its enhancement layer's step is too small.")
        syntax, check = Syntax(Reader(section[cursor.position :])), 0
        result = decoded.copy()
        for strip in strips(result):
            planes, rows, columns = grid(strip)
            modes = np.zeros((planes, rows, columns), np.int32)
            values = np.zeros((planes, SIDE, SIDE, rows, columns), np.int16)
            syntax.code(modes, values)
            check = _update_checksum(check, modes, values)
            change = values * np.float32(stored / _STEP_UNIT)
            if (modes >= REPLACE_DETAIL).any():
                removed = to_coefficients(strip) * (modes >= REPLACE_DETAIL)[:, None, None]
                removed[:, 0, 0] *= modes == REPLACE
                change -= removed
            strip += to_image(change)[: strip.shape[0], : strip.shape[1]]
        if check & 0xFFFF != expected:
            raise FormatError("The file is damaged: its enhancement layer fails its checksum.")
        return result
