"""Computes the size of an image's latent, and splits the latent into tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lic_zoo._bitstream.payload import MAX_TILE
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.tiles import Box, tiles


@dataclass(frozen=True)
class Tiling:
    """The size constraints of a model.

    Attributes:
        stride: The number of pixels along each side of one latent position.
        transform_multiple: The transform needs latent sides that are multiples of this number.
        entropy_multiple: The entropy model needs latent sides that are multiples of this number.
        halo: The margin that the transform needs around a tile, in latent positions.
    """

    stride: int
    transform_multiple: int
    entropy_multiple: int
    halo: int

    def latent_size(self, size: Sequence[int]) -> tuple[int, int]:
        """Return the rows and columns of the latent, for an image of (height, width) pixels."""
        multiple = self.stride * math.lcm(self.transform_multiple, self.entropy_multiple)
        rows, columns = (round_up(side, multiple) // self.stride for side in size)
        return rows, columns

    def entropy_tiles(self, size: tuple[int, int], side: int | None) -> list[Box]:
        """Return a latent's tiles in coding order. `side` is the tile size in the payload."""
        return list(tiles(size, side or MAX_TILE, self.entropy_multiple))
