"""The `.lic` container. docs/reference/format.md specifies it byte by byte."""

import zlib
from dataclasses import dataclass, field

from lic_zoo._bitstream.wire import Cursor, sized, varint
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import FormatError

MAGIC = b"\x8bLIC"
VERSION = 4
IDENTITY_BYTES = 4

_GREY = 1
_LOSSLESS = 1 << 6
_EXTRA_FLAGS = {
    "alpha": 1 << 1,
    "icc": 1 << 2,
    "gAMA": 1 << 3,
    "cHRM": 1 << 4,
    "sRGB": 1 << 5,
    "cICP": 1 << 7,
    "exif": 1 << 8,
    "xmp": 1 << 9,
    "depth": 1 << 10,
    "dpi": 1 << 11,
    "as_rgb": 1 << 12,
}
"""The flag of each optional part, in the order in which a file stores the parts."""

_FLAG_LIMITS = {1: 1 << 6, 2: 1 << 10, 3: 1 << 11, 4: 1 << 13}
"""For each format version, the value of the lowest flag bit that the version does not define."""


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


@dataclass(frozen=True)
class Container:
    """The contents of a `.lic` file.

    Attributes:
        identity: The hash of the model that wrote the file. It is None for a lossless file, which
            needs no model.
        payload: The coded image.
        extras: The optional parts, such as alpha and the colour profile, by name.
    """

    identity: bytes | None
    width: int
    height: int
    payload: bytes
    grey: bool = False
    extras: dict[str, bytes] = field(default_factory=dict)
    version: int = VERSION

    @property
    def mode(self) -> str:
        """The Pillow mode of the decoded image."""
        base = "L" if self.grey and "as_rgb" not in self.extras else "RGB"
        if "alpha" in self.extras or base == "RGB" or "depth" not in self.extras:
            return base + "A" * ("alpha" in self.extras)
        return "I" if self.signed else "I;16"

    @property
    def signed(self) -> bool:
        return any(self.extras.get("depth", b"")[1:2])

    @property
    def _flags(self) -> int:
        flags = sum(_EXTRA_FLAGS[name] for name in self.extras)
        return flags | (_GREY if self.grey else 0) | (0 if self.identity else _LOSSLESS)

    def pack(self) -> bytes:
        head = MAGIC + bytes([self.version]) + varint(self._flags) + (self.identity or b"")
        parts = [self.extras[name] for name in _EXTRA_FLAGS if name in self.extras] + [self.payload]
        body = head + varint(self.width) + varint(self.height) + b"".join(map(sized, parts))
        return body + _checksum(body)

    @classmethod
    def unpack(cls, data: bytes, max_pixels: int) -> "Container":
        """Parse a file. Raise `FormatError` if it is damaged or has more than `max_pixels`."""
        cursor = Cursor(data)
        flags = _read_flags(data, cursor)
        identity = None if flags & _LOSSLESS else cursor.take(IDENTITY_BYTES, "the header")
        width = cursor.varint("the header")
        height = cursor.varint("the header")
        extras = {
            n: cursor.sized(f"the {n} part") for n, bit in _EXTRA_FLAGS.items() if flags & bit
        }
        payload = cursor.sized("the coded image")
        expected = _checksum(data[: cursor.position])
        if cursor.take(4, "the checksum") != expected:
            raise FormatError("The file is damaged or was altered: its checksum does not match.")
        if cursor.left:
            raise FormatError(f"The file was altered: {cursor.left} bytes follow its end.")
        check_size(width, height, max_pixels, FormatError)
        return cls(identity, width, height, payload, bool(flags & _GREY), extras, data[len(MAGIC)])


def _read_flags(data: bytes, cursor: Cursor) -> int:
    """Read the magic number, the version and the flags. Raise if any of them is unknown."""
    if not data:
        raise FormatError("This is not a .lic file: it is empty.")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise FormatError("This is not a .lic file: it does not begin with the magic number.")
    version = cursor.take(len(MAGIC) + 1, "the header")[-1]
    if version not in _FLAG_LIMITS:
        raise FormatError(
            f"The file has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade lic_zoo, unless the file is damaged."
        )
    flags = cursor.varint("the header")
    if flags >= _FLAG_LIMITS[version]:
        if _checksum(data[:-4]) != data[-4:]:
            raise FormatError("The file is damaged or was altered: its checksum does not match.")
        raise FormatError("The file has parts that this release does not know. Upgrade lic_zoo.")
    return flags
