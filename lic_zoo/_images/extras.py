"""Storing alpha, bit depth, colour information and metadata as parts of a `.lic` file."""

import lzma
import math
import struct
from dataclasses import replace

import numpy as np

from lic_zoo._images.colour import CHUNK_SIZES, MAX_PROFILE
from lic_zoo._images.depth import Depth
from lic_zoo._images.metadata import LIMITS
from lic_zoo._images.picture import Picture
from lic_zoo.errors import FormatError

# A raw stream has no header, so no file can ask for a larger dictionary than this.
_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 4, "dict_size": 1 << 20}]
_PACKED = {
    "icc": (MAX_PROFILE, "colour profile"),
    "exif": (LIMITS["exif"], "EXIF"),
    "xmp": (LIMITS["xmp"], "XMP"),
}
_DEPTH = struct.Struct("<B?HH")
_WIDE_ALPHA = 4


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
    """Return the parts for the bit depth, the colour information and the metadata."""
    parts = picture.colour | picture.metadata
    if depth := picture.depth:
        parts["depth"] = _DEPTH.pack(depth.bits, depth.signed, depth.low, depth.high)
        if depth.outliers is not None:
            parts["depth"] += _deflate(depth.outliers.astype("<u2").tobytes())
    return {name: _deflate(data) if name in _PACKED else data for name, data in parts.items()}


def unpack_parts(extras: dict[str, bytes]) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Return the colour information, and the metadata."""
    parts = {name: data for name, data in extras.items() if name not in ("alpha", "depth")}
    for name, size in CHUNK_SIZES.items():
        if name in parts and len(parts[name]) != size:
            raise FormatError(f"The file is damaged: its {name} part has the wrong length.")
    for name, (limit, what) in _PACKED.items():
        if name in parts:
            parts[name] = _inflate(parts[name], limit, what)
    metadata = {name: parts.pop(name) for name in LIMITS if name in parts}
    return parts, metadata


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
    if not 8 < bits <= 16 or low > high:
        raise FormatError(f"The file is damaged: it claims {bits} bits, from {low} to {high}.")
    return Depth(bits, low, high, signed)


def unpack_depth(extras: dict[str, bytes], shape: tuple[int, int, int]) -> Depth | None:
    if (part := extras.get("depth")) is None:
        return None
    depth, rest = depth_header(part), part[_DEPTH.size :]
    return replace(depth, outliers=_samples(rest, shape, "<u2", "depth part")) if rest else depth


def pack_alpha(picture: Picture) -> dict[str, bytes]:
    if picture.alpha is None:
        return {}
    plane = picture.alpha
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
