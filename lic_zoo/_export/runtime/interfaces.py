"""Replaces `lic_zoo.interfaces`, which needs PyTorch, in an exported decoder."""

from lic_zoo._bitstream.dct_layer import DctLayer
from lic_zoo._bitstream.table import Table

__all__ = ["DctLayer", "ImageRefiner", "Table", "TableRefiner"]


class TableRefiner:
    """Marks a refiner whose section changes the coding tables."""

    section_kind = "table"


class ImageRefiner:
    """Marks a refiner whose section changes the decoded image."""

    section_kind = "image"
