"""The residual transform of Cheng et al. (2020), which the MLIC models also use."""

from collections.abc import Callable

from torch import nn

from lic_zoo.interfaces import Transform
from lic_zoo.layers import AttentionBlock, Blocks, ResampleBlock, ResidualBlock, conv, subpixel
from lic_zoo.options import Activation, Width


def four_levels(
    block: Callable[[int, int], nn.Module],
    n: int,
    m: int,
    first: int,
    attention: bool = False,
    activation: Activation = "gelu",
) -> tuple[nn.Module, nn.Module]:
    """Return an analysis and a synthesis transform with `block` between their resampling steps.

    `n` is the hidden channel count, and `m` is the latent's. `first` is the channel count after the
    first block of the synthesis.
    """
    analysis: list[nn.Module] = []
    synthesis = [block(m, first)]
    for level in range(3):
        analysis += [ResampleBlock(n if level else 3, n, False, activation), block(n, n)]
        synthesis += [ResampleBlock(n if level else first, n, True, activation), block(n, n)]
    analysis.append(conv(n, m, 3, 2))
    synthesis.append(subpixel(n, 3))
    if attention:
        analysis = [*analysis[:3], AttentionBlock(n), *analysis[3:], AttentionBlock(m)]
        synthesis = [AttentionBlock(m), *synthesis[:4], AttentionBlock(n), *synthesis[4:]]
    return Blocks(*analysis), Blocks(*synthesis)


def four_levels_halo(block_reach: int) -> int:
    """Return the radius of the synthesis's receptive field in pixels. The analysis's is smaller.

    `block_reach` is the radius for one block, in positions. The blocks run at strides of 16, 8, 4
    and 2, and the resampling steps add 44 pixels.
    """
    return 44 + 30 * block_reach


class ResidualTransform(Transform):
    """Residual blocks, with GDN at each change of resolution.

        y = Conv3(Res(Down(Res(Down(Res(Down(x)))))))

    x is the image, and y is the latent. Down is a `ResampleBlock` that halves the resolution, Res
    is a `ResidualBlock`, and Conv3 is a 3×3 convolution of stride 2. The synthesis mirrors the
    analysis, and upsamples with sub-pixel convolutions.

    From "Learned Image Compression with Discretized Gaussian Mixture Likelihoods and Attention
    Modules", by Zhengxue Cheng, Heming Sun, Masaru Takeuchi and Jiro Katto:
    <https://arxiv.org/abs/2001.01568>.

    Shapes:
        x is (B, 3, H, W), and y is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers, N.
        latent_channels: The channel count of y, M.
        narrow_synthesis: If true, the synthesis goes from M to N channels in its first block, as in
            the 2023 version of MLIC++. The 2024 version does so in the second block.
        attention: If true, add Cheng's attention blocks at 1/4 and 1/16 of the image's resolution.
        activation: The activation in the blocks. MLIC uses `gelu`, and `cheng2020` uses
            `leaky_relu`.
    """

    def __init__(
        self,
        *,
        channels: Width = 192,
        latent_channels: Width = 320,
        narrow_synthesis: bool = False,
        attention: bool = False,
        activation: Activation = "gelu",
    ) -> None:
        super().__init__()
        self._activation = activation
        self.latent_channels = latent_channels
        self.halo = 176 if attention else four_levels_halo(2)
        first = channels if narrow_synthesis else latent_channels
        self.analysis, self.synthesis = four_levels(
            self.block, channels, latent_channels, first, attention, activation
        )

    def block(self, inputs: int, outputs: int) -> nn.Module:
        """Return a new block Res. Override this to use another block."""
        return ResidualBlock(inputs, outputs, self._activation)
