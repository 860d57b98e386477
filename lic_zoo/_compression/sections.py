"""Running table refiners, in the encoder and in the decoder."""

from collections.abc import Sequence

import numpy as np

from lic_zoo._bitstream.coders import Refitted, StreamEncoder
from lic_zoo._bitstream.payload import Sections
from lic_zoo._bitstream.table import Table
from lic_zoo._bitstream.wire import sized
from lic_zoo._recipe.components import create
from lic_zoo.errors import FormatError, LicError
from lic_zoo.interfaces import TableRefiner

_CERTAIN_SAVING = 24
"""A smaller estimated saving is checked on real bytes, since the range coder writes whole words."""


def apply_sections(tables: list[Table], sections: Sections) -> list[Table]:
    for name, data in sections:
        try:
            refiner = create("refiner", {"type": name})
        except LicError as cause:
            raise FormatError(f"The file needs the table refiner '{name:.64}'. {cause}") from cause
        if not isinstance(refiner, TableRefiner):
            raise FormatError(f"The file is damaged: '{name}' is not a table refiner.")
        tables = refiner.apply(tables, data)
    return tables


def refitted(tables: list[Table], fitted: list[Table]) -> Refitted:
    return dict(zip(tables, fitted, strict=True))


def write_refined(
    symbols: StreamEncoder, refiners: Sequence[tuple[str, TableRefiner]]
) -> tuple[Sections, bytes]:
    """Return the sections that shrink the file, and the bitstream coded with their tables."""
    tables = symbols.tables.listed
    sections: Sections = ()
    used = symbols.histograms() if refiners else {}
    histograms = [used.get(table, np.zeros_like(table.counts)) for table in tables]
    cost = 1  # The byte that counts the sections.
    saving = 0.0
    for name, refiner in refiners:
        data = refiner.fit(tables, histograms)
        fitted = apply_sections(tables, ((name, data),))  # Exactly what the decoder will do.
        changes = zip(tables, fitted, histograms, strict=True)
        saved = sum(old.bits(h) - new.bits(h) for old, new, h in changes if new is not old) / 8
        if saved > (size := len(sized(name.encode()) + sized(data))):
            tables = fitted
            sections = (*sections, (name, data))
            cost += size
            saving += saved
    stream = symbols.write(refitted(symbols.tables.listed, tables))
    if sections and saving - cost < _CERTAIN_SAVING:
        plain = symbols.write({})
        if len(plain) <= len(stream) + cost:
            return (), plain
    return sections, stream
