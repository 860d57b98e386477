"""Colour information between Pillow's `info` and a picture."""

import io
import struct
from typing import Any

from PIL import Image, PngImagePlugin

MAX_PROFILE = 1 << 24

_PNG_UNIT = 100_000
_CHUNKS = {"gAMA": ("gamma", ">I"), "cHRM": ("chromaticity", ">8I"), "sRGB": ("srgb", ">B")}
CHUNK_SIZES = {name: struct.calcsize(layout) for name, (_, layout) in _CHUNKS.items()}


def profile_fits(profile: bytes, grey: bool) -> bool:
    return profile[16:20] == (b"GRAY" if grey else b"RGB ") and len(profile) <= MAX_PROFILE


def png_chunks(info: dict[Any, Any]) -> dict[str, bytes]:
    chunks = {}
    for name, (key, layout) in _CHUNKS.items():
        if key in info:
            values = info[key] if isinstance(info[key], tuple) else (info[key],)
            unit = 1 if name == "sRGB" else _PNG_UNIT
            chunks[name] = struct.pack(layout, *(round(value * unit) for value in values))
    return chunks


def attach(image: Image.Image, colour: dict[str, bytes]) -> None:
    """Put colour information where Pillow would have, and make `save` write it."""
    chunks = PngImagePlugin.PngInfo()
    for name, (key, layout) in _CHUNKS.items():
        if name in colour:
            chunks.add(name.encode(), colour[name])
            values = struct.unpack(layout, colour[name])
            scaled = values if name == "sRGB" else tuple(value / _PNG_UNIT for value in values)
            image.info[key] = scaled if len(scaled) > 1 else scaled[0]
    image.encoderinfo = {"pnginfo": chunks}
    if "icc" in colour:
        image.info["icc_profile"] = image.encoderinfo["icc_profile"] = colour["icc"]


def to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image | None:
    """Convert through a profile, or through D50 for Lab. Return None if that cannot be done."""
    from PIL import ImageCms

    try:
        source = io.BytesIO(profile) if profile else ImageCms.createProfile("LAB")
        return ImageCms.profileToProfile(
            image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except (ImageCms.PyCMSError, OSError):
        return None
