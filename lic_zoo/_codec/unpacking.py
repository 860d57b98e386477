"""The steps of `decode` that need no network. An exported decoder uses them too."""

import os
import warnings
from collections.abc import Callable
from typing import IO

import numpy as np
from PIL import Image

from lic_zoo._bitstream.container import Container
from lic_zoo._images import lossless
from lic_zoo._images.deep_files import to_array
from lic_zoo._images.extras import unpack_alpha, unpack_depth, unpack_parts
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import to_image
from lic_zoo._utils import files
from lic_zoo.errors import FormatError, LicWarning, UsageError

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
    colour, metadata = unpack_parts(container.extras)
    depth = unpack_depth(container.extras, (height, width, 1 if grey else 3))
    if container.identity is None:
        rgba = lossless.unpack(container.payload, width, height)
        rgb = rgba[..., :3] / np.float32(255) if depth else rgba[..., :3]
        alpha = rgba[..., 3] if "alpha" in container.extras else None
    else:
        alpha = unpack_alpha(container.extras, width, height)
        rgb = decode_pixels(container.identity, bool(depth))
    return Picture(rgb, grey, alpha, colour, metadata, depth)


def as_result(picture: Picture, as_array: bool) -> Image.Image | np.ndarray:
    if as_array:
        return to_array(picture)
    image = to_image(picture)
    if picture.depth and image.mode != "I;16":
        message = (
            f"The file has 16 bits per sample, but Pillow's mode {image.mode} holds 8. To get all "
            "16, pass as_array=True, or decompress the file on the command line."
        )
        warnings.warn(message, LicWarning, stacklevel=3)
    return image
