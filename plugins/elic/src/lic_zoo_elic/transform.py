"""ELIC's transform and hyperprior."""

from compressai.layers import AttentionBlock
from compressai.models.sensetime import ResidualBottleneckBlock
from compressai.models.utils import conv, deconv
from torch import Tensor, nn

from lic_zoo.interfaces import Hyperprior, Transform


class ElicTransform(Transform):
    """Strided convolutions with three bottleneck blocks between them, and two attention modules.

    Args:
        channels: The width of the hidden layers.
        latent_channels: The width of the latent.
    """

    halo = 176

    def __init__(self, *, channels: int = 192, latent_channels: int = 320) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        self.analysis, self.synthesis = (
            nn.Sequential(),
            nn.Sequential(AttentionBlock(latent_channels)),
        )
        for level in range(3):
            self.analysis.append(conv(channels if level else 3, channels))
            self.synthesis.append(deconv(channels if level else latent_channels, channels))
            if level == 1:
                self.synthesis.append(AttentionBlock(channels))
            for side in (self.analysis, self.synthesis):
                side.extend(ResidualBottleneckBlock(channels, channels) for _ in range(3))
            if level == 1:
                self.analysis.append(AttentionBlock(channels))
        self.analysis.extend([conv(channels, latent_channels), AttentionBlock(latent_channels)])
        self.synthesis.append(deconv(channels, 3))


class ElicHyperprior(Hyperprior):
    """Three convolutions each way, with features twice as wide as z.

    Args:
        channels: The width of z.
    """

    def __init__(self, latent_channels: int, *, channels: int = 192) -> None:
        super().__init__()
        n, wider = channels, channels * 3 // 2
        self.side_channels, self.feature_channels = n, 2 * n
        self.down = nn.Sequential(
            conv(latent_channels, n, 3, 1), nn.ReLU(), conv(n, n), nn.ReLU(), conv(n, n)
        )
        self.up = nn.Sequential(
            deconv(n, n), nn.ReLU(), deconv(n, wider), nn.ReLU(), deconv(wider, 2 * n, 3, 1)
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.down(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return self.up(z_hat)
