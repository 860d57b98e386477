"""The orders in which the positions of a slice are coded."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from lic_zoo.interfaces import Order

__all__ = ["CheckerboardOrder", "FourStepOrder", "QuadtreeOrder", "SingleOrder", "WavefrontOrder"]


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


class WavefrontOrder(SingleOrder):
    """The serial order of autoregressive models, coded in diagonal wavefronts.

        0 1 2 3 4 5 6 7
        3 4 5 6 7 8 9 …

    Row r and column c are coded at step slope · r + c. The context `masked` then reads the same
    neighbours as in raster order, but a Kodak image takes 141 steps in place of 1,536. Training
    takes one parallel pass. The head and any skip component must be pointwise.

    From "Joint Autoregressive and Hierarchical Priors for Learned Image Compression", by David
    Minnen, Johannes Ballé and George Toderici: <https://arxiv.org/abs/1809.02736>.

    Shapes:
        One mask of (H, W), in at most slope · (H − 1) + W wavefronts.

    Args:
        slope: How many steps a row lags behind the one above. A kernel of side k needs (k + 1) / 2.
    """

    def __init__(self, *, slope: Annotated[int, Field(ge=1, le=16)] = 3) -> None:
        super().__init__()
        self.slope = slope
