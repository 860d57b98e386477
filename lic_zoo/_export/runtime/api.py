"""`decode`, as an exported package offers it."""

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
        raise UsageError(f"threads is a whole number from 0 to {_MAX_THREADS}, not {threads!r}.")
    container = read_container(data, max_pixels)
    return unpack_picture(container, functools.partial(_decoder(threads).pixels, container))


def decode(
    data: Coded, *, max_pixels: int = MAX_PIXELS, as_array: bool = False, threads: int = 0
) -> Image.Image | np.ndarray:
    """Return the image in a `.lic` file, in the mode L, LA, RGB, RGBA or, for 16-bit grey, I;16.

    Args:
        data: The file's bytes, its path, or the open file.
        max_pixels: A file that claims a larger image is refused.
        as_array: Return an array (H, W) or (H, W, C), which has 16 bits if the original had more
            than 8. A PIL image cannot hold 16-bit colour.
        threads: How many threads the networks use. With 0 there is one for each core.
    """
    return as_result(decode_picture(data, max_pixels, threads), as_array)
