"""The transforms of the published models: GDN, residual, token mixing and window attention."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from torch import nn

from lic_zoo.components._stages import down, up
from lic_zoo.interfaces import Transform
from lic_zoo.layers import (
    GDN,
    AttentionBlock,
    Blocks,
    ResampleBlock,
    ResidualBlock,
    TokenMixingBlock,
    WindowStage,
    conv,
    subpixel,
    transposed,
)
from lic_zoo.options import Activation, Depth, Width


class GDNTransform(Transform):
    """Four 5×5 convolutions of stride 2 in each direction, with GDN between them.

        y = Down(GDN(Down(GDN(Down(GDN(Down(x)))))))
        x̂ = Up(IGDN(Up(IGDN(Up(IGDN(Up(ŷ)))))))

    x is the image, y is the latent, and x̂ and ŷ are their reconstructions. Down is a strided
    convolution, and Up is a transposed convolution. GDN is generalized divisive normalization, and
    IGDN is its approximate inverse.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        x is (B, `picture_channels`, H, W), and y is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers, called N in CompressAI.
        latent_channels: The channel count of y, called M in CompressAI.
        picture_channels: The channel count of the image, such as 3 for RGB or 1 for a depth map.
    """

    halo = 48

    def __init__(
        self, *, channels: Width = 128, latent_channels: Width = 192, picture_channels: Width = 3
    ) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        self.picture_channels = picture_channels
        analysis: list[nn.Module] = []
        synthesis: list[nn.Module] = []
        for level in range(3):
            analysis.append(conv(channels if level else picture_channels, channels, 5, 2))
            analysis.append(GDN(channels))
            synthesis.append(
                transposed(channels if level else latent_channels, channels, precise=False)
            )
            synthesis.append(GDN(channels, inverse=True))
        self.analysis = nn.Sequential(*analysis, conv(channels, latent_channels, 5, 2))
        self.synthesis = nn.Sequential(*synthesis, transposed(channels, picture_channels))


def _four_levels(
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


def _four_levels_halo(block_reach: int) -> int:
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
        self.halo = 176 if attention else _four_levels_halo(2)
        first = channels if narrow_synthesis else latent_channels
        self.analysis, self.synthesis = _four_levels(
            self.block, channels, latent_channels, first, attention, activation
        )

    def block(self, inputs: int, outputs: int) -> nn.Module:
        """Return a new block Res. Override this to use another block."""
        return ResidualBlock(inputs, outputs, self._activation)


class TokenMixingTransform(Transform):
    """MLICv2's transform: `residual`, with token-mixing blocks in place of its residual blocks.

        t = u + Conv1(DWConv5(DepthRB(LN(u)))),  out = t + Gate(LN(t))

    These are the equations of one `TokenMixingBlock`, whose input is u. LN is layer normalization,
    DepthRB is an inverted bottleneck with a residual connection, DWConv5 is a depthwise 5×5
    convolution, Conv1 is a 1×1 convolution, and Gate is `layers.Gate`.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers, N.
        latent_channels: The channel count of the latent, M.
        depth: The number of token-mixing blocks that replace each residual block.
        feed_forward: The second half of each block: the paper's `gate`, or a two-layer `mlp`.
    """

    def __init__(
        self,
        *,
        channels: Width = 192,
        latent_channels: Width = 320,
        depth: Depth = 2,
        feed_forward: Literal["gate", "mlp"] = "gate",
    ) -> None:
        super().__init__()
        self._gated = feed_forward == "gate"

        def blocks(inputs: int, outputs: int) -> nn.Module:
            return nn.Sequential(*(self.block(outputs) for _ in range(depth)))

        self.latent_channels = latent_channels
        self.halo = _four_levels_halo(depth * TokenMixingBlock.reach)
        self.analysis, self.synthesis = _four_levels(
            blocks, channels, latent_channels, latent_channels
        )

    def block(self, channels: int) -> nn.Module:
        """Return a new token-mixing block. Override this to use another block."""
        return TokenMixingBlock(channels, self._gated)


_WINDOW = 8


class WindowAttentionTransform(Transform):
    """DCAE's transform: bottleneck blocks and shifted-window attention at three resolutions.

        y = Conv5(Level(Level(Level(x))))

    x is the image, y is the latent, and Conv5 is a 5×5 convolution of stride 2. Each Level is such
    a convolution, followed by three `Bottleneck` blocks and a `WindowStage` with 8×8 windows. The
    synthesis mirrors the analysis.

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        x is (B, 3, H, W), and y is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel counts at 1/2, 1/4 and 1/8 of the image's resolution.
        latent_channels: The channel count of y.
        depths: The number of attention layers at each of the three resolutions.
        head_widths: The channel count of an attention head at each of the three resolutions.
    """

    multiple = 8 * _WINDOW

    def __init__(
        self,
        *,
        channels: tuple[Width, Width, Width] = (96, 144, 256),
        latent_channels: Width = 320,
        depths: tuple[Depth, Depth, Depth] = (1, 2, 12),
        head_widths: tuple[Width, Width, Width] = (8, 16, 32),
    ) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        # The receptive field at each resolution: one window for the first attention layer, half a
        # window for each further layer, and 7 positions for the convolutions around them.
        reaches = (7 + bool(depth) * (depth + 1) * _WINDOW // 2 for depth in depths)
        self.halo = sum(stride * reach for stride, reach in zip((2, 4, 8), reaches, strict=True))
        self.analysis = Blocks()
        self.synthesis = Blocks()
        for outer, inner, head, depth in zip(
            (3, *channels), channels, head_widths, depths, strict=False
        ):
            stage = partial(WindowStage, inner, head, _WINDOW, depth, precise=False)
            self.analysis.append(down(outer, inner)).append(stage())
            self.synthesis.insert(0, up(inner, outer, precise=False)).insert(0, stage())
        self.analysis.append(conv(channels[-1], latent_channels, 5, 2))
        self.synthesis.insert(0, transposed(latent_channels, channels[-1], precise=False))
