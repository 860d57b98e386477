"""Cheng's residual transform with GDN, as the MLIC family uses it."""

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
    """Return an analysis and a synthesis with `block` between their changes of resolution."""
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
    """Return the pixels that the synthesis reaches, which is further than the analysis does.

    Its blocks run at strides of 16, 8, 4 and 2, and its changes of resolution add 44 pixels.
    """
    return 44 + 30 * block_reach


class ResidualTransform(Transform):
    """Residual blocks with GDN at each change of resolution.

        y = C3↓((Res ∘ Down)³(x)),  and the synthesis mirrors it with sub-pixel convolutions

    From "Learned Image Compression with Discretized Gaussian Mixture Likelihoods and Attention
    Modules", by Zhengxue Cheng, Heming Sun, Masaru Takeuchi and Jiro Katto:
    <https://arxiv.org/abs/2001.01568>.

    Shapes:
        (B, 3, H, W) to (B, latent_channels, H/16, W/16), and back.

    Args:
        channels: The width of the hidden layers, N.
        latent_channels: The width of the latent, M.
        narrow_synthesis: Narrow to N in the first block of the synthesis, as the 2023 layout of
            MLIC++ does. The 2024 layout narrows in the second.
        attention: Add Cheng's attention modules at 1/4 and 1/16 of the resolution.
        activation: MLIC has `gelu`, and Cheng's own models have `leaky_relu`.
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
        """Return a new block for the place between two changes of resolution."""
        return ResidualBlock(inputs, outputs, self._activation)
