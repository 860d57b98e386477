"""HPCM's transform and hyperprior."""

from torch import Tensor, nn

from lic_zoo.interfaces import Hyperprior, Transform
from lic_zoo.layers import Blocks
from lic_zoo.options import Depth, Width
from lic_zoo_hpcm.blocks import partial_blocks


def _down(inputs: int, outputs: int, kernel: int = 2) -> nn.Module:
    return nn.Conv2d(inputs, outputs, kernel, stride=2, padding=kernel // 2 - 1)


def _up(inputs: int, outputs: int, kernel: int = 2) -> nn.Module:
    return nn.ConvTranspose2d(inputs, outputs, kernel, stride=2, padding=kernel // 2 - 1)


class PartialTransform(Transform):
    """HPCM's transform: partial-convolution blocks at three resolutions, without normalization.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel counts at 1/2, 1/4 and 1/8 of the image's resolution.
        latent_channels: The channel count of the latent.
        depths: The number of blocks at each of the three resolutions.
    """

    def __init__(
        self,
        *,
        channels: tuple[Width, Width, Width] = (96, 192, 384),
        latent_channels: Width = 320,
        depths: tuple[Depth, Depth, Depth] = (2, 2, 4),
    ) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        self.halo = 2 + 2 * depths[0] + 4 * depths[1] + 8 * depths[2]
        analysis, synthesis = [_down(3, channels[0], 4)], [_up(channels[0], 3, 4)]
        following = *channels[1:], latent_channels
        for width, wider, depth in zip(channels, following, depths, strict=True):
            analysis += [*partial_blocks(width, depth), _down(width, wider)]
            synthesis = [_up(wider, width), *partial_blocks(width, depth), *synthesis]
        self.analysis, self.synthesis = Blocks(*analysis), Blocks(*synthesis)


class PartialHyperprior(Hyperprior):
    """HPCM's hyperprior, with four partial-convolution blocks in each direction.

    Shapes:
        y is (B, C, H, W), z is (B, `channels`, H/4, W/4), and the features are (B, 2C, H, W).

    Args:
        channels: The channel count of z.
    """

    def __init__(self, latent_channels: int, *, channels: Width = 256) -> None:
        super().__init__()
        n, m = channels, latent_channels
        self.side_channels, self.feature_channels = n, 2 * m
        self.analysis = nn.Sequential(
            *partial_blocks(m, 1), _down(m, n), *partial_blocks(n, 3), _down(n, n)
        )
        self.synthesis = nn.Sequential(
            _up(n, n), *partial_blocks(n, 3), _up(n, 2 * m), *partial_blocks(2 * m, 1)
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return self.synthesis(z_hat)
