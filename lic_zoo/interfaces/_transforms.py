"""The two autoencoders of a model: the main transform and the hyperprior."""

from abc import abstractmethod

from torch import Tensor, nn

from lic_zoo.interfaces._component import Component


class Transform(Component):
    """The analysis transform g_a and the synthesis transform g_s.

        y = g_a(x),  x̂ = g_s(ŷ)

    x is the image, with values from 0 to 1, and y is its latent. ŷ is the decoded latent, and x̂ is
    the reconstructed image. The constructor receives only the component's options. It must set
    `analysis`, `synthesis` and `latent_channels`.

    Large images are transformed in overlapping tiles, which `halo` and `max_tile` control.

    Shapes:
        x and x̂ are (B, `picture_channels`, `stride` · H, `stride` · W). y and ŷ are
        (B, `latent_channels`, H, W).

    Attributes:
        analysis: The module g_a, which is also available as `model.g_a`. Required.
        synthesis: The module g_s, which is also available as `model.g_s`. Required.
        latent_channels: The channel count of y. Required.
        picture_channels: The channel count of the image. `encode` and `train` need 3, for RGB.
            Default: `3`.
        stride: The downsampling factor from the image to y. Default: `16`.
        multiple: The library pads the image's height and width to a multiple of both this number
            and `stride`. Default: `1`.
        halo: The radius of the receptive field of g_a and of g_s, in pixels. Each tile is extended
            by this margin on every side. Set it to None if the receptive field is unlimited, as
            with global attention; the image is then never split into tiles. Default: `128`.
        max_tile: The largest height and width of a tile, in pixels and without the margin. Lower it
            if the transform needs too much memory for a tile of this size. Default: `1024`.
        smooth_channels: The number of leading channels of y that look like a thumbnail of the
            image. A `Parameters` component can be initialized to predict those channels by
            interpolating between their decoded neighbours. Default: `0`.
        ranked_channels: Leave it False for a transform that starts from random weights. Set it to
            True if the transform starts as a fixed basis, such as a DCT, with its channels in order
            of decreasing magnitude. The entropy model then assumes the typical magnitudes that
            `layers.ranked_spread` returns. Entropy models that do not normalise by those magnitudes
            hardly learn on such a latent, and are refused. Default: `False`.
    """

    analysis: nn.Module
    synthesis: nn.Module
    latent_channels: int
    picture_channels: int = 3
    stride: int = 16
    multiple: int = 1
    halo: int | None = 128
    max_tile: int = 1024
    smooth_channels: int = 0
    ranked_channels: bool = False

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        """Return the latent y. Override this if the analysis uses the rate setting, (B,)."""
        return self.analysis(x)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        """Return the image x̂. Override this if the synthesis uses the rate setting, (B,)."""
        return self.synthesis(y_hat)


class Hyperprior(Component):
    """The hyper-analysis h_a and the hyper-synthesis h_s.

        z = h_a(y),  features = h_s(ẑ)

    y is the main latent, z is the side latent, and ẑ is z after quantization. The library quantizes
    z and codes it with the recipe's `Prior`. Other components read the features as `view.hyper`.

    The constructor receives the channel count of y, followed by the component's options. It must
    set `side_channels` and `feature_channels`.

    Shapes:
        y is (B, C, H, W). z and ẑ are (B, `side_channels`, H / `stride`, W / `stride`). The
        features are (B, `feature_channels`, H, W).

    Attributes:
        side_channels: The channel count of z. Required.
        feature_channels: The channel count of the features. Required.
        stride: The downsampling factor from y to z. Default: `4`.
        multiple: The library pads the height and width of y to a multiple of both this number and
            `stride`. Default: `1`.
    """

    side_channels: int
    feature_channels: int
    stride: int = 4
    multiple: int = 1

    @abstractmethod
    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        """Return the side latent z. `rate` is the rate setting, (B,), and may be ignored."""

    @abstractmethod
    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        """Return the features. `rate` is the rate setting, (B,), and may be ignored."""
