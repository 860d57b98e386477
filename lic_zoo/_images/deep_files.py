"""Writing PNG and TIFF files with 16 bits, which Pillow does only for plain grey."""

import io
import struct
import zlib

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import putchunk

from lic_zoo._images import colour
from lic_zoo._images.depth import HIGHEST, SIGNED_OFFSET, to_16_bits
from lic_zoo._images.picture import Picture
from lic_zoo._images.segments import PNG_SIGNATURE, png_segments

_XMP_TAG, _BYTES = 700, 1
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # By the number of channels.
_FILTER_UP = 2
_CHUNK = 1 << 20


def to_array(picture: Picture) -> np.ndarray:
    """Return (H, W) or (H, W, C), in the original's type."""
    samples = picture.samples()
    if picture.depth and picture.depth.signed:
        samples = (samples - np.uint16(SIGNED_OFFSET)).view(np.int16)
    return samples[:, :, 0] if samples.shape[2] == 1 else samples


def png(picture: Picture) -> bytes:
    """Return a 16-bit PNG file, with the colour and metadata chunks that Pillow would write.

    The pixels are filtered here, because an exported decoder has no library that could do it.
    """
    height, width, channels = (samples := picture.samples()).shape
    rows = samples.astype(">u2", order="C").reshape(height, -1).view(np.uint8)
    filtered = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, _FILTER_UP, axis=1)
    pixels = zlib.compress(filtered.tobytes())
    colour.attach(carrier := Image.new("L", (1, 1)), picture.colour, picture.metadata)
    carrier.save(template := io.BytesIO(), "PNG")
    template.seek(0)
    (file := io.BytesIO()).write(PNG_SIGNATURE)
    putchunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 16, _COLOUR_TYPES[channels]))
    file.writelines(segment.data for segment in png_segments(template) if segment.optional)
    for start in range(0, len(pixels), _CHUNK):
        putchunk(file, b"IDAT", pixels[start : start + _CHUNK])
    putchunk(file, b"IEND")
    return file.getvalue()


def tiff(picture: Picture, exponent: float | None) -> bytes:
    """Return a TIFF file. If `exponent` is given, it converts the samples to a gamma of 2.2."""
    import tifffile

    samples = np.atleast_3d(to_array(picture))
    if exponent and samples.dtype == np.uint16:
        colours = samples[..., : 1 if picture.grey else 3]
        colours[...] = to_16_bits((colours / HIGHEST) ** exponent, 1)
    xmp = picture.metadata.get("xmp")
    tifffile.imwrite(
        buffer := io.BytesIO(),
        samples[:, :, 0] if samples.shape[2] == 1 else samples,
        photometric="minisblack" if picture.grey else "rgb",
        planarconfig="contig" if samples.shape[2] > 1 else None,
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        iccprofile=picture.colour.get("icc"),
        extratags=[(_XMP_TAG, _BYTES, len(xmp), xmp, True)] if xmp else [],
        metadata=None,
    )
    return buffer.getvalue()
