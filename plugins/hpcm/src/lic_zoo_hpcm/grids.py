"""HPCM's three grids, and the order of its 11 passes over them.

The fine grid has every position of y. The middle grid keeps one corner of each 2×2 block of the
fine grid, and the coarse grid keeps one corner of each 2×2 block of the middle grid. The channels
are divided into eight groups, and each group keeps different corners.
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


def _flat_indexes(size: Size) -> Tensor:
    return torch.arange(size[0] * size[1], device="cpu").view(*size)


def _fine_indexes(size: Size, grid: int, group: int) -> Tensor:
    """Return the flat index on the fine grid of each position of a grid."""
    places = _flat_indexes(size)
    for larger in range(grid):
        row, column = _kept_corner(larger, group)
        places = places[row::2, column::2]
    return places


def _checkerboard(height: int, width: int) -> Tensor:
    return (torch.arange(height, device="cpu")[:, None] + torch.arange(width, device="cpu")) % 2


def _pass_numbers(height: int, width: int, group: int) -> Tensor:
    """Return the number of the pass that codes each position of a channel group, (H, W)."""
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
    """HPCM's order: two passes on the coarse grid, three on the middle grid and six on the fine.

         0  7  4  8  1  7  4  8
         9  5 10  6  9  5 10  6
         3  8  2  7  3  8  2  7
        10  6  9  5 10  6  9  5

    The diagram shows the pass numbers in the first four rows of channel group 0. The other seven
    groups use rearranged patterns, so that most passes can see other channels at their own
    positions.

    Shapes:
        The masks are (11, 8, H, W): passes, groups, height and width.
    """

    passes = len(GRID_OF_PASS)
    multiple = 16  # So that attention windows tile the two smaller grids.

    def masks(self, height: int, width: int) -> Tensor:
        numbers = torch.stack([_pass_numbers(height, width, group) for group in range(GROUPS)])
        return torch.stack([numbers == number for number in range(self.passes)])


def _rows(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).flatten(1, 2)  # (B, H·W, C)


def _gathered(rows: Tensor, channels: int, indexes: Sequence[Tensor]) -> Tensor:
    """Gather a feature map from `rows`, (B, N, C), with one (H, W) index tensor for each group.

    `channels` is the channel count of y. If `rows` has more channels than that, channel c belongs
    to the same group as channel c mod `channels` of y.
    """
    widths = torch.bincount(torch.arange(channels, device="cpu") * GROUPS // channels).tolist()
    groups = rows.unflatten(2, (-1, channels)).split(widths, dim=3)
    on_device = torch.stack(list(indexes)).flatten(1).to(rows.device)
    parts = [group.index_select(1, index) for group, index in zip(groups, on_device, strict=True)]
    return torch.cat(parts, dim=3).flatten(2).unflatten(1, indexes[0].shape).permute(0, 3, 1, 2)


def subsample(x: Tensor, grid: int, channels: int) -> Tensor:
    """Return the elements of a full-resolution feature map that lie on `grid`."""
    if grid == FINE:
        return x
    return _gathered(
        _rows(x), channels, [_fine_indexes(x.shape[2:], grid, g) for g in range(GROUPS)]
    )


def lift(x: Tensor, grid: int, channels: int) -> Tensor:
    """Invert `subsample`: return a full-resolution map, with zeros at the elements off the grid."""
    if grid == FINE:
        return x
    size, count = [side << grid for side in x.shape[2:]], x.shape[2] * x.shape[3]
    indexes = [torch.full(size, count, device="cpu") for _ in range(GROUPS)]
    for group, index in enumerate(indexes):
        index.put_(_fine_indexes(size, grid, group), _flat_indexes(x.shape[2:]))
    return _gathered(F.pad(_rows(x), (0, 0, 0, 1)), channels, indexes)


def _outside_corner(size: Size, corner: tuple[int, int]) -> Tensor:
    outside = torch.ones(*size, dtype=torch.bool, device="cpu")
    outside[corner[0] :: 2, corner[1] :: 2] = False
    return outside


def merge(state: Tensor, hyper: Tensor, grid: int, channels: int) -> Tensor:
    """Upsample the state to `grid`, and fill the new positions with the hyperprior's features.

    On the middle grid, this reproduces a quirk of the authors' code, on which the published weights
    depend. That code reads the features from the positions outside the corner (0, 0) or (0, 1) of
    each block. It writes them, in raster order, to the positions outside the kept corner. Most
    features therefore end up at a different position.
    """
    hyper = subsample(hyper, grid, channels)
    size = hyper.shape[2:]
    indexes = []
    for group in range(GROUPS):
        row, column = kept = _kept_corner(grid, group)
        left_out = (0, group // 4) if grid == MIDDLE else kept
        index = _flat_indexes(size)
        index[_outside_corner(size, kept)] = index[_outside_corner(size, left_out)]
        index[row::2, column::2] = index.numel() + _flat_indexes(state.shape[2:])
        indexes.append(index)
    return _gathered(torch.cat([_rows(hyper), _rows(state)], dim=1), channels, indexes)
