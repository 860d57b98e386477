"""Lossless WebP, for the images that it stores in fewer bytes than a model does."""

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

_ALWAYS_TRIED = 128 * 128  # Up to this many pixels, encoding is about as quick as estimating.
_SAMPLED_PIXELS = 1 << 15
_REPEATS = 0.4  # In photographs, far fewer pixels than this are exactly predictable.
_FEW_COLOURS, _FEW_GREYS = 256, 32
_ZLIB_FACTOR = 3  # The estimate from zlib can be this many times WebP's real size.
_NEAR = 1.25  # WebP's slowest setting rarely makes a file smaller by more than this factor.
_SLOWEST_UP_TO = 1 << 19  # In pixels. The slowest setting takes seconds per megapixel.
_HIDDEN_COST = 1.2  # Colours under alpha 0 are kept if they grow the file by at most this factor.
_SIGNATURE = 0x2F


def _might_fit(picture: Picture, size: int) -> bool:
    """Return True if a sample of rows suggests that the image might fit in `size` bytes."""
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
    assert name == b"VP8L", "An image without metadata has no other chunk."
    return data[20 : 20 + length]


def _in_8_bits(picture: Picture) -> Picture | None:
    """Return the image with 8-bit samples, or None if those cannot restore every value."""
    depth, alpha = picture.depth, picture.alpha
    if depth is None:
        return picture
    rgb = to_8_bits(picture.rgb)
    exact = np.array_equal(depth.restore(rgb / np.float32(255)), depth.restore(picture.rgb))
    return replace(picture, rgb=rgb) if exact and (alpha is None or alpha.itemsize == 1) else None


def pack(picture: Picture, size: int) -> bytes | None:
    """Compress the pixels and any alpha. Return None if they are unlikely to fit `size` bytes."""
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
    if not _might_fit(picture, size):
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
    """Return RGBA. The size in the stream is checked first, since WebP allocates memory for it."""
    sides = int.from_bytes(data[1:5], "little")
    stated = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
    if data[:1] != bytes([_SIGNATURE]) or stated != (width, height) or width * height > MAX_PIXELS:
        raise FormatError("The file is damaged: its lossless part does not fit the image.")
    if not features.check("webp"):
        raise FormatError("The file is lossless, which needs a Pillow that was built with WebP.")
    padded = data + bytes(len(data) % 2)
    head = struct.pack("<4sI8sI", b"RIFF", len(padded) + 12, b"WEBPVP8L", len(data))
    try:
        with Image.open(io.BytesIO(head + padded), formats=["WEBP"]) as image:
            return np.asarray(image.convert("RGBA"))
    except (OSError, EOFError, ValueError, Image.DecompressionBombError) as cause:
        raise FormatError(f"The file's lossless part cannot be decoded: {cause}") from cause
