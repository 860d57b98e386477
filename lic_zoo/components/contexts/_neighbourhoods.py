"""Gathers the window around some positions of a feature map."""

import torch
import torch.nn.functional as F
from torch import Tensor


def gather_windows(x: Tensor, centres: Tensor, side: int, cells: slice | None = None) -> Tensor:
    """Return the zero-padded window around each of N positions of `x`, which is (B, H, W, C).

    `centres` holds the indexes row · W + column. Each of a window's side² positions is called a
    cell, and `cells` selects some of them in raster order. The result is (B, N, cells, C).
    """
    width = x.shape[2]
    margin = side // 2
    stride = width + 2 * margin
    padded = F.pad(x, (0, 0, margin, margin, margin, margin)).flatten(1, 2)
    corners = centres // width * stride + centres % width
    steps = torch.arange(side, device=x.device)
    offsets = (steps[:, None] * stride + steps).flatten()
    count = side * side
    if cells is not None:
        offsets, count = offsets[cells], len(range(count)[cells])
    found = padded.index_select(1, (corners[:, None] + offsets).flatten())
    return found.unflatten(1, (centres.shape[0], count))
