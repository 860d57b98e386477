"""Reading EXIF and XMP, and updating them for an image whose orientation has been applied."""

import io
import re
import struct
from collections.abc import Iterator
from typing import IO

from PIL import ExifTags, Image

LIMITS = {"exif": 1 << 20, "xmp": 1 << 22}
EXIF_PREFIX = b"Exif\0\0"
XMP_KEY = "XML:com.adobe.xmp"

_TAG = ExifTags.Base
_DESCRIPTIVE = (
    *(_TAG.DocumentName, _TAG.ImageDescription, _TAG.Make, _TAG.Model, _TAG.DateTime),
    *(_TAG.Artist, _TAG.Copyright, _TAG.ExifOffset, _TAG.GPSInfo),
)
"""A TIFF file also uses tags for its own structure, so only these tags count as its EXIF."""

_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:\s*=\s*[\"']|>\s*))[2-8]")
_SIDES = {_TAG.ExifImageWidth: _TAG.ExifImageHeight, _TAG.ExifImageHeight: _TAG.ExifImageWidth}


class _StrictReader(io.BytesIO):
    """Raises `EOFError` on a short read. Pillow would only warn about a truncated directory."""

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        if size is not None and len(data) < size:
            raise EOFError
        return data


def parsed_exif(image: Image.Image) -> Image.Exif | None:
    """Return the EXIF tags, or None if they are damaged."""
    try:
        if raw := image.info.get("exif"):
            Image.Exif().load_from_fp(_StrictReader(bytes(raw).removeprefix(EXIF_PREFIX)))
        exif = image.getexif()
        dict(exif)
    except Exception:  # Pillow's parser raises errors of many types.
        return None
    return exif


def descriptive_tags(image: Image.Image, exif: Image.Exif) -> set[int]:
    tags = set(exif) - {_TAG.Orientation}
    return tags & set(_DESCRIPTIVE) if image.format == "TIFF" else tags


def _rebuilt(exif: Image.Exif) -> bytes:
    rebuilt = Image.Exif()
    for tag in set(exif) & {*_DESCRIPTIVE, _TAG.Orientation}:
        rebuilt[tag] = exif.get_ifd(tag) if tag in (_TAG.ExifOffset, _TAG.GPSInfo) else exif[tag]
    return rebuilt.tobytes() if rebuilt else b""


def tiff_exif(file: IO[bytes], offset: int, lost: list[str]) -> bytes:
    """Return the EXIF among the tags of the TIFF page at `offset`."""
    file.seek(0)
    head = file.read(4)
    exif = Image.Exif()
    exif.endian, exif.bigtiff = "<" if head[:2] == b"II" else ">", b"+" in head
    try:
        exif.load_from_fp(file, offset)
        return _rebuilt(exif)
    except Exception:  # Pillow's parser raises errors of many types.
        lost.append("damaged EXIF")
        return b""


def raw_exif(image: Image.Image, exif: Image.Exif) -> bytes:
    """Return the original EXIF bytes if possible, because rewriting them breaks maker notes."""
    if raw := image.info.get("exif"):
        return bytes(raw).removeprefix(EXIF_PREFIX)
    if not descriptive_tags(image, exif):
        return b""
    return (_rebuilt(exif) if image.format == "TIFF" else exif.tobytes()).removeprefix(EXIF_PREFIX)


def raw_xmp(image: Image.Image) -> bytes:
    xmp = image.info.get("xmp") or image.info.get(XMP_KEY) or b""
    xmp = xmp[0] if isinstance(xmp, tuple) and len(xmp) == 1 else xmp
    return xmp.encode() if isinstance(xmp, str) else bytes(xmp)


def _entries(data: bytearray, order: str, start: int) -> Iterator[tuple[int, int]]:
    """Yield the tag and the byte offset of each entry in an EXIF directory."""
    (count,) = struct.unpack_from(order + "H", data, start)
    for place in range(start + 2, start + 2 + 12 * count, 12):
        yield struct.unpack_from(order + "H", data, place)[0], place


def upright_exif(raw: bytes, orientation: int) -> bytes:
    """Reset the orientation. If it changes, unlink the thumbnail and update width and height."""
    data = bytearray(raw)
    order = "<" if raw[:2] == b"II" else ">"
    (first,) = struct.unpack_from(order + "I", data, 4)
    entries = dict(_entries(data, order, first))
    if _TAG.Orientation in entries:
        struct.pack_into(order + "HIHH", data, entries[_TAG.Orientation] + 2, 3, 1, 1, 0)
    if orientation > 1 and entries:
        struct.pack_into(order + "I", data, max(entries.values()) + 12, 0)
    if orientation > 4 and _TAG.ExifOffset in entries:
        (inner,) = struct.unpack_from(order + "I", data, entries[_TAG.ExifOffset] + 8)
        places = [place + 2 for tag, place in _entries(data, order, inner) if tag in _SIDES]
        if len(places) == 2:
            one, other = (slice(place, place + 10) for place in places)
            data[one], data[other] = data[other], data[one]
    return bytes(data)


def kept_metadata(
    image: Image.Image, exif: Image.Exif | None, orientation: int, lost: list[str]
) -> dict[str, bytes]:
    """Return the `exif` and `xmp` parts. A damaged or oversized part is named in `lost`."""
    parts = {"xmp": _XMP_ORIENTATION.sub(rb"\g<1>1", raw_xmp(image))}
    try:
        if exif is not None and (raw := raw_exif(image, exif)):
            parts["exif"] = upright_exif(raw, orientation)
    except (struct.error, ValueError, TypeError, KeyError):
        lost.append("damaged EXIF")
    for name, data in list(parts.items()):
        if len(data) > LIMITS[name]:
            lost.append(f"{name.upper()} beyond the limit of {LIMITS[name] >> 20} MiB")
            del parts[name]
    return {name: data for name, data in parts.items() if data}
