"""Splitting images and feature maps into tiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

from lic_zoo._utils.integers import divide_up, round_up

MAX_TILE = 256
"""The largest side of a tile of the entropy model, in latent positions."""

_Map = TypeVar("_Map")


class Box(NamedTuple):
    """A rectangle in the last two dimensions of a tensor. `bottom` and `right` are exclusive."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def size(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def of(self, x: _Map) -> _Map:
        """Return the part of a tensor or an array that lies in the box, as a view."""
        return x[..., self.top : self.bottom, self.left : self.right]  # type: ignore[index]

    def scaled(self, factor: int) -> "Box":
        return Box(*(edge * factor for edge in self))

    def grown(self, margin: int, size: tuple[int, int]) -> "Box":
        """Return the box enlarged by `margin` on each side, and clipped to a map of `size`."""
        top, bottom, left, right = self
        bottom, right = min(bottom + margin, size[0]), min(right + margin, size[1])
        return Box(max(top - margin, 0), bottom, max(left - margin, 0), right)

    def within(self, outer: "Box") -> "Box":
        """Return the box in coordinates relative to the top left corner of `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return Box(top, top + self.size[0], left, left + self.size[1])


def tiles(size: tuple[int, int], limit: int, multiple: int) -> Iterator[Box]:
    """Yield the fewest tiles of nearly equal size that cover a map, row by row.

    Each tile's sides are multiples of `multiple`, and at most max(`limit`, `multiple`).
    """

    def spans(side: int) -> Iterator[tuple[int, int]]:
        units = side // multiple
        count = divide_up(units, max(limit // multiple, 1))
        return pairwise(units * index // count * multiple for index in range(count + 1))

    return (Box(*rows, *columns) for rows, columns in product(spans(size[0]), spans(size[1])))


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

    def transform_tiles(self, size: tuple[int, int], side: int | None) -> list[tuple[Box, Box]]:
        """Return each tile of a latent for the transform, and the same tile with its halo."""
        boxes = tiles(size, side or max(size), self.transform_multiple)
        return [(box, box.grown(self.halo, size)) for box in boxes]
