"""ELIC's transform and hyperprior."""

from typing import Literal

from torch import Tensor, nn

from lic_zoo.interfaces import Hyperprior, Transform
from lic_zoo.layers import AttentionBlock, Blocks, Bottleneck, conv, transposed
from lic_zoo.options import Width


class ElicTransform(Transform):
    """ELIC's transform: four 5×5 convolutions of stride 2, with three bottleneck blocks between.

    The analysis and the synthesis each have two attention blocks, at 1/4 and 1/16 of the
    resolution.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers.
        latent_channels: The channel count of the latent.
    """

    halo = 176

    def __init__(self, *, channels: Width = 192, latent_channels: Width = 320) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        self.analysis = Blocks()
        self.synthesis = Blocks(AttentionBlock(latent_channels))
        for level in range(3):
            self.analysis.append(conv(channels if level else 3, channels, 5, 2))
            inputs = channels if level else latent_channels
            self.synthesis.append(transposed(inputs, channels, precise=False))
            if level == 1:
                self.synthesis.append(AttentionBlock(channels))
            for side in (self.analysis, self.synthesis):
                side.extend(Bottleneck(channels) for _ in range(3))
            if level == 1:
                self.analysis.append(AttentionBlock(channels))
        self.analysis.append(conv(channels, latent_channels, 5, 2))
        self.analysis.append(AttentionBlock(latent_channels))
        self.synthesis.append(transposed(channels, 3))


class ElicHyperprior(Hyperprior):
    """ELIC's hyperprior: three convolutions in each direction, with ReLU between them.

    Shapes:
        y is (B, C, H, W), and z is (B, `channels`, H/4, W/4). The features are (B, 2C, H, W) in the
        `published` layout, and (B, 2 · `channels`, H, W) in the `official` layout.

    Args:
        channels: The channel count of z.
        layout: The last layer of the hyper-synthesis. `published` is a convolution, as in the
            public checkpoints. `official` is a transposed convolution, as in CompressAI's
            `Elic2022Official`.
    """

    def __init__(
        self,
        latent_channels: int,
        *,
        channels: Width = 192,
        layout: Literal["official", "published"] = "official",
    ) -> None:
        super().__init__()
        n, wider = channels, channels * 3 // 2
        self.side_channels = n
        last: nn.Module
        if layout == "published":
            self.feature_channels = 2 * latent_channels
            last = conv(wider, self.feature_channels, 3)
        else:
            self.feature_channels = 2 * n
            last = nn.ConvTranspose2d(wider, self.feature_channels, 3, padding=1)
        self.down = nn.Sequential(
            conv(latent_channels, n, 3), nn.ReLU(), conv(n, n, 5, 2), nn.ReLU(), conv(n, n, 5, 2)
        )
        self.up = nn.Sequential(transposed(n, n), nn.ReLU(), transposed(n, wider), nn.ReLU(), last)

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.down(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return self.up(z_hat)
