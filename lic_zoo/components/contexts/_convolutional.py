"""Convolutional context models."""

from typing import Annotated, Literal

import torch
import torch.nn.functional as F
from pydantic import AfterValidator, Field
from torch import Tensor, nn

from lic_zoo.components.contexts._neighbourhoods import gather_windows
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
    """The channel-wise context model: convolutions over all earlier slices.

        features = f([ŷ₀ … ŷᵢ₋₁])

    ŷ₀ … ŷᵢ₋₁ are the decoded slices before the current slice i, and f is a stack of convolutions
    with GELU between them. Each slice except slice 0 has its own f.

    From "Channel-wise Autoregressive Entropy Models for Learned Image Compression", by David Minnen
    and Saurabh Singh: <https://arxiv.org/abs/2007.08739>.

    Shapes:
        The input is (B, C₀ + … + Cᵢ₋₁, H, W), where Cᵢ is the channel count of slice i. The
        features are (B, 4Cᵢ, H, W).

    Args:
        hidden: The channel counts of the hidden layers.
        kernel: The kernel size.
    """

    shared = True

    def __init__(self, layout: Layout, *, hidden: Widths = (192, 128), kernel: Kernel = 3) -> None:
        super().__init__(layout)

        def build(index: int, width: int) -> nn.Module:
            return stack([layout.before(index), *hidden, width], kernel)

        self.serve(range(1, len(layout.slices)), 4, build)

    def initialize_for_graft(self) -> None:
        # The centre tap carries the most information, which random kernels would dilute.
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                centre = layer.kernel_size[0] // 2
                orthogonal = nn.init.orthogonal_(torch.empty(layer.weight.shape[:2]), gain=1.2)
                layer.weight.mul_(0.5)[:, :, centre, centre] = orthogonal

    def forward(self, view: View) -> Tensor:
        return self.network(view)(join(*view.slices))


class _CheckerboardConv(nn.Conv2d):
    """A masked convolution that connects anchors only to non-anchors, and the other way round."""

    def forward(self, input: Tensor) -> Tensor:
        taps = torch.arange(self.kernel_size[0], device=input.device)
        crossing = (taps[:, None] + taps) % 2
        return F.conv2d(input, self.weight * crossing, self.bias, padding=len(taps) // 2)

    def forward_at(self, input: Tensor, positions: Tensor) -> Tensor:
        """Compute the output only at `positions`, for a quarter of the cost. It is 0 elsewhere."""
        crossing = slice(1, None, 2)  # In raster order, every second tap crosses the checkerboard.
        rows = input.permute(0, 2, 3, 1)
        windows = gather_windows(rows, positions, self.kernel_size[0], crossing).flatten(2)
        weight = self.weight.permute(0, 2, 3, 1).flatten(1, 2)[:, crossing].flatten(1)
        outputs = F.linear(windows, weight, self.bias)  # (B, N, C)
        return put(outputs.transpose(1, 2)[..., None], positions, input.shape[2:])


class StackedCheckerboardContext(PerSliceContext):
    """MLIC's local context model: a stack of checkerboard-masked convolutions over the anchors.

        features = M(GELU(M(GELU(M(anchors)))))

    `anchors` is the part of the current slice that earlier passes have decoded. Each M is a
    convolution whose kernel is masked to connect anchors with non-anchors. Odd layers therefore
    carry information from the anchors to the non-anchors, and even layers carry it back. If the
    order does not have exactly two passes, or has channel groups, the kernels are not masked. The
    context runs in every pass except the first.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        `anchors` is (B, Cᵢ, H, W) for slice i. The features are (B, 2Cᵢ, H, W).

    Args:
        layers: The number of convolutions, which must be odd.
        kernel: The kernel size.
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
        layer = _CheckerboardConv if (layout.passes, layout.groups) == (2, 1) else conv

        def build(index: int, width: int) -> nn.Module:
            network = nn.Sequential(layer(layout.slices[index], width, kernel))
            for _ in range(layers - 1):
                network.extend([nn.GELU(), layer(width, width, kernel)])
            return network

        self.serve(range(len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        return self.network(view)(view.anchors)


class CheckerboardContext(StackedCheckerboardContext):
    """The checkerboard context model: one masked convolution over the anchors.

        features = Conv(anchors)

    `anchors` is the part of the current slice that earlier passes have decoded. The context runs in
    every pass except the first.

    From "Checkerboard Context Model for Efficient Learned Image Compression", by Dailan He, Yaoyan
    Zheng, Baocheng Sun, Yan Wang and Hongwei Qin: <https://arxiv.org/abs/2103.15306>.

    Shapes:
        `anchors` is (B, Cᵢ, H, W) for slice i. The features are (B, 2Cᵢ, H, W).

    Args:
        kernel: The kernel size.
    """

    def __init__(self, layout: Layout, *, kernel: Kernel = 5) -> None:
        super().__init__(layout, layers=1, kernel=kernel)

    def forward(self, view: View) -> Tensor:
        layer = next(self.network(view).children())
        # A subclass might read the features at other positions.
        sparse = view.sparse and type(self) is CheckerboardContext
        if self.training and sparse and isinstance(layer, _CheckerboardConv):
            return layer.forward_at(view.anchors, view.positions)
        return super().forward(view)
