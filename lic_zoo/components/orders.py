"""The orders in which the positions of a slice are coded."""

import torch
from torch import Tensor

from lic_zoo.interfaces import Order

__all__ = ["CheckerboardOrder", "FourStepOrder", "QuadtreeOrder", "SingleOrder"]


def _parities(height: int, width: int) -> tuple[Tensor, Tensor]:
    rows = torch.arange(height, device="cpu")[:, None] % 2
    columns = torch.arange(width, device="cpu") % 2
    return rows, columns


class SingleOrder(Order):
    """One pass over every position, so that no context can read the slice itself.

    Shapes:
        One mask of (H, W).
    """

    passes = 1

    def masks(self, height: int, width: int) -> Tensor:
        return torch.ones(1, height, width, dtype=torch.bool, device="cpu")


class CheckerboardOrder(Order):
    """Two passes. The anchors, whose row and column have an odd sum, come first.

        1 0
        0 1

    From "Checkerboard Context Model for Efficient Learned Image Compression", by Dailan He, Yaoyan
    Zheng, Baocheng Sun, Yan Wang and Hongwei Qin: <https://arxiv.org/abs/2103.15306>.

    Shapes:
        Two masks of (H, W).
    """

    passes = 2

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        return torch.stack([rows != columns, rows == columns])


class QuadtreeOrder(Order):
    """Four passes, one for each corner of every 2×2 block. The first two are the anchors.

        2 0
        1 3

    The later passes see 4, 4 and 8 of their eight neighbours. All the channels of a slice follow
    one pattern. `four_step` has the paper's channel groups.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        Four masks of (H, W).
    """

    passes = 4

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        corners = (0, 1), (1, 0), (0, 0), (1, 1)
        return torch.stack([(rows == row) & (columns == column) for row, column in corners])


class FourStepOrder(Order):
    """DCVC's four steps. Each of four channel groups visits every 2×2 block in its own order.

        0 3    3 0    2 1    1 2
        2 1    1 2    0 3    3 0

    These are the pass numbers for groups 0 to 3. Every pass codes one group at every position, so
    a later pass sees both spatial neighbours and other channels of its own position.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        Four masks of (4, H, W).
    """

    passes = 4

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        groups = torch.arange(4, device="cpu")[:, None, None]
        corners = 2 * ((rows + groups // 2) % 2) + (columns + groups) % 2
        return torch.stack([corners == corner for corner in (0, 3, 2, 1)])
