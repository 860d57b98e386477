"""Moving colour information between Pillow's `info` and a `Picture`, and converting to sRGB."""

import io
import struct
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from lic_zoo._images.depth import HIGHEST, to_16_bits
from lic_zoo._images.metadata import EXIF_PREFIX, XMP_KEY

MAX_PROFILE = 1 << 24
SRGB_CICP = bytes([1, 13, 0, 1])

_PNG_UNIT = 100_000
_CHUNKS = {
    "gAMA": ("gamma", ">I", _PNG_UNIT),
    "cHRM": ("chromaticity", ">8I", _PNG_UNIT),
    "sRGB": ("srgb", ">B", 1),
    "cICP": ("cicp", ">4B", 1),
}
"""Each chunk's key in Pillow's `info`, its `struct` format, and the stored value of 1.0."""

CHUNK_SIZES = {name: struct.calcsize(layout) for name, (_, layout, _) in _CHUNKS.items()}


def profile_fits(profile: bytes, grey: bool) -> bool:
    return profile[16:20] == (b"GRAY" if grey else b"RGB ") and len(profile) <= MAX_PROFILE


def png_chunks(info: dict[Any, Any], lost: list[str]) -> dict[str, bytes]:
    chunks = {}
    for name, (key, layout, unit) in _CHUNKS.items():
        if key in info:
            values = info[key] if isinstance(info[key], tuple) else (info[key],)
            try:
                chunks[name] = struct.pack(layout, *(round(value * unit) for value in values))
            except (struct.error, TypeError, ValueError, OverflowError):
                lost.append(f"a damaged {name} part")
    return chunks


def attach(image: Image.Image, colour: dict[str, bytes], metadata: dict[str, bytes]) -> None:
    """Store colour information and metadata in `image.info`, and make `image.save` write them."""
    chunks = PngImagePlugin.PngInfo()
    for name, (key, layout, unit) in _CHUNKS.items():
        if name in colour:
            chunks.add(name.encode(), colour[name])
            values = struct.unpack(layout, colour[name])
            scaled = values if unit == 1 else tuple(value / unit for value in values)
            image.info[key] = scaled if len(scaled) > 1 else scaled[0]
    found = {}
    if "icc" in colour:
        found["icc_profile"] = colour["icc"]
    if "exif" in metadata:
        found["exif"] = EXIF_PREFIX + metadata["exif"]
    if "xmp" in metadata:
        found["xmp"] = metadata["xmp"]
        chunks.add(b"iTXt", XMP_KEY.encode() + bytes(5) + metadata["xmp"])
    image.info.update(found)
    image.encoderinfo = {"pnginfo": chunks, **found}


def to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image | None:
    """Convert to sRGB from a profile, or from D50 Lab without one. Return None on failure."""
    from PIL import ImageCms

    try:
        source = io.BytesIO(profile) if profile else ImageCms.createProfile("LAB")
        return ImageCms.profileToProfile(
            image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except (ImageCms.PyCMSError, OSError):
        return None


def cmyk_to_rgb(samples: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Convert 16-bit CMYK to 16-bit sRGB with its profile, or by Pillow's formula without one."""
    import imagecodecs

    if not profile:
        return to_16_bits(~samples[..., :3] * (~samples[..., 3:] / np.float32(HIGHEST)), HIGHEST)
    srgb = imagecodecs.cms_profile("srgb")
    return imagecodecs.cms_transform(samples, profile, srgb, colorspace="cmyk", outcolorspace="rgb")
