"""Writing PNG and TIFF files with 16 bits, which Pillow does only for plain grey."""

import io

import numpy as np
from PIL import Image

from lic_zoo._images import colour
from lic_zoo._images.depth import HIGHEST, SIGNED_OFFSET, to_16_bits
from lic_zoo._images.picture import Picture
from lic_zoo._images.segments import png_segments

_XMP_TAG, _BYTES = 700, 1


def to_array(picture: Picture) -> np.ndarray:
    """Return (H, W) or (H, W, C), in the original's type."""
    samples = picture.samples()
    if picture.depth and picture.depth.signed:
        samples = (samples - np.uint16(SIGNED_OFFSET)).view(np.int16)
    return samples[:, :, 0] if samples.shape[2] == 1 else samples


def png(picture: Picture) -> bytes:
    """Join imagecodecs' pixels and the chunks that Pillow writes for everything else."""
    import imagecodecs

    colour.attach(carrier := Image.new("L", (1, 1)), picture.colour, picture.metadata)
    carrier.save(buffer := io.BytesIO(), "PNG")
    chunks = [segment.data for segment in png_segments(buffer.getvalue()) if segment.optional]
    pixels = imagecodecs.png_encode(np.ascontiguousarray(picture.samples()))
    signature, header, *rest = (segment.data for segment in png_segments(bytes(pixels)))
    return b"".join([signature, header, *chunks, *rest])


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
