"""What an image file holds beside its samples: colour information, resolution, EXIF and XMP.

Readers report all of it in a dictionary with the keys of Pillow's `Image.info`. A `Picture` holds
it as `tags`, which are the bytes that a `.lic` file stores.
"""

import io
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

LIMITS = {"icc": 1 << 24, "exif": 1 << 20, "xmp": 1 << 22}
XMP_KEY = b"XML:com.adobe.xmp"
NUMBERS = {
    "gAMA": ("gamma", ">I", 100_000),
    "cHRM": ("chromaticity", ">8I", 100_000),
    "sRGB": ("srgb", ">B", 1),
    "cICP": ("cicp", ">4B", 1),
    "dpi": ("dpi", ">2I", 100),
}
"""For each tag that consists of numbers: its key in `info`, its layout, and the value of 1.0."""

_TAG = ExifTags.Base
DESCRIPTIVE = (
    *(_TAG.DocumentName, _TAG.ImageDescription, _TAG.Make, _TAG.Model, _TAG.DateTime),
    *(_TAG.Artist, _TAG.Copyright, _TAG.ExifOffset, _TAG.GPSInfo),
)
_EXIF_PREFIX = b"Exif\0\0"
_DEFAULT_RESOLUTIONS = (1, 72, 96)  # Programs write these when the resolution is not known.
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:\s*=\s*[\"']|>\s*))([2-8])")
_SIDES = {_TAG.ExifImageWidth, _TAG.ExifImageHeight}
_OTHER_METADATA = {"comment": "a comment", "photoshop": "IPTC"}


@dataclass
class Source:
    """What a reader found in a file, before it decodes the samples.

    Attributes:
        load: Returns the samples, as (H, W) or (H, W, C). Alpha is the last channel.
        white: The highest value that the file's bit depth allows, if its type allows more.
        meaning: "plain", "array", "palette", "premultiplied", "CMYK", or "converted" if `load`
            converts the file's samples to sRGB.
        orientation: As in EXIF, or None if the EXIF or XMP in `info` gives it.
        upright: Whether `load` applies the orientation.
        pixels: How many pixels `load` decodes, if that is more than the image has.
        surplus: What the file holds beyond one image, by the name under which it is discarded.
        lost: The names of the file's metadata that is not in `info`.
    """

    size: tuple[int, int]
    load: Callable[[], np.ndarray]
    info: dict[Any, Any] = field(default_factory=dict)
    white: int | None = None
    meaning: str = "plain"
    orientation: int | None = None
    upright: bool = False
    pixels: float = 0
    surplus: dict[str, str] = field(default_factory=dict)
    lost: list[str] = field(default_factory=list)

    def count_frames(self, count: int, what: str = "frames") -> None:
        if count > 1:
            self.surplus["frames"] = f"it has {count} {what}, and a .lic file holds one"

    def count_bands(self, count: int, kept: int) -> None:
        self.pixels = max(self.pixels, self.size[0] * self.size[1] * count / 4)
        if count > kept:
            self.surplus["bands"] = f"it has {count} bands, and a .lic file would keep {kept}"

    def has_coordinates(self, found: bool) -> None:
        if found:
            self.surplus["coordinates"] = "it has map coordinates, which a .lic file cannot hold"

    def set_resolution(self, across: float, down: float, to_dpi: float = 0) -> None:
        """`to_dpi` is 0 if the densities have no unit, and give only the shape of a pixel."""
        if min(across, down) > 0:
            to_dpi = to_dpi or 72 / min(across, down)
            self.info["dpi"] = across * to_dpi, down * to_dpi


def unpacked(name: str, body: bytes) -> dict[str, Any]:
    """Return the entry in `info` for a tag that consists of numbers."""
    key, layout, unit = NUMBERS[name]
    values = tuple(value if unit == 1 else value / unit for value in struct.unpack(layout, body))
    return {key: values if len(values) > 1 else values[0]}


def descriptive(exif: Image.Exif) -> Image.Exif:
    """Return the tags that describe the photograph. A TIFF file uses others for its own layout."""
    kept = Image.Exif()
    for tag in set(exif) & {*DESCRIPTIVE}:
        kept[tag] = exif.get_ifd(tag) if tag in (_TAG.ExifOffset, _TAG.GPSInfo) else exif[tag]
    return kept


def _entries(data: bytearray, order: str, pointer: int) -> dict[int, int]:
    """Return the byte offset of each tag in the EXIF directory whose address is at `pointer`."""
    (start,) = struct.unpack_from(order + "I", data, pointer)
    (count,) = struct.unpack_from(order + "H", data, start)
    places = range(start + 2, start + 2 + 12 * count, 12)
    return {struct.unpack_from(order + "H10x", data, place)[0]: place for place in places}


def _upright_exif(raw: bytes) -> tuple[bytes, int | None]:
    """Return the EXIF of the upright image, unless it is empty, and the former orientation.

    The bytes are edited in place, because rewriting them breaks maker notes.
    """
    data, order, orientation = bytearray(raw), "<" if raw[:2] == b"II" else ">", None
    entries = _entries(data, order, 4)
    if place := entries.get(_TAG.Orientation):
        kind, short, long = struct.unpack_from(order + "H4xHH", data, place + 2)
        orientation = short if kind == 3 else short + long
        struct.pack_into(order + "HIHH", data, place + 2, 3, 1, 1, 0)
        if orientation > 1:  # Unlink the thumbnail, which is not turned.
            struct.pack_into(order + "I", data, max(entries.values()) + 12, 0)
        if orientation > 4 and _TAG.ExifOffset in entries:
            inner = _entries(data, order, entries[_TAG.ExifOffset] + 8)
            if inner.keys() >= _SIDES:
                one, other = (slice(inner[tag] + 2, inner[tag] + 12) for tag in _SIDES)
                data[one], data[other] = data[other], data[one]
    return bytes(data) if entries.keys() - {_TAG.Orientation} else b"", orientation


def read_tags(source: Source, keep_metadata: bool) -> tuple[dict[str, bytes], int]:
    """Return the tags to store and the orientation. Add what is dropped to `source.lost`."""
    info, lost, tags = dict(source.info), source.lost, {}
    xmp = xmp.encode() if isinstance(xmp := info.get("xmp") or b"", str) else bytes(xmp)
    exif, orientation = bytes(info.get("exif") or b"").removeprefix(_EXIF_PREFIX), None
    try:
        exif, orientation = _upright_exif(exif) if exif else (b"", None)
    except struct.error:
        exif = b""
        lost.append("damaged EXIF")
    in_xmp = _XMP_ORIENTATION.search(xmp)
    orientation = source.orientation or orientation or (int(in_xmp[2]) if in_xmp else 1)
    orientation = orientation if orientation in range(1, 9) else 1
    for name, data in {"exif": exif, "xmp": _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)}.items():
        if data and keep_metadata and len(data) <= LIMITS[name]:
            tags[name] = data
        elif data:
            lost.append(name.upper() + f" beyond {LIMITS[name] >> 20} MiB" * keep_metadata)
    lost += [name for key, name in _OTHER_METADATA.items() if info.get(key)]

    across, down = info.pop("dpi", (0, 0))
    if min(across, down) > 0 and (across != down or round(across) not in _DEFAULT_RESOLUTIONS):
        info["dpi"] = (down, across) if orientation > 4 else (across, down)
    for name, (key, layout, unit) in NUMBERS.items():
        try:
            if key in info:
                tags[name] = struct.pack(layout, *(round(v * unit) for v in np.ravel(info[key])))
        except (struct.error, TypeError, ValueError, ArithmeticError):
            lost.append(f"a damaged {name} part")
    return tags, orientation


def attach(image: Image.Image, tags: dict[str, bytes]) -> None:
    """Store the tags in `image.info`, and make `image.save` write them."""
    chunks = PngImagePlugin.PngInfo()
    options: dict[Any, Any] = {}
    for name in filter(tags.__contains__, NUMBERS):
        if name != "dpi":
            chunks.add(name.encode(), tags[name])
        options |= unpacked(name, tags[name])
    options |= {"icc_profile": tags["icc"]} if "icc" in tags else {}
    if "exif" in tags:
        options["exif"] = _EXIF_PREFIX + tags["exif"]
    if "xmp" in tags:
        options["xmp"] = tags["xmp"]
        chunks.add(b"iTXt", XMP_KEY + bytes(5) + tags["xmp"])
    image.info.update(options)
    image.encoderinfo = {"pnginfo": chunks, **options}


def to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Convert to sRGB from a profile, or from D50 Lab without one."""
    from PIL import ImageCms

    source = io.BytesIO(profile) if profile else ImageCms.createProfile("LAB")
    srgb = ImageCms.createProfile("sRGB")
    return cast(Image.Image, ImageCms.profileToProfile(image, source, srgb, outputMode="RGB"))
