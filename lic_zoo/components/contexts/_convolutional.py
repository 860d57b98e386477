"""Contexts made of plain convolutions."""

from typing import Annotated, Literal

import torch
import torch.nn.functional as F
from pydantic import AfterValidator, Field
from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import PerSliceContext
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import conv, join, put, stack
from lic_zoo.options import Widths

Kernel = Literal[3, 5, 7]


def _odd(layers: int) -> int:
    if layers % 2 == 0:
        raise ValueError("It must be odd, so that the last layer reaches the non-anchors")
    return layers


class ChannelContext(PerSliceContext):
    """Convolutions over all the earlier slices.

        features = Conv(G(Conv(G(Conv([ŷ₀ … ŷᵢ₋₁])))))

    From "Channel-wise Autoregressive Entropy Models for Learned Image Compression", by David Minnen
    and Saurabh Singh: <https://arxiv.org/abs/2007.08739>.

    Shapes:
        (B, C₀ + … + Cᵢ₋₁, H, W) to (B, 4Cᵢ, H, W), for each slice i from 1.

    Args:
        hidden: The widths of the hidden layers.
        kernel: The side of the kernels.
    """

    shared = True

    def __init__(self, layout: Layout, *, hidden: Widths = (192, 128), kernel: Kernel = 3) -> None:
        super().__init__(layout)

        def build(index: int, width: int) -> nn.Module:
            return stack([layout.before(index), *hidden, width], kernel)

        self.serve(range(1, len(layout.slices)), 4, build)

    def forward(self, view: View) -> Tensor:
        return self.network(view)(join(*view.slices))


class _AlternatingConv(nn.Conv2d):
    """Keeps the taps whose offsets have an odd sum: those that cross the checkerboard."""

    def forward(self, input: Tensor) -> Tensor:
        taps = torch.arange(self.kernel_size[0], device=input.device)
        crossing = (taps[:, None] + taps) % 2
        return F.conv2d(input, self.weight * crossing, self.bias, padding=len(taps) // 2)

    def forward_at(self, input: Tensor, positions: Tensor) -> Tensor:
        """Return the output at some flat positions, with zeros elsewhere, at a quarter the cost."""
        side, width = self.kernel_size[0], input.shape[3]
        padded = F.pad(input.permute(0, 2, 3, 1), (0, 0, *[side // 2] * 4)).flatten(1, 2)
        stride = width + side - 1
        taps = torch.arange(1, side * side, 2, device=input.device)
        corners = positions // width * stride + positions % width
        cells = corners[:, None] + taps // side * stride + taps % side  # (N, taps)
        windows = padded.index_select(1, cells.flatten()).unflatten(1, cells.shape).flatten(2)
        weight = self.weight.permute(0, 2, 3, 1).flatten(1, 2)[:, 1::2].flatten(1)
        outputs = F.linear(windows, weight, self.bias)  # (B, N, C)
        return put(outputs.transpose(1, 2)[..., None], positions, input.shape[2:])


class StackedCheckerboardContext(PerSliceContext):
    """MLIC's local context: convolutions between anchors and non-anchors.

        features = M(G(M(G(M(anchors)))))

    M keeps only the taps that cross the checkerboard, so odd layers carry information from the
    anchors to the non-anchors, and even layers back. Under any other order it keeps them all.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        (B, Cᵢ, H, W) to (B, 2Cᵢ, H, W), in every pass but the first.

    Args:
        layers: An odd number of convolutions, with GELU between them.
        kernel: The side of the kernels.
    """

    passes = (1,)

    def __init__(
        self,
        layout: Layout,
        *,
        layers: Annotated[int, Field(ge=1, le=15), AfterValidator(_odd)] = 3,
        kernel: Kernel = 5,
    ) -> None:
        super().__init__(layout)
        layer = _AlternatingConv if (layout.passes, layout.groups) == (2, 1) else conv

        def build(index: int, width: int) -> nn.Module:
            network = nn.Sequential(layer(layout.slices[index], width, kernel))
            for _ in range(layers - 1):
                network.extend([nn.GELU(), layer(width, width, kernel)])
            return network

        self.serve(range(len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        return self.network(view)(view.anchors)


class CheckerboardContext(StackedCheckerboardContext):
    """One convolution over the anchors.

        features = Conv(anchors)

    From "Checkerboard Context Model for Efficient Learned Image Compression", by Dailan He, Yaoyan
    Zheng, Baocheng Sun, Yan Wang and Hongwei Qin: <https://arxiv.org/abs/2103.15306>.

    Shapes:
        (B, Cᵢ, H, W) to (B, 2Cᵢ, H, W), in every pass but the first.

    Args:
        kernel: The side of the kernel.
    """

    def __init__(self, layout: Layout, *, kernel: Kernel = 5) -> None:
        super().__init__(layout, layers=1, kernel=kernel)

    def forward(self, view: View) -> Tensor:
        layer = next(self.network(view).children())
        # A subclass might read the features at other positions.
        sparse = view.sparse and type(self) is CheckerboardContext
        if self.training and sparse and isinstance(layer, _AlternatingConv):
            return layer.forward_at(view.anchors, view.positions)
        return super().forward(view)
