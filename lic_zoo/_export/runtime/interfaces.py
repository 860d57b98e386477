"""Replaces `lic_zoo.interfaces`, which needs PyTorch, in an exported decoder."""

from lic_zoo._bitstream.enhancement.layer import DctLayer
from lic_zoo._bitstream.table import Table

__all__ = ["DctLayer", "ImageRefiner", "Table", "TableRefiner"]


class TableRefiner:
    """Marks a refiner whose section changes the coding tables."""


class ImageRefiner:
    """Marks a refiner whose section changes the decoded image."""
