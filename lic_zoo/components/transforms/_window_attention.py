"""DCAE's transform."""

from functools import partial

from lic_zoo.components._stages import down, up
from lic_zoo.interfaces import Transform
from lic_zoo.layers import Blocks, WindowStage, conv, transposed
from lic_zoo.options import Depth, Width

_WINDOW = 8


class WindowAttentionTransform(Transform):
    """Bottleneck blocks and shifted-window attention at three resolutions.

        y = C5↓((Stage ∘ Bottleneck³ ∘ C5↓)³(x)),  and the synthesis mirrors it

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        (B, 3, H, W) to (B, latent_channels, H/16, W/16), and back.

    Args:
        channels: The widths at 1/2, 1/4 and 1/8 of the resolution.
        latent_channels: The width of the latent.
        depths: The attention layers at each of those resolutions.
        head_widths: The width of an attention head at each.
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
        # At each resolution: the first layer reaches across a window, each further one half a
        # window more, and the convolutions around them 7 positions.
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
