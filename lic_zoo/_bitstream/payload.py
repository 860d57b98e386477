"""One image's coded latents, as they travel in `strings` and in a `.lic` file."""

from dataclasses import dataclass

from lic_zoo._bitstream.wire import Cursor, sized, varint
from lic_zoo.errors import FormatError

CHECK_BYTES = 3
MAX_TILE = 256
_MIN_TILE = 8
_MAX_SECTIONS = 16
_HAS_SECTIONS, _TILED = 0x4000, 0x8000


@dataclass(frozen=True)
class Payload:
    """Everything that the decoder needs besides the model and the image's size.

    Attributes:
        quality: To a hundredth, or None for a fixed-rate model.
        tile: The largest side of the tiles that the latent is coded in, or None for one tile.
        sections: The name and the data of each table refiner, in the order of use.
        check: A checksum of the symbols.
        stream: The range coder's output.
    """

    quality: float | None
    tile: int | None
    sections: tuple[tuple[str, bytes], ...]
    check: bytes
    stream: bytes

    def pack(self) -> bytes:
        head = round((self.quality or 0) * 100)
        head |= _HAS_SECTIONS * bool(self.sections) | _TILED * bool(self.tile)
        parts = [head.to_bytes(2, "little"), varint(self.tile) if self.tile else b""]
        if self.sections:
            parts.append(varint(len(self.sections)))
            parts += [sized(name.encode()) + sized(data) for name, data in self.sections]
        return b"".join([*parts, self.check, self.stream])

    @classmethod
    def unpack(cls, data: bytes) -> "Payload":
        cursor = Cursor(data)
        head = int.from_bytes(cursor.take(2, "the quality"), "little")
        quality = (head & _HAS_SECTIONS - 1) / 100 or None
        tile = cursor.varint("the tile size") if head & _TILED else None
        count = cursor.varint("the sections") if head & _HAS_SECTIONS else 0
        if quality is not None and not 1 <= quality <= 100:
            raise FormatError(f"The data is damaged: its quality is {quality}.")
        if tile is not None and not _MIN_TILE <= tile <= MAX_TILE:
            raise FormatError(f"The data is damaged: its tiles have a side of {tile}.")
        if count > _MAX_SECTIONS:
            raise FormatError(f"The data is damaged: it claims {count} sections.")
        sections = tuple(
            (ascii(cursor.sized("a section's name"))[2:-1], cursor.sized("a section"))
            for _ in range(count)
        )
        check = cursor.take(CHECK_BYTES, "the symbols' checksum")
        return cls(quality, tile, sections, check, data[cursor.position :])
