"""Lossless WebP, for the pictures that it stores in fewer bytes than a model does."""

import io
import struct
import zlib
from dataclasses import replace

import numpy as np
from PIL import Image, features

from lic_zoo._images.depth import to_8_bits
from lic_zoo._images.hidden import has_hidden_detail
from lic_zoo._images.picture import Picture
from lic_zoo.errors import FormatError

MAX_SIDE = 16_383  # WebP's own limit.
MAX_PIXELS = 1 << 26

_ALWAYS_TRIED = 128 * 128  # In pixels. Trying takes about as long as deciding would.
_SAMPLED_PIXELS = 1 << 15
_REPEATS = 0.4  # Photographs have far fewer pixels that follow exactly from their neighbours.
_FEW_COLOURS, _FEW_GREYS = 256, 32
_ZLIB_FACTOR = 3  # zlib on a sample may need this many times WebP's bytes, even without repeats.
_NEAR = 1.25  # The slowest setting rarely saves more than a fifth.
_SLOWEST_UP_TO = 1 << 19  # In pixels. It takes seconds for each megapixel.
_HIDDEN_COST = 1.2  # The colours under alpha 0 may make the stream this many times as long.
_SIGNATURE = 0x2F


def _promising(picture: Picture, size: int) -> bool:
    """Say from a few rows whether the picture might fit in `size` bytes."""
    rgb = picture.rgb
    height, width = rgb.shape[:2]
    if height * width <= _ALWAYS_TRIED or min(height, width) < 2:
        return True
    count = min(max(_SAMPLED_PIXELS // width, 16), height - 1)
    rows = np.linspace(1, height - 1, count).astype(int)
    sample, above = rgb[rows], rgb[rows - 1]
    across, down = np.diff(sample, axis=1), (sample - above)[:, 1:]
    exact = ~across.any(2) | ~down.any(2) | (across == np.diff(above, axis=1)).all(2)
    if exact.mean() > _REPEATS:
        return True
    if Image.fromarray(sample).getcolors(_FEW_GREYS if picture.grey else _FEW_COLOURS):
        return True
    estimate = len(zlib.compress(across.tobytes(), 1)) * height / count
    return estimate < _ZLIB_FACTOR * size


def _webp(image: Image.Image, **effort: int) -> bytes:
    """Return the bare VP8L stream, without the 20 bytes of WebP's container."""
    image.save(buffer := io.BytesIO(), "WEBP", lossless=True, exact=True, **effort)
    data = buffer.getvalue()
    name, length = struct.unpack_from("<4sI", data, 12)
    assert name == b"VP8L", "A picture without metadata has no other chunk."
    return data[20 : 20 + length]


def _in_8_bits(picture: Picture) -> Picture | None:
    """Return a deep picture's scaled samples as uint8, if they give every value back."""
    depth, alpha = picture.depth, picture.alpha
    if depth is None:
        return picture
    rgb = to_8_bits(picture.rgb)
    exact = np.array_equal(depth.restore(rgb / np.float32(255)), depth.restore(picture.rgb))
    return replace(picture, rgb=rgb) if exact and (alpha is None or alpha.itemsize == 1) else None


def pack(picture: Picture, size: int) -> bytes | None:
    """Return the pixels and any alpha, or None if they are unlikely to fit in `size` bytes."""
    height, width = picture.rgb.shape[:2]
    fits = max(height, width) <= MAX_SIDE and height * width <= MAX_PIXELS
    if not fits or not features.check("webp") or (plain := _in_8_bits(picture)) is None:
        return None
    whole = _pack(plain, size)
    if plain.alpha is None or not has_hidden_detail(plain):
        return whole
    cleared = _pack(replace(plain, rgb=plain.rgb * (plain.alpha > 0)[..., None]), size)
    if whole and cleared:
        return whole if len(whole) <= min(_HIDDEN_COST * len(cleared), size) else cleared
    return whole or cleared


def _pack(picture: Picture, size: int) -> bytes | None:
    if not _promising(picture, size):
        return None
    height, width = picture.rgb.shape[:2]
    image = Image.fromarray(picture.rgb)
    if picture.alpha is not None:
        image.putalpha(Image.fromarray(picture.alpha))
    data = _webp(image)
    if size / _NEAR < len(data) < _NEAR * size and height * width <= _SLOWEST_UP_TO:
        return min(data, _webp(image, quality=100, method=6), key=len)
    return data


def unpack(data: bytes, width: int, height: int) -> np.ndarray:
    """Return RGBA. The stream's own size is checked first, since the decoder allocates by it."""
    sides = int.from_bytes(data[1:5], "little")
    stated = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
    if data[:1] != bytes([_SIGNATURE]) or stated != (width, height) or width * height > MAX_PIXELS:
        raise FormatError("The file is damaged: its lossless part does not fit the picture.")
    if not features.check("webp"):
        raise FormatError("The file is lossless, which needs a Pillow that was built with WebP.")
    padded = data + bytes(len(data) % 2)
    head = struct.pack("<4sI8sI", b"RIFF", len(padded) + 12, b"WEBPVP8L", len(data))
    try:
        with Image.open(io.BytesIO(head + padded), formats=["WEBP"]) as image:
            return np.asarray(image.convert("RGBA"))
    except (OSError, EOFError, ValueError, Image.DecompressionBombError) as cause:
        raise FormatError(f"The file's lossless part cannot be decoded: {cause}") from cause
