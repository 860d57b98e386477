"""Reading files with more than 8 bits per sample. Pillow keeps that depth only for plain grey."""

import io
from typing import IO, Any

import numpy as np
from PIL import Image, PpmImagePlugin

from lic_zoo._images.depth import to_16_bits
from lic_zoo._images.source import Source, from_samples
from lic_zoo.errors import ImageError


def matches_file(image: Any, file: IO[bytes]) -> bool:
    """Return True if a PIL image has its file's pixels. Once it is loaded, a user can edit them."""
    if image.tile:
        return True
    stored = type(image)(file)
    stored.seek(image.tell())
    same_shape = (stored.mode, stored.size) == (image.mode, image.size)
    return same_shape and stored.tobytes() == image.tobytes()


def read_full_depth(image: Image.Image, data: bytes, bits: int) -> Source:
    """Decode the image's file again with a library that keeps all of its bits."""
    import imagecodecs

    samples = None
    if image.format == "PNG":
        samples = imagecodecs.png_decode(data)
    elif image.format == "JPEG2000":
        samples = imagecodecs.jpeg2k_decode(data)
    elif image.format == "AVIF":
        samples = imagecodecs.avif_decode(data, index=image.tell())
    elif image.format == "HEIF":
        import pillow_heif

        frames = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        samples = np.asarray(frames[image.tell()])
    elif image.format == "PPM":  # Pillow keeps all bits if it reads the samples as a wider PGM.
        tile: Any = PpmImagePlugin.PpmImageFile(io.BytesIO(data)).tile[0]
        header = f"P{int(data[1:2]) - 1} {3 * image.width} {image.height} {tile.args[-1]}\n"
        grey = np.asarray(Image.open(io.BytesIO(header.encode() + data[tile.offset :])), np.uint16)
        return from_samples(grey.reshape(image.height, image.width, 3), bits)
    if samples is not None and samples.dtype == np.uint8:  # `bits` was that of a gain map.
        return Source(image)
    if samples is None or samples.dtype != np.uint16 or samples.shape[:2] != image.size[::-1]:
        raise ImageError(
            f"it has {bits} bits per sample, but only 8 can be read from this {image.format} file. "
            "Convert it to a 16-bit PNG or TIFF first, or reduce it to 8 bits."
        )
    return from_samples(to_16_bits(np.atleast_3d(samples), 2**bits - 1), bits, image.mode == "CMYK")
