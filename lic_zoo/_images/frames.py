"""Counting a file's frames, without the previews and gain maps that cameras add to an image."""

from typing import IO, Any

from PIL import Image

from lic_zoo._images.source import Reading
from lic_zoo._images.tags import file_of

_MP_ENTRIES = 0xB002
_GAIN_MAP_MARKS = (b"hdr-gain-map", b"HDRGainMap", b"urn:iso:std:iso:ts:21496")


def _jpeg_frames(file: IO[bytes], lost: list[str]) -> int:
    """Count the views in a multi-picture JPEG (MPO). Some writers do not record their type."""
    image: Any = Image.open(file)
    count, first = 1, (image.size, image.mode)
    for number, entry in enumerate(image.mpinfo[_MP_ENTRIES][1:], 1):
        kind = entry["Attribute"]["MPType"]
        try:
            image.seek(number)
        except (ValueError, SyntaxError, OSError):  # Editors may drop an image but keep its entry.
            continue
        marked = any(mark in data for _, data in image.applist for mark in _GAIN_MAP_MARKS)
        if marked or image.mode != first[1]:
            lost.append("a depth or gain map")
        elif "Thumbnail" not in kind:
            count += kind.startswith("Multi-Frame") or image.size == first[0]
    return count


def check_frames(image: Any, known: IO[bytes] | None, reading: Reading) -> None:
    """Refuse an animation or any other file with several images, unless `discard` allows it."""
    if len(image.info.get("sizes", ())) > 1:
        reading.lost.append("the icon's smaller sizes")
    if "frames" in reading.discard or image.format == "TIFF":
        return
    try:
        count = getattr(image, "n_frames", 1)
    except Exception:  # Pillow's parsers raise errors of many types.
        reading.require_discard("frames", "it has a further frame, which is damaged")
    if image.format == "PSD":  # Pillow reads the merged image, and counts its layers as frames.
        reading.lost.extend(["its layers"] * (count > 1))
        return
    if image.format == "MPO":
        with file_of(image, known) as file:
            count = _jpeg_frames(file, reading.lost) if file else count
    if count > 1:
        reading.require_discard("frames", f"it has {count} frames, and a .lic file holds one")
