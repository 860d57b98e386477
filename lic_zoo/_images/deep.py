"""Reading the samples of files with more than 8 bits, which Pillow keeps only for plain grey."""

import io
from typing import IO, Any

import numpy as np
from PIL import Image

from lic_zoo._images.arrays import check_floats
from lic_zoo._images.depth import to_16_bits
from lic_zoo._images.source import Source, from_samples
from lic_zoo._images.tiff import narrowed


def of_wide_mode(image: Image.Image, lost: list[str]) -> Source:
    """Return the samples of an image in one of the modes I, I;16 and F."""
    samples = np.asarray(image)[..., None]
    if image.mode == "F":
        check_floats(samples, "it")
        lost.append("the depth beyond 16 bits")
        return from_samples(to_16_bits(samples, 1))
    if image.mode == "I" and image.format not in ("PNG", "PPM"):  # These two say that it is 16.
        return from_samples(narrowed(samples))
    samples = samples.astype(np.uint16)
    if (key := image.info.get("transparency")) is not None:
        samples = np.dstack([samples, (samples != key) * np.uint16(0xFFFF)])
    return from_samples(samples)


def of_file(image: Any, file: IO[bytes], bits: int) -> np.ndarray | None:
    """Return (H, W, C) as uint16 for an image that is not yet loaded, if its format allows."""
    import imagecodecs

    data, highest = file.read(), 2**bits - 1
    if image.format == "PNG":
        samples = imagecodecs.png_decode(data)
    elif image.format == "JPEG2000":
        samples = imagecodecs.jpeg2k_decode(data)
    elif image.format == "AVIF":
        samples = imagecodecs.avif_decode(data, index=image.tell())
    elif image.format == "HEIF":
        import pillow_heif

        frames = pillow_heif.open_heif(
            io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False
        )
        samples = np.asarray(frames[image.tell()])
    elif image.format == "PPM" and image.tile[0].codec_name == "ppm":
        shape, highest = (image.height, image.width, 3), image.tile[0].args[-1]
        samples = np.frombuffer(data, ">u2", np.prod(shape), image.tile[0].offset).reshape(shape)
    else:
        return None
    samples = np.atleast_3d(samples)
    usable = samples.shape[:2] == image.size[::-1] and samples.dtype.str[1:] == "u2"
    return to_16_bits(samples, highest) if usable else None
