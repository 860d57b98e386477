"""The small hyperprior of `lite`."""

from torch import Tensor, nn

from lic_zoo.interfaces import Hyperprior
from lic_zoo.layers import conv, join, ranked_spread, subpixel
from lic_zoo.options import Width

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
