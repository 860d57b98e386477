"""The encoder's choice of each block's mode and values."""

from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.enhancement.blocks import SIDE
from lic_zoo._bitstream.enhancement.syntax import ADD, MAX_MAGNITUDE, REPLACE, REPLACE_DETAIL

_ROUNDING_OFFSET = 0.36
_BLOCK_BITS = 8.0
_EMPTY_BLOCK_BITS = 2.0  # Such blocks remove false colour or ringing, and come in groups.
_VALUE_BITS = 1.4

_SHARES = np.arange(1, SIDE * SIDE + 1) / (SIDE * SIDE + 1)
_POSITION_BITS = np.append(0, np.cumsum(np.log2((1 - _SHARES) / _SHARES)))
"""log₂ of the number of ways to place n values in a block, by n."""


def _quantized(target: np.ndarray, bit_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """Return whole numbers for (64, N), and each block's squared error plus its bits' cost."""
    size = np.abs(target)
    magnitudes = np.minimum(np.floor(size + np.float32(_ROUNDING_OFFSET)), MAX_MAGNITUDE)
    count = np.count_nonzero(magnitudes, axis=0)
    bits = _BLOCK_BITS + _POSITION_BITS[count] + _VALUE_BITS * count
    bits[count == 0] = _EMPTY_BLOCK_BITS
    bits += 2 * np.log2(np.maximum(magnitudes, 1)).sum(0)
    return np.copysign(magnitudes, target), np.square(size - magnitudes).sum(0) + bit_cost * bits


class Choice(NamedTuple):
    """The symbols of one strip, and the squared error that they save beyond their bits' cost."""

    modes: np.ndarray
    values: np.ndarray
    gain: float


def choose(original: np.ndarray, decoded: np.ndarray, bit_cost: float) -> Choice:
    """Return the modes and the values that cost least, by an estimate of their bits.

    The coefficients are in units of the step. `bit_cost` is the squared error that a bit is worth.
    """
    planes, _, _, rows, columns = original.shape
    modes = np.zeros((planes, rows * columns), np.int32)
    values = np.zeros((planes, SIDE * SIDE, rows * columns), np.int16)
    gain = 0.0
    for plane in range(planes):
        wanted = original[plane].reshape(SIDE * SIDE, -1)
        error = wanted - decoded[plane].reshape(SIDE * SIDE, -1)
        best = np.square(error).sum(0)
        targets = {ADD: error, REPLACE_DETAIL: np.vstack([error[:1], wanted[1:]]), REPLACE: wanted}
        for mode, target in targets.items():
            # Each coefficient costs its error or its bits, which rules out most blocks cheaply.
            least = np.minimum(np.square(target), bit_cost * _VALUE_BITS).sum(0)
            least += bit_cost * (_BLOCK_BITS if mode == ADD else _EMPTY_BLOCK_BITS)
            blocks = np.flatnonzero(least < best)
            found, cost = _quantized(target[:, blocks], bit_cost)
            better = cost < best[blocks]
            blocks = blocks[better]
            gain += float((best[blocks] - cost[better]).sum())
            best[blocks], modes[plane, blocks] = cost[better], mode
            values[plane][:, blocks] = found[:, better]
    return Choice(modes.reshape(planes, rows, columns), values.reshape(original.shape), gain)
