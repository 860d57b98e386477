"""Reading the bit depths and colour tags that Pillow does not report."""

import contextlib
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from PIL import Image, PpmImagePlugin

from lic_zoo._images.colour import MAX_PROFILE, SRGB_CICP
from lic_zoo._images.segments import png_segments

_HEAD_BYTES = 1 << 20  # The boxes that describe an image come before its pixels.
_CONTAINER_BOXES = {b"meta": 4, b"iprp": 0, b"ipco": 0, b"jp2h": 0}  # The values are header sizes.
_UNSPECIFIED = 2
_LIKE_SRGB = (1, _UNSPECIFIED, 6, 13, 14, 15)  # H.273 transfer functions that viewers show as sRGB.
_BMP_FILE_HEADER, _BMP_V5_HEADER = 14, 124


@dataclass
class Tags:
    """A file's colour information and its bit depth. Dropped parts are added to `lost`."""

    lost: list[str]
    colour: dict[str, bytes] = field(default_factory=dict)
    bits: int = 8


def _boxes(data: bytes, depth: int = 0) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the body of each box of an AVIF, HEIF or JPEG 2000 file."""
    place = 0
    while place + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, place)
        if length < 8:
            return
        body = data[place + 8 : place + length]
        if name in _CONTAINER_BOXES and depth < len(_CONTAINER_BOXES):
            yield from _boxes(body[_CONTAINER_BOXES[name] :], depth + 1)
        else:
            yield name, body
        place += length


def _code_points(primaries: int, transfer: int) -> dict[str, bytes]:
    """Return a cICP chunk for decoded full-range RGB, unless it would only say sRGB."""
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    if (primaries == 1 and transfer in _LIKE_SRGB) or max(primaries, transfer) > 255:
        return {}
    return {"cICP": bytes([primaries, 13 if transfer == _UNSPECIFIED else transfer, 0, 1])}


def _read_boxes(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    head = file.read(_HEAD_BYTES)
    described = bool(image.info.get("icc_profile"))
    for name, body in _boxes(head):
        if name == b"colr" and body[:4] == b"nclx" and not described:
            tags.colour |= _code_points(*struct.unpack_from(">HH", body, 4))
            described = True  # A later box of this type belongs to a thumbnail or a gain map.
        elif name == b"colr" and body[0] in (2, 3):  # JPEG 2000's two ways to hold a profile.
            tags.colour["icc"] = body[3:]
        elif name == b"pixi":
            tags.bits = max(tags.bits, *body[5:])
        elif name == b"auxC" and b"alpha" not in body and b"auxid:1" not in body:
            tags.lost.append("a depth or gain map")
    if image.format == "JPEG2000" and (size := head.find(b"\xff\x4f\xff\x51")) >= 0:
        tags.bits = (head[size + 42] & 0x7F) + 1  # The first component's depth.


def _read_png(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    for name, chunk, _ in png_segments(file):
        if name == "IHDR":
            tags.bits = chunk[16]
        elif name == "cICP" and len(body := chunk[8:-4]) == 4:
            has_others = {"icc_profile", "gamma", "chromaticity"} & image.info.keys()
            if has_others or body != SRGB_CICP:  # cICP overrides the others, even if it says sRGB.
                tags.colour["cICP"] = body
        elif name in ("mDCV", "cLLI", "mDCv", "cLLi"):
            tags.lost.append("HDR mastering data")
        elif name == "iCCP" and not image.info.get("icc_profile"):
            tags.lost.append("a damaged colour profile")
        elif name == "IDAT":
            return


def _read_bmp(file: IO[bytes], tags: Tags) -> None:
    header = file.read(_BMP_FILE_HEADER + _BMP_V5_HEADER)[_BMP_FILE_HEADER:]
    if int.from_bytes(header[:4], "little") != _BMP_V5_HEADER:
        return
    if header[56:60] == b"DEBM":
        offset, length = struct.unpack_from("<II", header, 112)
        file.seek(_BMP_FILE_HEADER + offset)
        tags.colour["icc"] = file.read(min(length, MAX_PROFILE + 1))
    elif header[56:60] == b"KNIL":
        tags.lost.append("a link to a colour profile")


@contextlib.contextmanager
def file_of(image: Image.Image, known: IO[bytes] | None) -> Iterator[IO[bytes] | None]:
    """Yield an image's file, rewound, or None if it is gone. Restore the file's position later."""
    file = known or getattr(image, "fp", None)
    name = getattr(image, "filename", "")
    if file is not None and not getattr(file, "closed", False):
        place = file.tell()
        file.seek(0)
        try:
            yield file
        finally:
            file.seek(place)
    elif name and os.path.isfile(name):
        with open(name, "rb") as file:
            yield file
    else:
        yield None


def read_tags(image: Image.Image, known: IO[bytes] | None, lost: list[str]) -> Tags:
    """Read the tags from the image's file. `known` is that file, if the caller opened it."""
    tags, name = Tags(lost), image.format
    with file_of(image, known) as file:
        if file is None:
            return tags
        try:
            if name in ("AVIF", "HEIF", "JPEG2000"):
                _read_boxes(file, image, tags)
            elif name == "PNG":
                _read_png(file, image, tags)
            elif name == "BMP":
                _read_bmp(file, tags)
            elif name == "QOI" and file.read(14)[13] == 1:  # The samples are linear.
                tags.colour["gAMA"] = (100_000).to_bytes(4, "big")
            elif name == "SGI":
                tags.bits = 8 * file.read(4)[3]
            elif name == "PPM" and image.mode == "RGB":
                tile: Any = PpmImagePlugin.PpmImageFile(file).tile[0]
                tags.bits = 8 if tile.codec_name == "raw" else tile.args[-1].bit_length()
        except (struct.error, IndexError, ValueError):
            lost.append("a damaged colour tag")
    return tags
