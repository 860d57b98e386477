"""Hyperpriors, which compute the side latent z and decode features from it."""

from torch import Tensor, nn

from lic_zoo.components._stages import down, up
from lic_zoo.interfaces import Hyperprior
from lic_zoo.layers import (
    WindowStage,
    activation_layer,
    conv,
    join,
    ranked_spread,
    subpixel,
    transposed,
)
from lic_zoo.options import Activation, Width

__all__ = [
    "ConvolutionalHyperprior",
    "MagnitudeHyperprior",
    "StridedHyperprior",
    "WindowAttentionHyperprior",
]

_WINDOW = 4


def _chain(activation: Activation, *layers: nn.Module) -> nn.Sequential:
    parts = [part for layer in layers for part in (layer, activation_layer(activation))]
    return nn.Sequential(*parts[:-1])


class ConvolutionalHyperprior(Hyperprior):
    """The hyperprior of MLIC and of `cheng2020`.

        z = h_a(y),  features = h_s(ẑ)

    h_a and h_s are five 3×3 convolutions each. h_a downsamples with strides, and h_s upsamples with
    sub-pixel convolutions.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        y is (B, C, H, W), z is (B, `channels`, H/4, W/4), and the features are (B, 2 · `hidden`, H,
        W).

    Args:
        channels: The channel count of z.
        hidden: Half the channel count of the features. `null` means the channel count of y.
        activation: The activation between the layers. MLIC uses `gelu`, and `cheng2020` uses
            `leaky_relu`.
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
    """DCAE's hyperprior, with window attention and two hyper-synthesis branches.

        z = h_a(y),  features = [h_s1(ẑ), h_s2(ẑ)]

    h_a downsamples twice, and h_s1 and h_s2 each upsample twice. Each of the three has a window
    attention stage between its two changes of resolution.

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        y is (B, C, H, W), z is (B, `channels`, H/4, W/4), and the features are (B, 2 · `hidden`, H,
        W).

    Args:
        channels: The channel count of z.
        hidden: The channel count of each branch's output. `null` means the channel count of y.
        head_width: The channel count of each attention head.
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
    """The hyperprior of `bmshj2018` and `mbt2018`, which outputs scales, or scales and means.

        z = h_a(|y|),  σ = ReLU(h_s(ẑ))      without means
        z = h_a(y),    [σ, μ] = h_s(ẑ)       with means

    h_a and h_s are three convolutions each, two of which have a stride of 2. σ and μ are the scales
    and means of y, which the `parameters` component `scale` uses directly.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    The form with means is from "Joint Autoregressive and Hierarchical Priors for Learned Image
    Compression", by David Minnen, Johannes Ballé and George Toderici:
    <https://arxiv.org/abs/1809.02736>.

    Shapes:
        y is (B, C, H, W), and z is (B, `channels`, H/4, W/4). The features are (B, C, H, W), or (B,
        2C, H, W) with means.

    Args:
        channels: The channel count of z.
        means: If true, also predict the means. This form uses leaky ReLUs and a wider h_s.
    """

    def __init__(self, latent_channels: int, *, channels: Width = 128, means: bool = False) -> None:
        super().__init__()
        n = channels
        m = latent_channels
        self._means = means
        self.side_channels = n
        self.feature_channels = 2 * m if means else m
        activation: Activation = "leaky_relu" if means else "relu"
        first, second = (m, m * 3 // 2) if means else (n, n)
        self.analysis = _chain(activation, conv(m, n, 3), conv(n, n, 5, 2), conv(n, n, 5, 2))
        self.synthesis = _chain(
            activation,
            transposed(n, first),
            transposed(first, second),
            conv(second, self.feature_channels, 3),
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(y if self._means else y.abs())

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        features = self.synthesis(z_hat)
        return features if self._means else features.relu()


_SIGNED_CHANNELS = 8
_GAIN = 3  # Makes the initial z large enough that it does not round to all zeros.


class MagnitudeHyperprior(Hyperprior):
    """The small hyperprior of `lite`, which reads mainly the magnitudes of y.

        z = h_a([ln(1 + |y|), y₀…₇ / s]),  features = h_s(ẑ)

    y₀…₇ are the first 8 channels of y with their signs, and s is their typical magnitude
    (`layers.ranked_spread`). h_a is a 1×1 convolution, GELU, and a 4×4 convolution of stride 2. h_s
    is a sub-pixel convolution, GELU, and a 1×1 convolution.

    Shapes:
        y is (B, C, H, W), z is (B, `channels`, H/2, W/2), and the features are (B, `features`, H,
        W).

    Args:
        channels: The channel count of z.
        hidden: The channel count of the hidden layers.
        features: The channel count of the features.
    """

    stride = 2

    def __init__(
        self,
        latent_channels: int,
        *,
        channels: Width = 16,
        hidden: Width = 64,
        features: Width = 128,
    ) -> None:
        super().__init__()
        self.side_channels = channels
        self.feature_channels = features
        inputs = latent_channels + min(latent_channels, _SIGNED_CHANNELS)
        reduce = nn.Conv2d(hidden, channels, 4, stride=2, padding=1)
        self.analysis = nn.Sequential(conv(inputs, hidden), nn.GELU(), reduce)
        self.synthesis = nn.Sequential(
            subpixel(channels, hidden), nn.GELU(), conv(hidden, features)
        )

    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        signed = y[:, :_SIGNED_CHANNELS]
        signed = signed / ranked_spread(signed.shape[1], rate)
        return self.analysis(join(y.abs().log1p(), signed)) * _GAIN

    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        return self.synthesis(z_hat / _GAIN)
