"""The transform of `bmshj2018` and `mbt2018`."""

from torch import nn

from lic_zoo.interfaces import Transform
from lic_zoo.layers import GDN, conv, transposed
from lic_zoo.options import Width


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
