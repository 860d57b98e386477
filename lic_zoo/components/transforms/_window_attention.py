"""DCAE's transform."""

from functools import partial

from lic_zoo.components._stages import down, up
from lic_zoo.interfaces import Transform
from lic_zoo.layers import Blocks, WindowStage, conv, transposed
from lic_zoo.options import Depth, Width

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
