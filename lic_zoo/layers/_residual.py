"""Generalized divisive normalization (GDN), and the residual blocks of convolutional transforms."""

import torch
from torch import Tensor, nn

from lic_zoo.layers._blocks import activation_layer
from lic_zoo.layers._convolutions import conv, pointwise, subpixel
from lic_zoo.layers._cpu import in_patches, in_strips
from lic_zoo.layers._maps import lower_bound
from lic_zoo.options import Activation

_PEDESTAL = 2.0**-36  # Keeps a stored square root above 0, where its gradient would vanish.
_MIN_BETA = 1e-6


class _Bound(nn.Module):
    bound: Tensor

    def __init__(self, value: float) -> None:
        super().__init__()
        self.register_buffer("bound", torch.tensor([value]))


class _NonNegative(nn.Module):
    """Converts a stored square root to a value of at least `least`."""

    pedestal: Tensor

    def __init__(self, least: float) -> None:
        super().__init__()
        self.register_buffer("pedestal", torch.tensor([_PEDESTAL]))
        self.lower_bound = _Bound((least + _PEDESTAL) ** 0.5)

    def forward(self, root: Tensor) -> Tensor:
        return lower_bound(root, self.lower_bound.bound).square() - self.pedestal


class GDN(nn.Module):
    """Generalized divisive normalization, or its approximate inverse (IGDN) if `inverse` is True.

        yᵢ = xᵢ / √(βᵢ + Σⱼ γᵢⱼ xⱼ²)

    x and y are the input and output at one position, i and j index the channels, and β and γ are
    learned and non-negative. IGDN multiplies by the square root instead of dividing.

    From "Density Modeling of Images using a Generalized Normalization Transformation", by Ballé,
    Laparra and Simoncelli: <https://arxiv.org/abs/1511.06281>. The tensors have CompressAI's names.
    """

    def __init__(self, channels: int, inverse: bool = False) -> None:
        super().__init__()
        self.inverse = inverse
        self.beta = nn.Parameter(torch.ones(channels))
        gamma = torch.full((channels, channels), _PEDESTAL**0.5)
        self.gamma = nn.Parameter(gamma.fill_diagonal_(0.1**0.5))
        self.beta_reparam = _NonNegative(_MIN_BETA)
        self.gamma_reparam = _NonNegative(0.0)

    def forward(self, x: Tensor) -> Tensor:
        beta = self.beta_reparam(self.beta)
        gamma = self.gamma_reparam(self.gamma)[:, :, None, None]

        def normalise(part: Tensor) -> Tensor:
            norm = pointwise(part * part, gamma, beta)
            return part * (norm.sqrt() if self.inverse else norm.rsqrt())

        return in_patches(normalise, x, 0)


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
        return self.activation(self.conv2(self.activation(self.conv1(x)))) + self.skip(x)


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
        return self.gdn(self.conv2(self.activation(self.conv1(x)))) + self.skip(x)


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
        return self.conv3(self.conv2(self.conv1(x).relu()).relu()) + x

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
