"""Splitting PNG and JPEG files into segments, and removing damaged segments of metadata."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from PIL import Image

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_JPEG_START = b"\xff\xd8"
_START_OF_SCAN = 0xDA
_JPEG_COLOUR_MARKERS = (0xE0, 0xEE)  # The JFIF and Adobe segments give the colour space.
_COMMENT = 0xFE
_MOST_TRIALS = 64  # Optional segments beyond this number are dropped, which bounds the time.


class _Segment(NamedTuple):
    name: str
    data: bytes
    optional: bool


def png_segments(file: IO[bytes]) -> Iterator[_Segment]:
    """Yield the signature and then each chunk, with its length, name and checksum."""
    yield _Segment("", file.read(len(PNG_SIGNATURE)), optional=False)
    name = b""
    while name != b"IEND" and len(head := file.read(8)) == 8:
        length, name = struct.unpack(">I4s", head)
        optional = name[:1].islower() and name != b"tRNS"
        yield _Segment(ascii(name)[2:-1], head + file.read(length + 4), optional)


def _jpeg_segments(data: bytes) -> Iterator[_Segment]:
    yield _Segment("", _JPEG_START, optional=False)
    place = len(_JPEG_START)
    while place + 4 <= len(data) and data[place] == 0xFF and data[place + 1] != _START_OF_SCAN:
        marker = data[place + 1]
        end = place + 2 + max(int.from_bytes(data[place + 2 : place + 4], "big"), 2)
        is_application = 0xE0 <= marker <= 0xEF and marker not in _JPEG_COLOUR_MARKERS
        name = "comment" if marker == _COMMENT else f"APP{marker - 0xE0}"
        yield _Segment(name, data[place:end], is_application or marker == _COMMENT)
        place = end
    yield _Segment("", data[place:], optional=False)


def _opens(data: bytes) -> bool:
    try:
        Image.open(io.BytesIO(data), formats=["PNG", "JPEG"]).close()
    except Exception:  # Pillow's parsers raise errors of many types.
        return False
    return True


def _has_checksum(chunk: bytes) -> bool:
    return zlib.crc32(chunk[4:-4]).to_bytes(4, "big") == chunk[-4:]


def without_damage(data: bytes) -> tuple[bytes, list[str]]:
    """Remove the optional segments that Pillow fails on. Return the new file and their names."""
    is_png = data.startswith(PNG_SIGNATURE)
    if not is_png and not data.startswith(_JPEG_START):
        return data, []
    segments = list(png_segments(io.BytesIO(data)) if is_png else _jpeg_segments(data))
    required = [segment.data for segment in segments if not segment.optional]
    first = 2 if is_png else 1  # A PNG's header chunk must stay in front.
    kept: list[bytes] = []
    accepted: list[bytes] = []
    dropped: list[str] = []
    for segment in segments:
        if segment.optional:
            tried = len(dropped) + len(accepted)
            sound = tried < _MOST_TRIALS and (not is_png or _has_checksum(segment.data))
            trial = [*required[:first], *accepted, segment.data, *required[first:]]
            if not sound or not _opens(b"".join(trial)):
                dropped.append(segment.name)
                continue
            accepted.append(segment.data)
        kept.append(segment.data)
    return b"".join(kept), list(dict.fromkeys(dropped))
