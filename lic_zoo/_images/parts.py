"""The parts of a `.lic` file that no model codes: alpha, depth, tags and lossless pixels."""

import io
import lzma
import math
import struct
import zlib
from dataclasses import replace

import numpy as np
from PIL import Image, features

from lic_zoo._images.metadata import LIMITS, NUMBERS
from lic_zoo._images.picture import Depth, Picture, strips, to_8_bits
from lic_zoo.errors import FormatError

# A raw stream has no header, so no file can ask for a larger dictionary than this.
_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 4, "dict_size": 1 << 20}]
_DEPTH = struct.Struct("<B?HH")
_WIDE_ALPHA = 4

_WEBP_SIDE = 16_383  # WebP's own limit.
_WEBP_PIXELS = 1 << 26
_ALWAYS_TRIED = 128 * 128  # Up to this many pixels, encoding is about as quick as estimating.
_SAMPLED_PIXELS = 1 << 15
_REPEATS = 0.4  # In photographs, far fewer pixels than this are exactly predictable.
_FEW_COLOURS, _FEW_GREYS = 256, 32
_ZLIB_FACTOR = 3  # The estimate from zlib can be this many times WebP's real size.
_NEAR = 1.25  # WebP's slowest setting rarely makes a file smaller by more than this factor.
_SLOWEST_UP_TO = 1 << 19  # In pixels. The slowest setting takes seconds per megapixel.
_SIGNATURE = b"\x2f"


def _deflate(data: bytes) -> bytes:
    return lzma.compress(data, lzma.FORMAT_RAW, filters=_FILTERS)


def _inflate(data: bytes, limit: int, what: str) -> bytes:
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
    try:
        result = decompressor.decompress(data, limit + 1)
    except lzma.LZMAError as cause:
        raise FormatError(f"The file is damaged: its {what} cannot be unpacked.") from cause
    if not decompressor.eof or len(result) > limit:
        raise FormatError(f"The file is damaged: its {what} has the wrong length.")
    return result


def pack_parts(picture: Picture) -> dict[str, bytes]:
    """Return every optional part except alpha."""
    parts = picture.tags | ({"as_rgb": b""} if picture.as_rgb else {})
    if depth := picture.depth:
        parts["depth"] = _DEPTH.pack(depth.bits, depth.signed, depth.low, depth.high)
        if depth.outliers is not None:
            parts["depth"] += _deflate(depth.outliers.astype("<u2").tobytes())
    return {name: _deflate(data) if name in LIMITS else data for name, data in parts.items()}


def unpack_tags(extras: dict[str, bytes]) -> dict[str, bytes]:
    tags = {name: data for name, data in extras.items() if name in LIMITS or name in NUMBERS}
    for name, data in tags.items():
        if name in LIMITS:
            tags[name] = _inflate(data, LIMITS[name], f"{name} part")
        elif len(data) != struct.calcsize(NUMBERS[name][1]):
            raise FormatError(f"The file is damaged: its {name} part has the wrong length.")
    return tags


def _samples(data: bytes, shape: tuple[int, ...], dtype: str, what: str) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if len(samples := _inflate(data, size, what)) != size:
        raise FormatError(f"The file is damaged: its {what} does not fit the image.")
    return np.frombuffer(samples, dtype).reshape(shape)


def depth_header(part: bytes) -> Depth:
    """Parse the header of a `depth` part, without unpacking its outliers."""
    if len(part) < _DEPTH.size:
        raise FormatError("The file is damaged: its depth part is cut short.")
    bits, signed, low, high = _DEPTH.unpack_from(part)
    if not 9 - signed <= bits <= 16 or low > high:
        raise FormatError(f"The file is damaged: it claims {bits} bits, from {low} to {high}.")
    return Depth(bits, low, high, signed)


def unpack_depth(extras: dict[str, bytes], shape: tuple[int, int, int]) -> Depth | None:
    if (part := extras.get("depth")) is None:
        return None
    depth, rest = depth_header(part), part[_DEPTH.size :]
    return replace(depth, outliers=_samples(rest, shape, "<u2", "depth part")) if rest else depth


def pack_alpha(picture: Picture) -> dict[str, bytes]:
    if (plane := picture.alpha) is None:
        return {}
    options = []
    for order in range(3):  # Try no differences, vertical ones, and differences along both axes.
        head = bytes([order | _WIDE_ALPHA * (plane.itemsize > 1)])
        options.append(head + _deflate(plane.astype(f"<u{plane.itemsize}").tobytes()))
        plane = np.diff(plane, axis=order % 2, prepend=plane.dtype.type(0))
    return {"alpha": min(options, key=len)}


def unpack_alpha(extras: dict[str, bytes], width: int, height: int) -> np.ndarray | None:
    if (packed := extras.get("alpha")) is None:
        return None
    wide, order = divmod(packed[0], _WIDE_ALPHA) if packed else (0, 0)
    if order > 2 or wide > ("depth" in extras):
        raise FormatError("The file is damaged: its alpha does not fit the image.")
    alpha = _samples(packed[1:], (height, width), "<u2" if wide else "u1", "alpha")
    for axis in range(order):
        alpha = alpha.cumsum(axis, alpha.dtype)
    return alpha


def _might_fit(rgb: np.ndarray, grey: bool, size: int) -> bool:
    """Return True if a sample of rows suggests that the image might fit in `size` bytes."""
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
    if Image.fromarray(sample).getcolors(_FEW_GREYS if grey else _FEW_COLOURS):
        return True
    estimate = len(zlib.compress(across.tobytes(), 1)) * height / count
    return estimate < _ZLIB_FACTOR * size


def _webp(image: Image.Image, **effort: int) -> bytes:
    """Return the bare VP8L stream, without the 20 bytes of WebP's container."""
    image.save(buffer := io.BytesIO(), "WEBP", lossless=True, exact=True, **effort)
    data = buffer.getvalue()  # An image without metadata has no other chunk.
    return data[20 : 20 + int.from_bytes(data[16:20], "little")]


def pack_lossless(picture: Picture, size: int) -> bytes | None:
    """Compress the pixels and any alpha. Return None if they are unlikely to fit `size` bytes."""
    (height, width, _), depth, alpha = picture.rgb.shape, picture.depth, picture.alpha
    fits = max(height, width) <= _WEBP_SIDE and height * width <= _WEBP_PIXELS
    if not fits or not features.check("webp") or (alpha is not None and alpha.itemsize > 1):
        return None
    rgb = to_8_bits(picture.rgb)
    if not _might_fit(rgb, picture.grey, size):
        return None
    if depth and (depth.restore(rgb / np.float32(255)) != depth.restore(picture.rgb)).any():
        return None  # Eight bits cannot restore every value.
    image = Image.fromarray(rgb if alpha is None else np.dstack([rgb, alpha]))
    data = _webp(image)
    if size / _NEAR < len(data) < _NEAR * size and height * width <= _SLOWEST_UP_TO:
        return min(data, _webp(image, quality=100, method=6), key=len)
    return data


def unpack_lossless(data: bytes, width: int, height: int, mode: str) -> np.ndarray:
    """Return RGB or RGBA. The size in the stream is checked first, since WebP allocates for it."""
    sides = int.from_bytes(data[1:5], "little")
    stated = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
    if data[:1] != _SIGNATURE or stated != (width, height) or width * height > _WEBP_PIXELS:
        raise FormatError("The file is damaged: its lossless part does not fit the image.")
    padded = data + bytes(len(data) % 2)
    head = struct.pack("<4sI8sI", b"RIFF", len(padded) + 12, b"WEBPVP8L", len(data))
    try:
        image = Image.open(io.BytesIO(head + padded), formats=["WEBP"])
        image.load()
    except (OSError, EOFError, KeyError, ValueError, Image.DecompressionBombError) as cause:
        raise FormatError(f"The file's lossless part cannot be decoded: {cause}") from cause
    samples = np.empty((height, width, len(mode)), np.uint8)
    for rows in strips(samples):
        samples[rows] = image.crop((0, rows.start, width, min(rows.stop, height))).convert(mode)
    return samples
