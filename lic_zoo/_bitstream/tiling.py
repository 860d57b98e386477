"""How an image's size gives the size of its latent, and the latent's tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lic_zoo._bitstream.payload import MAX_TILE
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.tiles import Box, tiles


@dataclass(frozen=True)
class Tiling:
    """`stride` is in pixels. Each part's multiple and a tile's `halo` are in latent positions."""

    stride: int
    transform_multiple: int
    entropy_multiple: int
    halo: int

    def latent_size(self, size: Sequence[int]) -> tuple[int, int]:
        multiple = self.stride * math.lcm(self.transform_multiple, self.entropy_multiple)
        rows, columns = (round_up(side, multiple) // self.stride for side in size)
        return rows, columns

    def entropy_tiles(self, size: tuple[int, int], side: int | None) -> list[Box]:
        """Return the tiles of a latent in coding order, given the side that the payload states."""
        return list(tiles(size, side or MAX_TILE, self.entropy_multiple))
