"""HPCM's two types of residual block.

    out = x + Conv1(LeakyReLU(Conv1(mix(x))))

Conv1 is a 1×1 convolution. `mix` is a partial or a depthwise 3×3 convolution.
"""

from torch import Tensor, nn

from lic_zoo.layers import activation_layer, conv, depthwise, in_strips, join


class _PartialConv(nn.Module):
    """A 3×3 convolution of the first quarter of the channels. The others pass unchanged."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._quarter = max(channels // 4, 1)
        self.pconv = conv(self._quarter, self._quarter, 3)

    def forward(self, x: Tensor) -> Tensor:
        return join(self.pconv(x[:, : self._quarter]), x[:, self._quarter :])


class _Block(nn.Module):
    def __init__(self, mix: nn.Module, channels: int, hidden: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            mix, conv(channels, hidden), activation_layer("leaky_relu"), conv(hidden, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        return in_strips(lambda strip: strip + self.branch(strip), x, 1)


def partial_blocks(channels: int, count: int) -> list[nn.Module]:
    """Return `count` blocks with a partial convolution and 4 · `channels` hidden channels."""
    return [_Block(_PartialConv(channels), channels, 4 * channels) for _ in range(count)]


def depthwise_blocks(channels: int, count: int) -> list[nn.Module]:
    """Return `count` blocks with a depthwise convolution and 2 · `channels` hidden channels."""
    return [_Block(depthwise(channels), channels, 2 * channels) for _ in range(count)]
