"""Writing and applying the enhancement layer's section of a file."""

import functools
import struct
import zlib

import numpy as np

from lic_zoo._bitstream.enhancement import blocks
from lic_zoo._bitstream.enhancement.choice import choose
from lic_zoo._bitstream.enhancement.syntax import REPLACE, REPLACE_DETAIL, Syntax
from lic_zoo._bitstream.stream import Reader, Writer
from lic_zoo._bitstream.wire import Cursor
from lic_zoo.errors import FormatError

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
        in_steps = functools.partial(blocks.to_coefficients, step=step)
        choices = [
            choose(in_steps(wanted), in_steps(present), bit_cost / step**2)
            for wanted, present in zip(blocks.strips(original), blocks.strips(decoded), strict=True)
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
        for strip in blocks.strips(result):
            planes, rows, columns = blocks.grid(strip)
            modes = np.zeros((planes, rows, columns), np.int32)
            values = np.zeros((planes, blocks.SIDE, blocks.SIDE, rows, columns), np.int16)
            syntax.code(modes, values)
            check = _update_checksum(check, modes, values)
            change = values * np.float32(stored / _STEP_UNIT)
            if (modes >= REPLACE_DETAIL).any():
                removed = blocks.to_coefficients(strip) * (modes >= REPLACE_DETAIL)[:, None, None]
                removed[:, 0, 0] *= modes == REPLACE
                change -= removed
            strip += blocks.to_image(change)[: strip.shape[0], : strip.shape[1]]
        if check & 0xFFFF != expected:
            raise FormatError("The file is damaged: its enhancement layer fails its checksum.")
        return result
