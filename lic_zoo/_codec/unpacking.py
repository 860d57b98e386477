"""The steps of `decode` that need no network. An exported decoder uses them too."""

import os
from collections.abc import Callable
from typing import IO

import numpy as np
from PIL import Image

from lic_zoo._bitstream.container import Container
from lic_zoo._images.parts import unpack_alpha, unpack_depth, unpack_lossless, unpack_tags
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import to_array, to_image
from lic_zoo._utils import files
from lic_zoo.errors import FormatError, UsageError

Coded = bytes | files.PathLike | IO[bytes]

DecodePixels = Callable[[bytes, bool], np.ndarray]
"""Takes the model's identity and a flag, and returns (H, W, 3) as floats if set or else uint8."""


def read_container(data: Coded, max_pixels: int) -> Container:
    if isinstance(data, str | os.PathLike):
        data = files.read_file(data, FormatError)
    elif hasattr(data, "read"):
        data = files.read_stream(data, FormatError)
    if not isinstance(data, bytes | bytearray | memoryview):
        raise UsageError(f"decode takes bytes or a path, not {type(data).__name__}.")
    return Container.unpack(bytes(data), max_pixels)


def unpack_picture(container: Container, decode_pixels: DecodePixels) -> Picture:
    width, height, grey = container.width, container.height, container.grey
    tags = unpack_tags(extras := container.extras)
    depth = unpack_depth(extras, (height, width, 1 if grey else 3))
    if container.identity is None:
        mode = "RGBA" if "alpha" in extras else "RGB"
        samples = unpack_lossless(container.payload, width, height, mode)
        rgb, alpha = samples[..., :3], samples[..., 3] if "alpha" in extras else None
    else:
        alpha = unpack_alpha(extras, width, height)
        rgb = decode_pixels(container.identity, bool(depth))
    return Picture(rgb, grey, alpha, tags, depth, "as_rgb" in extras)


def as_result(picture: Picture, as_array: bool) -> Image.Image | np.ndarray:
    return to_array(picture) if as_array else to_image(picture)
