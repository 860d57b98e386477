"""HPCM's three grids, and the order of its 11 passes over them.

The fine grid is that of y. The middle grid keeps one corner of each of its 2×2 blocks, and the
coarse grid does the same to the middle one. The corner differs between eight groups of channels.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo.interfaces import Order

GROUPS = 8
FINE, MIDDLE, COARSE = range(3)
GRID_OF_PASS = (COARSE,) * 2 + (MIDDLE,) * 3 + (FINE,) * 6

_CYCLE = (0, 0), (1, 1), (0, 1), (1, 0)

Size = Sequence[int]


def _kept_corner(grid: int, group: int) -> tuple[int, int]:
    """Return the corner of a grid's 2×2 blocks that the next smaller grid keeps."""
    return _CYCLE[group % 4] if grid == FINE else divmod(group // 2, 2)


def _numbered(size: Size) -> Tensor:
    return torch.arange(size[0] * size[1], device="cpu").view(*size)


def _places(size: Size, grid: int, group: int) -> Tensor:
    """Return the flat index on the fine grid of each position of a grid."""
    places = _numbered(size)
    for larger in range(grid):
        row, column = _kept_corner(larger, group)
        places = places[row::2, column::2]
    return places


def _checkerboard(height: int, width: int) -> Tensor:
    return (torch.arange(height, device="cpu")[:, None] + torch.arange(width, device="cpu")) % 2


def _pass_numbers(height: int, width: int, group: int) -> Tensor:
    """Return the pass that codes each position of a group, on the fine grid."""
    second_half = group // 4
    coarse = _checkerboard(height // 4, width // 4) ^ second_half
    middle = coarse.new_empty(height // 2, width // 2)
    a, b = _kept_corner(MIDDLE, group)
    middle[a::2, b::2] = coarse
    for number, (row, column) in enumerate([(1 - a, 1 - b), (1 - a, b), (a, 1 - b)], 2):
        middle[row::2, column::2] = number
    fine = coarse.new_empty(height, width)
    alternating = _checkerboard(*middle.shape) ^ second_half
    for turn, numbers in enumerate([middle, 5 + alternating, 7 + alternating, 9 + alternating]):
        row, column = _CYCLE[(group + turn) % 4]
        fine[row::2, column::2] = numbers
    return fine


class HierarchicalOrder(Order):
    """Two passes on the coarse grid, three on the middle one and six on the fine one.

         0  7  4  8  1  7  4  8
         9  5 10  6  9  5 10  6
         3  8  2  7  3  8  2  7
        10  6  9  5 10  6  9  5

    These are the pass numbers in the first rows of group 0. The other groups are rearranged, so
    that most passes see other channels of their own positions.

    Shapes:
        Eleven masks of (8, H, W).
    """

    passes = len(GRID_OF_PASS)
    multiple = 16  # So that attention windows tile the two smaller grids.

    def masks(self, height: int, width: int) -> Tensor:
        numbers = torch.stack([_pass_numbers(height, width, group) for group in range(GROUPS)])
        return torch.stack([numbers == number for number in range(self.passes)])


def _rows(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).flatten(1, 2)  # (B, H·W, C)


def _gathered(rows: Tensor, channels: int, indexes: Sequence[Tensor]) -> Tensor:
    """Return a map in which each group takes the rows that its (H, W) indexes name.

    `channels` is the width of y. In a wider map, channel c is in the group of c mod `channels`.
    """
    widths = torch.bincount(torch.arange(channels, device="cpu") * GROUPS // channels).tolist()
    groups = rows.unflatten(2, (-1, channels)).split(widths, dim=3)
    on_device = torch.stack(list(indexes)).flatten(1).to(rows.device)
    parts = [group.index_select(1, index) for group, index in zip(groups, on_device, strict=True)]
    return torch.cat(parts, dim=3).flatten(2).unflatten(1, indexes[0].shape).permute(0, 3, 1, 2)


def subsample(x: Tensor, grid: int, channels: int) -> Tensor:
    """Return the elements of a fine map that lie on a grid."""
    if grid == FINE:
        return x
    return _gathered(_rows(x), channels, [_places(x.shape[2:], grid, g) for g in range(GROUPS)])


def lift(x: Tensor, grid: int, channels: int) -> Tensor:
    """Undo `subsample`, with zeros at the other elements."""
    if grid == FINE:
        return x
    size, count = [side << grid for side in x.shape[2:]], x.shape[2] * x.shape[3]
    indexes = [torch.full(size, count, device="cpu") for _ in range(GROUPS)]
    for group, index in enumerate(indexes):
        index.put_(_places(size, grid, group), _numbered(x.shape[2:]))
    return _gathered(F.pad(_rows(x), (0, 0, 0, 1)), channels, indexes)


def _outside_corner(size: Size, corner: tuple[int, int]) -> Tensor:
    outside = torch.ones(*size, dtype=torch.bool, device="cpu")
    outside[corner[0] :: 2, corner[1] :: 2] = False
    return outside


def merge(state: Tensor, hyper: Tensor, grid: int, channels: int) -> Tensor:
    """Return a map on `grid` with the smaller grid's state, and the hyperprior's features between.

    On the middle grid, the authors' code takes those features from outside the corner (0, 0) or
    (0, 1), and writes them in raster order outside the kept corner. That moves most of them away
    from their own positions, and the published weights were fitted to it.
    """
    hyper = subsample(hyper, grid, channels)
    size = hyper.shape[2:]
    indexes = []
    for group in range(GROUPS):
        row, column = kept = _kept_corner(grid, group)
        left_out = (0, group // 4) if grid == MIDDLE else kept
        index = _numbered(size)
        index[_outside_corner(size, kept)] = index[_outside_corner(size, left_out)]
        index[row::2, column::2] = index.numel() + _numbered(state.shape[2:])
        indexes.append(index)
    return _gathered(torch.cat([_rows(hyper), _rows(state)], dim=1), channels, indexes)
