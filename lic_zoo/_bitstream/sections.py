"""Fits and applies sections, the data that table refiners and image refiners add to a file."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lic_zoo._bitstream.coders import StreamDecoder, StreamEncoder
from lic_zoo._bitstream.payload import MAX_SECTIONS, Payload, Sections
from lic_zoo._bitstream.table import Table, TableSet
from lic_zoo._bitstream.wire import sized
from lic_zoo.errors import ComponentError, FormatError, LicError

Build = Callable[[str], Any]
"""Returns the refiner of a name with its default options, as the decoder uses it."""

_CERTAIN_SAVING = 24
"""A smaller estimated saving is checked on real bytes, since the range coder writes whole words."""


def image_section_limit(samples: int) -> int:
    """Return the largest section, in bytes, that an image refiner may write for an image."""
    return 4 * samples + (1 << 16)


def _refiner(build: Build, name: str, kind: str) -> Any:
    try:
        refiner = build(name)
    except LicError as cause:
        raise FormatError(f"The file needs the {kind} refiner '{name:.64}'. {cause}") from cause
    if refiner.section_kind != kind:
        article = "an" if kind == "image" else "a"
        raise FormatError(f"The file is damaged: '{name}' is not {article} {kind} refiner.")
    return refiner


def _refitted(tables: list[Table], sections: Sections, build: Build) -> list[Table]:
    for name, data in sections:
        tables = _refiner(build, name, "table").apply(tables, data)
    return tables


def open_stream(payload: Payload, tables: TableSet, build: Build) -> StreamDecoder:
    """Return the decoder of a payload's stream, with the tables that its sections give."""
    fitted = zip(tables.listed, _refitted(tables.listed, payload.sections, build), strict=True)
    return StreamDecoder(payload.stream, tables, dict(fitted), payload.trellis)


def write_stream(
    symbols: StreamEncoder, refiners: Sequence[tuple[str, Any]], build: Build
) -> tuple[Sections, bytes]:
    """Return the table refiners' sections that shrink the file, and the stream that uses them."""
    if not refiners:
        return (), symbols.write({})
    tables, used = symbols.tables.listed, symbols.histograms()
    histograms = [used.get(table, np.zeros_like(table.counts)) for table in tables]
    sections: Sections = ()
    cost = 1  # The byte that counts the sections.
    saving = 0.0
    for name, refiner in refiners:
        data = refiner.fit(tables, histograms)
        fitted = _refitted(tables, ((name, data),), build)  # Exactly what the decoder will do.
        changes = zip(tables, fitted, histograms, strict=True)
        saved = sum(old.bits(h) - new.bits(h) for old, new, h in changes if new is not old) / 8
        if saved > (size := len(sized(name.encode()) + sized(data))):
            tables, sections = fitted, (*sections, (name, data))
            cost += size
            saving += saved
    stream = symbols.write(dict(zip(symbols.tables.listed, tables, strict=True)))
    if sections and saving - cost < _CERTAIN_SAVING:
        plain = symbols.write({})
        if len(plain) <= len(stream) + cost:
            return (), plain
    return sections, stream


def _read_only(image: np.ndarray) -> np.ndarray:
    view = image.view()
    view.flags.writeable = False
    return view


def apply_image_sections(image: np.ndarray, sections: Sections, build: Build) -> np.ndarray:
    """Apply each section in turn to an image, (H, W, C) from 0 to 1, and return the result."""
    for name, data in sections:
        refiner = _refiner(build, name, "image")
        if len(data) > image_section_limit(image.size):
            raise FormatError(
                f"The file is damaged: its section '{name}' is too long for the image."
            )
        result = refiner.apply(_read_only(image), data)
        if not isinstance(result, np.ndarray) or result.shape != image.shape:
            raise ComponentError(f"The refiner '{name}' must return an array of its input's shape.")
        if not np.isfinite(result).all():
            raise FormatError(f"The section '{name}' gives values that are not finite.")
        image = np.require(result, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])
        image.clip(0, 1, out=image)
    return image


def fit_image_sections(
    refiners: Sequence[tuple[str, Any]],
    build: Build,
    original: np.ndarray,
    decoded: np.ndarray,
    pays: Callable[[np.ndarray, np.ndarray, float], bool],
    lmbda: float,
) -> Sections:
    """Fit each refiner in turn, and keep a section if `pays(before, after, its bits per pixel)`."""
    sections: Sections = ()
    for name, refiner in refiners:
        data = refiner.fit(_read_only(original), _read_only(decoded), lmbda)
        if not isinstance(data, bytes):
            raise ComponentError(f"The refiner '{name}' must return bytes from fit().")
        if not 0 < len(data) <= image_section_limit(decoded.size) or len(sections) == MAX_SECTIONS:
            continue
        refined = apply_image_sections(decoded, ((name, data),), build)  # As the decoder will.
        size = len(sized(name.encode()) + sized(data)) + (0 if sections else 2)
        if pays(decoded, refined, 8 * size / decoded[..., 0].size):
            decoded, sections = refined, (*sections, (name, data))
    return sections
