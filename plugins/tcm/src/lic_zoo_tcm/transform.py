"""TCM's transform and hyperprior, which are made of mixed transformer-CNN blocks."""

from typing import Annotated

from pydantic import Field
from torch import Tensor, nn

from lic_zoo.interfaces import Hyperprior, Transform
from lic_zoo.layers import (
    Blocks,
    ResampleBlock,
    ResidualBlock,
    SwinBlock,
    conv,
    halves,
    join,
    subpixel,
)
from lic_zoo.options import Width

EvenWidth = Annotated[Width, Field(multiple_of=2)]

_WINDOW = 8
_HYPER_WINDOW = 4


class MixedBlock(nn.Module):
    """Applies convolutions to one half of the channels, and window attention to the other half.

        [p, q] = Conv1(x),  out = x + Conv1([Res(p) + p, Swin(q)])

    Conv1 is a 1×1 convolution, Res is a `ResidualBlock`, and Swin is a `SwinBlock`. Res already has
    a shortcut, so p is added twice. The published weights depend on that.
    """

    def __init__(
        self, channels: int, head_width: int, window: int, shifted: bool, precise: bool
    ) -> None:
        super().__init__()
        half = channels // 2
        self.split = conv(channels, channels)
        self.convolutions = ResidualBlock(half, half, "leaky_relu", precise=precise)
        self.transformer = SwinBlock(half, head_width, window, shifted)
        self.merge = conv(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        p, q = halves(self.split(x))
        return x + self.merge(join(self.convolutions(p) + p, self.transformer(q)))


def _level(
    inputs: int, channels: int, head_width: int, window: int, up: bool, precise: bool = False
) -> list[nn.Module]:
    """Return a resampling block and two mixed blocks. The second one has shifted windows."""
    mixed = (
        MixedBlock(channels, head_width, window, shifted, precise) for shifted in (False, True)
    )
    return [ResampleBlock(inputs, channels, up, "leaky_relu", precise=precise), *mixed]


class MixedTransform(Transform):
    """TCM's transform: resampling blocks with GDN, each followed by two mixed blocks.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers. It is C in the paper, and 2N in the
            authors' code.
        latent_channels: The channel count of the latent.
        head_widths: The channel count of an attention head at 1/2, 1/4 and 1/8 of the resolution.
    """

    multiple = 8 * _WINDOW
    halo = 192

    def __init__(
        self,
        *,
        channels: EvenWidth = 128,
        latent_channels: Width = 320,
        head_widths: tuple[Width, Width, Width] = (8, 16, 32),
    ) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        if channels > 128:
            self.max_tile = 768  # Keeps the large model's memory use below 4 GB.
        self.analysis, self.synthesis = Blocks(), Blocks()
        for level in range(3):
            inputs = (channels, channels) if level else (3, latent_channels)
            self.analysis.extend(_level(inputs[0], channels, head_widths[level], _WINDOW, up=False))
            self.synthesis.extend(
                _level(inputs[1], channels, head_widths[2 - level], _WINDOW, up=True)
            )
        self.analysis.append(conv(channels, latent_channels, 3, 2))
        self.synthesis.append(subpixel(channels, 3))


class MixedHyperprior(Hyperprior):
    """TCM's hyperprior, made of mixed blocks, with separate branches for the scales and the means.

    Shapes:
        y is (B, C, H, W), z is (B, `channels`, H/4, W/4), and the features are (B, 2C, H, W).

    Args:
        channels: The channel count of z.
        hidden: The channel count of the mixed blocks.
        head_width: The channel count of each attention head.
    """

    multiple = 2 * _HYPER_WINDOW

    def __init__(
        self,
        latent_channels: int,
        *,
        channels: Width = 192,
        hidden: EvenWidth = 128,
        head_width: Width = 32,
    ) -> None:
        super().__init__()
        self.side_channels = channels
        self.feature_channels = 2 * latent_channels

        def level(inputs: int, up: bool) -> list[nn.Module]:
            return _level(inputs, hidden, head_width, _HYPER_WINDOW, up, precise=True)

        self.analysis = nn.Sequential(*level(latent_channels, False), conv(hidden, channels, 3, 2))
        self.scales = nn.Sequential(*level(channels, True), subpixel(hidden, latent_channels))
        self.means = nn.Sequential(*level(channels, True), subpixel(hidden, latent_channels))

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return join(self.scales(z_hat), self.means(z_hat))
