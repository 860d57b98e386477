"""MLICv2's token-mixing block."""

from torch import Tensor, nn

from lic_zoo.layers._blocks import inverted_bottleneck, stack
from lic_zoo.layers._convolutions import conv, depthwise
from lic_zoo.layers._cpu.large_maps import add_
from lic_zoo.layers._cpu.patches import in_patches
from lic_zoo.layers._gates import Gate, LayerNorm2d


class TokenMixingBlock(nn.Module):
    """MLICv2's simple token mixing block, which keeps the shape (B, C, H, W).

        t = x + Conv1(DWConv5(DepthRB(LN(x))))
        out = t + Gate(LN(t))

    LN is layer normalization, Conv1 is a 1×1 convolution, and DWConv5 is a depthwise 5×5
    convolution. DepthRB is an `inverted_bottleneck` with a residual connection. The receptive field
    extends four positions to each side.

    Args:
        channels: The channel count C.
        gated: If True, use the `Gate` layer, as the paper does. If False, use a two-layer MLP.
    """

    reach = 4

    def __init__(self, channels: int, gated: bool = True) -> None:
        super().__init__()
        self.norm1 = LayerNorm2d(channels)
        self.norm2 = LayerNorm2d(channels)
        self.depth_block = inverted_bottleneck(channels, 2 * channels, channels)
        self.spatial = depthwise(channels, 5)
        self.project = conv(channels, channels)
        self.feed_forward = (
            Gate(channels) if gated else stack([channels, 2 * channels, channels], 1)
        )

    def _depth_rb(self, x: Tensor) -> Tensor:
        normalized = self.norm1(x)
        return add_(self.depth_block(normalized), normalized)

    def _mix(self, x: Tensor) -> Tensor:
        return self.project(self.spatial(x))

    def _feed_forward(self, x: Tensor) -> Tensor:
        return add_(self.feed_forward(self.norm2(x)), x)

    def forward(self, x: Tensor) -> Tensor:
        mixed = in_patches(self._mix, in_patches(self._depth_rb, x, 1), 2)
        return in_patches(self._feed_forward, add_(mixed, x), 1)
