"""Writing PNG and TIFF files with 16 bits, which Pillow does only for plain grey."""

import io
import struct
import zlib

import numpy as np
from PIL import Image

from lic_zoo._images import colour
from lic_zoo._images.depth import HIGHEST, SIGNED_OFFSET, to_16_bits
from lic_zoo._images.picture import Picture
from lic_zoo._images.segments import png_segments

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


def _chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I4s", len(data), name) + data + struct.pack(">I", zlib.crc32(name + data))


def _pixel_chunks(samples: np.ndarray) -> list[bytes]:
    """Compress 16-bit samples, each row as its difference from the row above."""
    rows = samples.astype(">u2", order="C").reshape(len(samples), -1).view(np.uint8)
    filtered = np.full((len(rows), 1 + rows.shape[1]), _FILTER_UP, np.uint8)
    filtered[:, 1:] = rows
    filtered[1:, 1:] -= rows[:-1]
    data = zlib.compress(filtered.data)
    return [_chunk(b"IDAT", data[at : at + _CHUNK]) for at in range(0, len(data), _CHUNK)]


def png(picture: Picture) -> bytes:
    """Join the pixels and the chunks that Pillow writes for everything else.

    The pixels are compressed here, because an exported decoder has no library that could do it.
    """
    colour.attach(carrier := Image.new("L", (1, 1)), picture.colour, picture.metadata)
    carrier.save(buffer := io.BytesIO(), "PNG")
    signature, *segments, end = png_segments(buffer.getvalue())
    chunks = [segment.data for segment in segments if segment.optional]
    height, width, channels = (samples := picture.samples()).shape
    header = _chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 16, _COLOUR_TYPES[channels]))
    return b"".join([signature.data, header, *chunks, *_pixel_chunks(samples), end.data])


def tiff(picture: Picture, exponent: float | None) -> bytes:
    """Return a TIFF file. `exponent` converts the samples from another gamma to the usual one."""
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
