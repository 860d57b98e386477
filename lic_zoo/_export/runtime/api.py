"""The `decode` function of an exported package."""

import functools
from pathlib import Path

import numpy as np
from PIL import Image

from lic_zoo._codec.unpacking import Coded, as_result, read_container, unpack_picture
from lic_zoo._export.runtime.decoder import Decoder
from lic_zoo._images.picture import Picture
from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import UsageError

MODEL_FOLDER = "model"
_MAX_THREADS = 1024


@functools.lru_cache(maxsize=1)
def _decoder(threads: int) -> Decoder:
    return Decoder(Path(__file__).parents[2] / MODEL_FOLDER, threads)


def decode_picture(data: Coded, max_pixels: int, threads: int) -> Picture:
    if type(threads) is not int or not 0 <= threads <= _MAX_THREADS:
        raise UsageError(f"threads must be an integer from 0 to {_MAX_THREADS}, not {threads!r}.")
    container = read_container(data, max_pixels)
    return unpack_picture(container, functools.partial(_decoder(threads).pixels, container))


def decode(
    data: Coded, *, max_pixels: int = MAX_PIXELS, as_array: bool = False, threads: int = 0
) -> Image.Image | np.ndarray:
    """Decode a `.lic` file to a PIL image in the mode L, LA, RGB, RGBA or I;16 (16-bit grey).

    Args:
        data: The file's bytes, its path, or an open binary file.
        max_pixels: Raise `FormatError` if the file's header gives more pixels than this.
        as_array: Return a NumPy array of shape (H, W) or (H, W, C) instead. The array has 16 bits
            if the original image had more than 8. A PIL image cannot hold 16-bit colour.
        threads: The number of threads for ONNX Runtime. 0 means one thread for each core.
    """
    return as_result(decode_picture(data, max_pixels, threads), as_array)
