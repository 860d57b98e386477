"""Layer normalization, gated feed-forward layers and a scaled residual connection."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._convolutions import conv, depthwise
from lic_zoo.layers._cpu.large_maps import GELU, gelu_, mul_
from lic_zoo.layers._maps import halves


class LayerNorm2d(nn.LayerNorm):
    """Layer normalization over the channels, like timm's `LayerNorm2d` without importing timm."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class Gate(nn.Module):
    """MLICv2's gated feed-forward layer.

        [u, v] = DWConv(GELU(Conv1(x))),  out = Conv1(u ⊙ GELU(v))

    Conv1 is a 1×1 convolution, and DWConv is a depthwise 3×3 convolution.

    Args:
        channels: The channel count of x, u and v.
        outputs: The channel count of the result. By default it equals `channels`.
    """

    def __init__(self, channels: int, outputs: int | None = None) -> None:
        super().__init__()
        self.expand = nn.Sequential(conv(channels, 2 * channels), GELU(), depthwise(2 * channels))
        self.project = conv(channels, outputs or channels)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = halves(self.expand(x))
        return self.project(mul_(F.gelu(gate), value))


class ConvolutionalGLU(nn.Module):
    """DCAE's gated feed-forward layer, which keeps the shape of its input x.

        [u, v] = Conv1(x),  out = Conv1(GELU(DWConv(u)) ⊙ v)

    Conv1 is a 1×1 convolution, and DWConv is a depthwise 3×3 convolution. u and v each have twice
    as many channels as x.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.expand = conv(channels, 4 * channels)
        self.spatial = depthwise(2 * channels)
        self.project = conv(2 * channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        assert self.expand.bias is not None
        # Two convolutions give two contiguous tensors. Splitting one output would need copies.
        weights = self.expand.weight.chunk(2)
        biases = self.expand.bias.chunk(2)
        gate = gelu_(self.spatial(F.conv2d(x, weights[0], biases[0])))
        return self.project(mul_(gate, F.conv2d(x, weights[1], biases[1])))


class Shortcut(nn.Module):
    """A residual connection, `branch` + ρ ⊙ `x`, where ρ is a learned scale for each channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(channels))

    def forward(self, branch: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(branch, x, self.scale[:, None, None])
