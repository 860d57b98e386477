"""Tags that change what samples mean, and that Pillow does not report."""

import contextlib
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from PIL import Image

from lic_zoo._images.colour import MAX_PROFILE
from lic_zoo._images.segments import png_chunks

_HEAD_BYTES = 1 << 20  # Boxes that describe a picture come before its pixels.
_CONTAINER_BOXES = {b"meta": 4, b"iprp": 0, b"ipco": 0, b"jp2h": 0}  # With their headers' bytes.
_UNSPECIFIED = 2
_LIKE_SRGB = (1, _UNSPECIFIED, 6, 13, 14, 15)  # H.273's transfer functions that viewers treat so.
_LINEAR_GAMMA = (100_000).to_bytes(4, "big")
_BMP_V5_HEADER = 124


@dataclass
class Tags:
    """Colour parts to keep, the file's depth, and what else is lost."""

    colour: dict[str, bytes] = field(default_factory=dict)
    bits: int = 8
    lost: list[str] = field(default_factory=list)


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
    if (primaries in (1, _UNSPECIFIED) and transfer in _LIKE_SRGB) or max(
        primaries, transfer
    ) > 255:
        return {}
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    return {"cICP": bytes([primaries, 13 if transfer == _UNSPECIFIED else transfer, 0, 1])}


def _of_boxes(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    head = file.read(_HEAD_BYTES)
    described = "icc_profile" in image.info and bool(image.info["icc_profile"])
    for name, body in _boxes(head):
        if name == b"colr" and body[:4] == b"nclx" and not described:
            tags.colour |= _code_points(*struct.unpack_from(">HH", body, 4))
            described = True  # Any later one belongs to a thumbnail or a gain map.
        elif name == b"colr" and body[0] in (2, 3):  # JPEG 2000's two ways to hold a profile.
            tags.colour["icc"] = body[3:]
        elif name == b"pixi":
            tags.bits = max(tags.bits, *body[5:])
        elif name == b"auxC" and b"alpha" not in body and b"auxid:1" not in body:
            tags.lost.append("a depth or gain map")
    if image.format == "JPEG2000" and (size := head.find(b"\xff\x4f\xff\x51")) >= 0:
        tags.bits = (head[size + 42] & 0x7F) + 1  # The first component's depth.


def _of_png(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    for name, length in png_chunks(file):
        if name == b"IHDR":
            tags.bits = file.read(9)[8]
        elif name == b"cICP" and length == 4:
            body = file.read(4)
            has_others = {"icc_profile", "gamma", "chromaticity"} & image.info.keys()
            if has_others or body != bytes([1, 13, 0, 1]):  # It overrules them, even to say sRGB.
                tags.colour["cICP"] = body
        elif name in (b"mDCV", b"cLLI", b"mDCv", b"cLLi"):
            tags.lost.append("HDR mastering data")
        elif name == b"iCCP" and not image.info.get("icc_profile"):
            tags.lost.append("a damaged colour profile")
        elif name == b"IDAT":
            return


def _of_bmp(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    start = 14  # The file's header comes before the picture's.
    header = file.read(start + _BMP_V5_HEADER)[start:]
    if int.from_bytes(header[:4], "little") != _BMP_V5_HEADER:
        return
    if header[56:60] == b"DEBM":
        offset, length = struct.unpack_from("<II", header, 112)
        file.seek(start + offset)
        tags.colour["icc"] = file.read(min(length, MAX_PROFILE + 1))
    elif header[56:60] == b"KNIL":
        tags.lost.append("a link to a colour profile")


def _of_qoi(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    if file.read(14)[13] == 1:
        tags.colour["gAMA"] = _LINEAR_GAMMA


def _of_sgi(file: IO[bytes], image: Image.Image, tags: Tags) -> None:
    tags.bits = 8 * file.read(4)[3]


def _of_ppm(file: IO[bytes], image: Any, tags: Tags) -> None:
    if image.mode == "RGB" and image.tile and image.tile[0].codec_name != "raw":
        tags.bits = image.tile[0].args[-1].bit_length()


_READERS = {
    "AVIF": _of_boxes,
    "BMP": _of_bmp,
    "HEIF": _of_boxes,
    "JPEG2000": _of_boxes,
    "PNG": _of_png,
    "PPM": _of_ppm,
    "QOI": _of_qoi,
    "SGI": _of_sgi,
}


@contextlib.contextmanager
def file_of(image: Image.Image, known: IO[bytes] | None) -> Iterator[IO[bytes] | None]:
    """Yield an image's file at its start, if it can still be had, and leave it as it was."""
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


def hidden_tags(image: Image.Image, known: IO[bytes] | None) -> Tags:
    tags = Tags()
    if reader := _READERS.get(image.format or ""):
        with file_of(image, known) as file:
            try:
                if file is not None:
                    reader(file, image, tags)
            except (struct.error, IndexError, ValueError):
                tags.lost.append("a damaged colour tag")
    return tags
