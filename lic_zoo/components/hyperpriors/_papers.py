"""The hyperpriors of the papers. Each has z at a quarter of the latent's resolution."""

from torch import Tensor, nn

from lic_zoo.components._stages import down, up
from lic_zoo.interfaces import Hyperprior
from lic_zoo.layers import WindowStage, activation_layer, conv, join, subpixel, transposed
from lic_zoo.options import Activation, Width

_WINDOW = 4


def _chain(activation: Activation, *layers: nn.Module) -> nn.Sequential:
    parts = [part for layer in layers for part in (layer, activation_layer(activation))]
    return nn.Sequential(*parts[:-1])


class ConvolutionalHyperprior(Hyperprior):
    """The hyperprior of MLIC and of Cheng's models: five 3×3 convolutions each way.

        z = h_a(y),  features = h_s(ẑ)

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        (B, C, H, W) to z of (B, channels, H/4, W/4), and that to (B, 2 · hidden, H, W).

    Args:
        channels: The width of z.
        hidden: Half the width of the features. `null` is the width of y.
        activation: MLIC has `gelu`, and Cheng's models have `leaky_relu`.
    """

    def __init__(
        self,
        latent_channels: int,
        *,
        channels: Width = 192,
        hidden: Width | None = None,
        activation: Activation = "gelu",
    ) -> None:
        super().__init__()
        n = channels
        m = hidden or latent_channels
        wider = m * 3 // 2
        self.side_channels = n
        self.feature_channels = 2 * m
        self.analysis = _chain(
            activation,
            conv(latent_channels, n, 3),
            conv(n, n, 3),
            conv(n, n, 3, 2),
            conv(n, n, 3),
            conv(n, n, 3, 2),
        )
        self.synthesis = _chain(
            activation,
            conv(n, m, 3),
            subpixel(m, m),
            conv(m, wider, 3),
            subpixel(wider, wider),
            conv(wider, 2 * m, 3),
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return self.synthesis(z_hat)


class WindowAttentionHyperprior(Hyperprior):
    """DCAE's hyperprior: window attention between changes of resolution, and two branches back.

        z = h_a(y),  features = [h_s1(ẑ), h_s2(ẑ)]

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        (B, C, H, W) to z of (B, channels, H/4, W/4), and that to (B, 2 · hidden, H, W).

    Args:
        channels: The width of z.
        hidden: Half the width of the features. `null` is the width of y.
        head_width: The width of an attention head.
    """

    multiple = 2 * _WINDOW

    def __init__(
        self,
        latent_channels: int,
        *,
        channels: Width = 192,
        hidden: Width | None = None,
        head_width: Width = 32,
    ) -> None:
        super().__init__()
        n = channels
        m = hidden or latent_channels
        self.side_channels = n
        self.feature_channels = 2 * m
        self.analysis = nn.Sequential(
            down(latent_channels, n), WindowStage(n, head_width, _WINDOW, 1), conv(n, n, 3, 2)
        )
        self.branches = nn.ModuleList(
            nn.Sequential(
                nn.ConvTranspose2d(n, n, 3, 2, 1, output_padding=1),
                WindowStage(n, head_width, _WINDOW, 1),
                up(n, m),
            )
            for _ in range(2)
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y)

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return join(*(branch(z_hat) for branch in self.branches))


class StridedHyperprior(Hyperprior):
    """The first hyperpriors: three convolutions each way, which give the scales and any means.

        z = h_a(|y|),  σ = ReLU(h_s(ẑ));  or with means, z = h_a(y),  [σ, μ] = h_s(ẑ)

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    The form with means is from "Joint Autoregressive and Hierarchical Priors for Learned Image
    Compression", by David Minnen, Johannes Ballé and George Toderici:
    <https://arxiv.org/abs/1809.02736>.

    Shapes:
        (B, C, H, W) to z of (B, channels, H/4, W/4), and that to (B, C or 2C, H, W).

    Args:
        channels: The width of z.
        means: Predict means too, with leaky ReLUs and a wider synthesis.
    """

    def __init__(self, latent_channels: int, *, channels: Width = 128, means: bool = False) -> None:
        super().__init__()
        n = channels
        m = latent_channels
        self._means = means
        self.side_channels = n
        self.feature_channels = 2 * m if means else m
        activation = nn.LeakyReLU if means else nn.ReLU
        first, second = (m, m * 3 // 2) if means else (n, n)
        self.analysis = nn.Sequential(
            conv(m, n, 3), activation(), conv(n, n, 5, 2), activation(), conv(n, n, 5, 2)
        )
        self.synthesis = nn.Sequential(
            transposed(n, first),
            activation(),
            transposed(first, second),
            activation(),
            conv(second, self.feature_channels, 3),
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y if self._means else y.abs())

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        features = self.synthesis(z_hat)
        return features if self._means else features.relu()
