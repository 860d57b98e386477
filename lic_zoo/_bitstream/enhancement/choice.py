"""The encoder's rate-distortion choice of each block's mode and quantized coefficients."""

from typing import NamedTuple

import numpy as np

from lic_zoo._bitstream.enhancement.blocks import SIDE
from lic_zoo._bitstream.enhancement.syntax import ADD, MAX_MAGNITUDE, REPLACE, REPLACE_DETAIL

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
