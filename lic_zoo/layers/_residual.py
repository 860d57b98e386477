"""Convolutional residual blocks for transforms."""

import torch
from torch import Tensor, nn

from lic_zoo.layers._activations import activation_layer
from lic_zoo.layers._convolutions import conv, subpixel
from lic_zoo.layers._cpu.large_maps import add_, in_strips, relu_
from lic_zoo.layers._gdn import GDN
from lic_zoo.options import Activation


class ResidualBlock(nn.Module):
    """A residual block of two 3×3 convolutions (Conv3), each followed by the activation (act).

        out = x + act(Conv3(act(Conv3(x))))

    If `inputs` differs from `outputs`, the shortcut x passes through a 1×1 convolution. Set
    `precise=True` inside an entropy model, as `conv` explains.
    """

    def __init__(
        self, inputs: int, outputs: int, activation: Activation = "gelu", *, precise: bool = False
    ) -> None:
        super().__init__()
        self.conv1 = conv(inputs, outputs, 3, precise=precise)
        self.conv2 = conv(outputs, outputs, 3, precise=precise)
        self.activation = activation_layer(activation)
        self.skip = nn.Identity() if inputs == outputs else conv(inputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return add_(self.activation(self.conv2(self.activation(self.conv1(x)))), self.skip(x))


class _Subsample(nn.Conv2d):
    """A 1×1 convolution of stride 2.

    It subsamples first, because oneDNN's backward pass crashes for this stride with an RGB input.
    """

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input[:, :, ::2, ::2].contiguous(memory_format=torch.channels_last))


class ResampleBlock(nn.Module):
    """A residual block that downsamples by 2 and ends in GDN, or upsamples by 2 and ends in IGDN.

    These are CompressAI's `ResidualBlockWithStride` (`up=False`) and `ResidualBlockUpsample`
    (`up=True`). Set `precise=True` inside an entropy model, as `conv` explains.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        up: bool,
        activation: Activation = "gelu",
        *,
        precise: bool = False,
    ) -> None:
        super().__init__()
        self.conv1 = (
            subpixel(inputs, outputs, precise=precise) if up else conv(inputs, outputs, 3, 2)
        )
        self.activation = activation_layer(activation)
        self.conv2 = conv(outputs, outputs, 3, precise=precise)
        self.gdn = GDN(outputs, inverse=up)
        self.skip = (
            subpixel(inputs, outputs, precise=precise) if up else _Subsample(inputs, outputs, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return add_(self.gdn(self.conv2(self.activation(self.conv1(x)))), self.skip(x))


class Bottleneck(nn.Module):
    """A residual bottleneck block, with half as many channels inside as in its input x.

        out = x + Conv1(ReLU(Conv3(ReLU(Conv1(x)))))

    Conv1 and Conv3 are 1×1 and 3×3 convolutions.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        half = max(channels // 2, 1)
        self.conv1 = conv(channels, half)
        self.conv2 = conv(half, half, 3)
        self.conv3 = conv(half, channels)

    def _residual(self, x: Tensor) -> Tensor:
        return add_(self.conv3(relu_(self.conv2(relu_(self.conv1(x))))), x)

    def forward(self, x: Tensor) -> Tensor:
        return in_strips(self._residual, x, 1)


class _AttentionUnit(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        half = channels // 2
        self.conv = nn.Sequential(
            conv(channels, half), nn.ReLU(), conv(half, half, 3), nn.ReLU(), conv(half, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.conv(x)).relu()


class AttentionBlock(nn.Module):
    """The simplified attention block of Cheng et al. (2020), with CompressAI's state-dict keys.

        out = x + a(x) ⊙ sigmoid(b(x))

    a and b are three residual bottleneck blocks each, and b ends in a 1×1 convolution.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.conv_a = nn.Sequential(*(_AttentionUnit(channels) for _ in range(3)))
        self.conv_b = nn.Sequential(
            *(_AttentionUnit(channels) for _ in range(3)), conv(channels, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(x, self.conv_a(x), self.conv_b(x).sigmoid())
