"""The payload: the coded form of one image, as stored in `strings` and in a `.lic` file."""

import json
from dataclasses import dataclass
from typing import Any

from lic_zoo._bitstream.trellis import Trellis
from lic_zoo._bitstream.wire import Cursor, sized, varint
from lic_zoo._utils.tiles import MAX_TILE
from lic_zoo.errors import ComponentError, FormatError

CHECK_BYTES = 3
_MIN_TILE = 8
MAX_SECTIONS = 16
_MAX_OPTION_BYTES = 512
_HAS_CONTENTS, _TILED = 0x4000, 0x8000
_HAS_TRELLIS, _HAS_QUANTIZER, _HAS_IMAGE_SECTIONS = 0x20, 0x40, 0x80

Sections = tuple[tuple[str, bytes], ...]
"""The name and the data of each refiner, in the order in which the decoder applies them."""


@dataclass(frozen=True)
class Payload:
    """Everything that the decoder needs apart from the model and the image size.

    Attributes:
        quality: The quality to two decimals, or None for a fixed-rate model.
        tile: The largest side of the latent's tiles, or None if the latent is not tiled.
        sections: The data written by the table refiners.
        check: A checksum of the symbols.
        stream: The range coder's output.
        trellis: The trellis settings, if any tile uses trellis-coded quantization.
        quantizer: The `type` and options of the quantizer, if it overrides `reconstruct`.
        image_sections: The data written by the image refiners.
    """

    quality: float | None
    tile: int | None
    sections: Sections
    check: bytes
    stream: bytes
    trellis: Trellis | None = None
    quantizer: dict[str, Any] | None = None
    image_sections: Sections = ()

    def check_fits(self, variable_rate: bool, latent_size: tuple[int, int]) -> None:
        """Raise `FormatError` if the payload cannot belong to this model and latent size."""
        if (self.quality is not None) != variable_rate:
            raise FormatError(
                "The data is from another model: one of the two models has a fixed rate, and the "
                "other has a variable rate."
            )
        if self.tile is None and max(latent_size) > MAX_TILE:
            raise FormatError("The data is damaged: an image of this size must have tiles.")

    def pack(self) -> bytes:
        contents = len(self.sections) | _HAS_IMAGE_SECTIONS * bool(self.image_sections)
        contents |= _HAS_TRELLIS * bool(self.trellis) | _HAS_QUANTIZER * bool(self.quantizer)
        head = round((self.quality or 0) * 100)
        head |= _HAS_CONTENTS * bool(contents) | _TILED * bool(self.tile)
        parts = [head.to_bytes(2, "little"), varint(self.tile) if self.tile else b""]
        if contents:
            parts.append(bytes([contents]))
        if self.trellis:
            stored = self.trellis.step, self.trellis.zero_probability, self.trellis.inner_offset
            parts.append(bytes(round(100 * value) for value in stored))
        if self.quantizer:
            parts.append(_pack_quantizer(self.quantizer))
        parts.append(_pack_sections(self.sections))
        if self.image_sections:
            parts += [bytes([len(self.image_sections)]), _pack_sections(self.image_sections)]
        return b"".join([*parts, self.check, self.stream])

    @classmethod
    def unpack(cls, data: bytes) -> "Payload":
        cursor = Cursor(data)
        head = int.from_bytes(cursor.take(2, "the quality"), "little")
        quality = (head & _HAS_CONTENTS - 1) / 100 or None
        tile = cursor.varint("the tile size") if head & _TILED else None
        contents = cursor.take(1, "the sections")[0] if head & _HAS_CONTENTS else 0
        if quality is not None and not 1 <= quality <= 100:
            raise FormatError(f"The data is damaged: its quality is {quality}.")
        if tile is not None and not _MIN_TILE <= tile <= MAX_TILE:
            raise FormatError(f"The data is damaged: its tiles have a side of {tile}.")
        trellis = _read_trellis(cursor) if contents & _HAS_TRELLIS else None
        quantizer = _read_quantizer(cursor) if contents & _HAS_QUANTIZER else None
        sections = _read_sections(cursor, contents & _HAS_TRELLIS - 1)
        count = cursor.take(1, "the sections")[0] if contents & _HAS_IMAGE_SECTIONS else 0
        image_sections = _read_sections(cursor, count)
        check = cursor.take(CHECK_BYTES, "the symbols' checksum")
        stream = data[cursor.position :]
        return cls(quality, tile, sections, check, stream, trellis, quantizer, image_sections)


def _pack_sections(sections: Sections) -> bytes:
    return b"".join(sized(name.encode()) + sized(data) for name, data in sections)


def _read_sections(cursor: Cursor, count: int) -> Sections:
    if count > MAX_SECTIONS:
        raise FormatError(f"The data is damaged: it claims {count} sections.")
    return tuple(
        (_read_name(cursor, "a section's name"), cursor.sized("a section")) for _ in range(count)
    )


def _read_name(cursor: Cursor, what: str) -> str:
    return ascii(cursor.sized(what))[2:-1]


def _read_trellis(cursor: Cursor) -> Trellis:
    hundredths = cursor.take(3, "the trellis's settings")
    try:
        return Trellis(*(value / 100 for value in hundredths))
    except ComponentError as cause:
        raise FormatError(f"The data is damaged. {cause}") from None


def _pack_quantizer(node: dict[str, Any]) -> bytes:
    options = {name: value for name, value in node.items() if name != "type"}
    text = json.dumps(options, separators=(",", ":")).encode()
    if len(text) > _MAX_OPTION_BYTES:
        raise ComponentError(
            f"The options of the quantizer '{node['type']}' take {len(text)} bytes as JSON, and a "
            f"file holds at most {_MAX_OPTION_BYTES}."
        )
    return sized(node["type"].encode()) + sized(text)


def _read_quantizer(cursor: Cursor) -> dict[str, Any]:
    name = _read_name(cursor, "the quantizer's name")
    text = cursor.sized("the quantizer's options")
    try:
        return {**json.loads(text[:_MAX_OPTION_BYTES]), "type": name}
    except (ValueError, TypeError, RecursionError) as cause:
        raise FormatError("The data is damaged: its quantizer's options are unreadable.") from cause
