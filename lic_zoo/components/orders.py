"""The orders in which the elements of a slice are coded."""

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
    """Codes each slice in a single pass, so a context model can read only the earlier slices.

    Shapes:
        The masks are (1, H, W).
    """

    passes = 1

    def masks(self, height: int, width: int) -> Tensor:
        return torch.ones(1, height, width, dtype=torch.bool, device="cpu")


class CheckerboardOrder(Order):
    """Codes each slice in two passes: first the anchors, where row + column is odd, then the rest.

        1 0
        0 1

    The diagram shows the pass number of each position in a 2×2 block.

    From "Checkerboard Context Model for Efficient Learned Image Compression", by Dailan He, Yaoyan
    Zheng, Baocheng Sun, Yan Wang and Hongwei Qin: <https://arxiv.org/abs/2103.15306>.

    Shapes:
        The masks are (2, H, W).
    """

    passes = 2

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        return torch.stack([rows != columns, rows == columns])


class QuadtreeOrder(Order):
    """Codes each slice in four passes, one for each corner of every 2×2 block.

        2 0
        1 3

    The diagram shows the pass number of each position in a block. Passes 0 and 1 together code the
    anchors of a checkerboard. In passes 1, 2 and 3, a position can see 4, 4 and 8 of its eight
    neighbours. All the channels of a slice follow the same pattern; the order `four_step` adds the
    paper's channel groups.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        The masks are (4, H, W).
    """

    passes = 4

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        corners = (0, 1), (1, 0), (0, 0), (1, 1)
        return torch.stack([(rows == row) & (columns == column) for row, column in corners])


class FourStepOrder(Order):
    """DCVC's four-step order: four channel groups visit each 2×2 block in different sequences.

        0 3    3 0    2 1    1 2
        2 1    1 2    0 3    3 0

    The diagram shows the pass number of each position in a block, for the groups 0 to 3. Every pass
    codes one group at every position, so a later pass can see both spatial neighbours and other
    channels at the same position.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        The masks are (4, 4, H, W): passes, groups, height and width.
    """

    passes = 4

    def masks(self, height: int, width: int) -> Tensor:
        rows, columns = _parities(height, width)
        groups = torch.arange(4, device="cpu")[:, None, None]
        corners = 2 * ((rows + groups // 2) % 2) + (columns + groups) % 2
        return torch.stack([corners == corner for corner in (0, 3, 2, 1)])


class WavefrontOrder(SingleOrder):
    """The serial order of spatially autoregressive models, coded in diagonal wavefronts.

        0 1 2 3 4 5 6 7
        3 4 5 6 7 8 9 …

    The position at row r and column c is coded at step `slope` · r + c, as the diagram shows for
    two rows. The context `masked` then reads the same neighbours as in raster order, but a Kodak
    image takes 141 steps instead of 1,536. Training computes all positions in parallel. The
    `parameters` component and any `skip` component must not read neighbouring positions.

    From "Joint Autoregressive and Hierarchical Priors for Learned Image Compression", by David
    Minnen, Johannes Ballé and George Toderici: <https://arxiv.org/abs/1809.02736>.

    Shapes:
        The masks are (1, H, W). The pass is divided into at most `slope` · (H − 1) + W wavefronts.

    Args:
        slope: The number of steps by which a row lags behind the row above. A masked k×k kernel
            needs a slope of at least (k + 1) / 2.
    """

    def __init__(self, *, slope: Annotated[int, Field(ge=1, le=16)] = 3) -> None:
        super().__init__()
        self.slope = slope
