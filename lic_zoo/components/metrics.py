"""Measures of image quality, for the rate-distortion loss and for evaluation."""

import functools
import math
from typing import Annotated, Any, cast

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

import lic_zoo
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric
from lic_zoo.options import Positive

__all__ = [
    "PSNR",
    "SSIMULACRA2",
    "LumaChromaPSNR",
    "LumaPSNR",
    "MeanSquaredError",
    "MultiScaleSSIM",
    "MultiScaleSSIMInDecibels",
    "WeightedSum",
]

_Terms = Annotated[dict[str, Positive], Field(min_length=1, max_length=16)]


class MeanSquaredError(Metric):
    """The mean squared error on the scale from 0 to 255, which the published values of λ assume.

        distortion = 255² · mean((x̂ − x)²)

    Shapes:
        The image x and its reconstruction x̂ are (B, C, H, W). The distortion is (B,).
    """

    lmbda_scale = 1.0

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return 255**2 * (x_hat - x).square().mean((1, 2, 3))


class PSNR(MeanSquaredError):
    """The PSNR over all channels, up to 100 dB, averaged over the images. As a loss, it is `mse`.

        value = −10 · log₁₀(mean((x̂ − x)²))

    Shapes:
        x and x̂ are (B, C, H, W). The value is (B,).
    """

    unit = "dB"
    scale = "higher"

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return _decibels((x_hat - x).square().mean((1, 2, 3)))


class LumaPSNR(PSNR):
    """The PSNR of BT.709's full-range luma Y, averaged over the images. As a loss, it is Y's MSE.

    Shapes:
        x and x̂ are (B, 3 or 1, H, W). The value is (B,).
    """

    _CHROMA = 0.0

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return 255**2 * self._weigh(_ycbcr_errors(x_hat, x))

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return self._weigh(_decibels(_ycbcr_errors(x_hat, x)))

    def _weigh(self, planes: Tensor) -> Tensor:
        return (1 - 2 * self._CHROMA) * planes[0] + self._CHROMA * (planes[1] + planes[2])


class LumaChromaPSNR(LumaPSNR):
    """A weighted PSNR in BT.709's full-range 4:4:4 YCbCr. As a loss, it weighs the MSEs alike.

        value = (6 · PSNR_Y + PSNR_Cb + PSNR_Cr) / 8

    Shapes:
        x and x̂ are (B, 3 or 1, H, W). The value is (B,).
    """

    _CHROMA = 1 / 8


class MultiScaleSSIM(Metric):
    """Multi-scale structural similarity, with five scales. Its mean is converted to dB.

        distortion = 1 − MS-SSIM(x̂, x)
        quality = −10 · log₁₀(1 − the mean MS-SSIM of the images)

    From "Multiscale Structural Similarity for Image Quality Assessment", by Zhou Wang, Eero
    Simoncelli and Alan Bovik: <https://doi.org/10.1109/ACSSC.2003.1292216>. The values are those of
    the package `pytorch-msssim`, which measures each channel separately.

    Shapes:
        x and x̂ are (B, C, H, W), where H and W are at least 161. The distortion is (B,).
    """

    min_side = 161  # After four downsamplings by 2, an 11×11 window must still fit.
    lmbda_scale = 1280.0  # CompressAI pairs 16.64 for MS-SSIM with 0.013 for MSE.
    scale = "similarity"
    _EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        _require_side("MS-SSIM", x, self.min_side)
        batch, factors = len(x), []
        x_hat, x = _planes(x_hat), _planes(x)
        for scale, exponent in enumerate(self._EXPONENTS):
            if scale:
                odd = (x.shape[2] % 2, x.shape[3] % 2)
                x_hat, x = F.avg_pool2d(x_hat, 2, padding=odd), F.avg_pool2d(x, 2, padding=odd)
            mean_hat, mean, similarity = _local_structure(x_hat, x, padding=0)
            if scale == len(self._EXPONENTS) - 1:
                similarity = similarity * (2 * mean_hat * mean + 1e-4)
                similarity = similarity / (mean_hat.square() + mean.square() + 1e-4)
            factors.append(similarity.mean((2, 3)).relu() ** exponent)
        return 1 - functools.reduce(torch.mul, factors).view(batch, -1).mean(1)

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return 1 - self(x_hat, x)


class MultiScaleSSIMInDecibels(MultiScaleSSIM):
    """The mean of each image's MS-SSIM in dB, which some papers give. It is above `ms-ssim`.

    Shapes:
        x and x̂ are (B, C, H, W), where H and W are at least 161. The value is (B,).
    """

    label = "MS-SSIM (mean of dB)"
    unit = "dB"
    scale = "higher"  # type: ignore[assignment]

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return _decibels(self(x_hat, x))


# For each scale and channel of XYB, the weights of six errors: the mean of the dissimilarity, of
# the added edges and of the lost edges, and then their 4-norms. The reference's weights below 0.003
# are left out, and with them its sixth scale and most of the work at full size.
_SSIMULACRA2_WEIGHTS: tuple[dict[str, tuple[float, ...]], ...] = (
    {"Y": (0, 0, 0, 7.46689, 0, 17.44583)},
    {"X": (0, 0, 0, 1.10417, 0, 0), "Y": (0, 0, 0, 6.68368, 0, 1.02789)},
    {"X": (0, 0, 0, 1.84225, 11.44117, 0), "Y": (225.20515, 0, 0, 19.21324, 0, 0)},
    {
        "X": (0, 0, 0, 1.87876, 10.94907, 0),
        "Y": (176.39318, 0, 0, 24.43301, 0.28521, 0),
        "B": (0, 0, 0, 8.82698, 23.19243, 0),
    },
    {
        "X": (0, 0.96779, 0, 0, 0.99818, 0),
        "Y": (0, 0, 0, 34.77906, 44.83563, 0),
        "B": (95.10805, 0.98640, 0.98344, 0, 171.26673, 0.98079),
    },
)


class SSIMULACRA2(Metric):
    """SSIMULACRA2, a perceptual metric that was fitted to people's ratings of compressed images.

    At each scale of the colour space XYB, it measures three errors: a variant of 1 − SSIM, edges
    that x̂ adds, and edges that x̂ loses. The distortion is their weighted sum. The reported value
    maps that sum to the usual score, where 50 is medium quality, 70 is high, 90 is visually
    lossless and 100 is exact. Scores are averaged as they are.

    x̂ is clipped to the range from 0 to 1, as in a decoded file. The squared error that clipping
    removes is added to the distortion, so that training still pulls such values back.

    From "SSIMULACRA 2.1", by Jon Sneyers: <https://github.com/cloudinary/ssimulacra2>.

    Shapes:
        x and x̂ are sRGB, (B, 3 or 1, H, W), where H and W are at least 113. The distortion is (B,).
    """

    min_side = 113  # The reference drops scales of smaller images, and then shifts its weights.
    lmbda_scale = 8.0
    scale = "higher"

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        _require_side("SSIMULACRA2", x, self.min_side)
        x_hat, x = _rgb(x_hat).contiguous(), _rgb(x).contiguous()
        clipped = x_hat.clamp(0, 1)
        removed = ((x_hat - clipped) * (x_hat + clipped - 2 * x)).mean((1, 2, 3))
        total = 255**2 / self.lmbda_scale * removed
        pair = [_cone_responses(clipped), _cone_responses(x)]
        for scale, channels in enumerate(_SSIMULACRA2_WEIGHTS):
            if scale:
                pair = [F.avg_pool2d(cones, 2, ceil_mode=True) for cones in pair]
            xyb_hat, xyb = map(_xyb, pair)
            for name, weights in channels.items():
                total = total + _channel_error(xyb_hat[name], xyb[name], weights)
        return total

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        s = 0.9562382616834844 * self(x_hat, x)
        s = 2.326765642916932 * s - 0.020884521182843837 * s**2 + 6.248496625763138e-5 * s**3
        return 100 - 10 * s.relu() ** 0.6276336467831387


class WeightedSum(Metric):
    """A weighted sum of the distortions of other metrics, each with its default options.

    Shapes:
        x and x̂ are (B, C, H, W), as every term needs them. The distortion is (B,).

    Args:
        terms: The weight of each metric, by its name, such as `{ms-ssim: 0.3, mse: 0.0002}`.
    """

    def __init__(self, *, terms: _Terms = {"mse": 1.0}) -> None:  # noqa: B006
        super().__init__()
        classes = [lic_zoo.get_component("metric", name) for name in terms]
        for name, cls in zip(terms, classes, strict=True):
            if cls is WeightedSum or not cls.per_image:
                raise UsageError(f"The metric '{name}' cannot be a term of a weighted sum.")
        self.metrics = cast(list[Any], nn.ModuleList(cls() for cls in classes))
        self.weights = list(terms.values())
        self.min_side = max(metric.min_side for metric in self.metrics)
        scales = [metric.lmbda_scale for metric in self.metrics]
        if all(scales):
            self.lmbda_scale = 1 / sum(w / s for w, s in zip(self.weights, scales, strict=True))

    def prepare(self, download: bool) -> None:
        for metric in self.metrics:
            metric.prepare(download)

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        terms = zip(self.weights, self.metrics, strict=True)
        return torch.stack([weight * metric(x_hat, x) for weight, metric in terms]).sum(0)


def _decibels(error: Tensor) -> Tensor:
    return -10 * error.clamp_min(1e-10).log10()  # At most 100 dB, as JSON cannot hold infinity.


def _require_side(name: str, x: Tensor, side: int) -> None:
    if min(x.shape[2:]) < side:
        raise UsageError(
            f"{name} needs sides of at least {side} pixels, but the image has "
            f"{x.shape[3]}×{x.shape[2]}."
        )


def _rgb(x: Tensor) -> Tensor:
    if x.shape[1] not in (1, 3):
        raise UsageError(f"This metric needs RGB or grey images, not {x.shape[1]} channels.")
    return x.expand(-1, 3, -1, -1)


def _ycbcr_errors(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the mean squared errors of Y, Cb and Cr, (3, B)."""
    r, g, b = _rgb(x_hat - x).unbind(1)
    y = 0.2126 * r + 0.7152 * g + 0.0722 * b
    return torch.stack([y, (b - y) / 1.8556, (r - y) / 1.5748]).square().mean((2, 3))


def _planes(x: Tensor) -> Tensor:
    """Make every plane of a batch a channel of one image, which a CPU blurs many times faster."""
    layout = torch.channels_last if x.is_cpu else torch.contiguous_format
    return x.reshape(1, -1, *x.shape[2:]).contiguous(memory_format=layout)


def _local_structure(x_hat: Tensor, x: Tensor, padding: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the local means of x̂ and x, and SSIM's term for contrast and structure.

    The window is an 11×11 Gaussian with σ = 1.5. The term is computed from the variance of x̂ − x,
    which needs one blur less than the covariance does, and is exactly 1 for equal images.
    """
    taps = (torch.arange(-5, 6, dtype=x.dtype, device=x.device).square() / -4.5).softmax(0)
    taps = taps.repeat(x.shape[1], 1, 1, 1)

    def blur(planes: Tensor) -> Tensor:
        planes = F.conv2d(planes, taps, padding=(0, padding), groups=len(taps))
        return F.conv2d(planes, taps.transpose(2, 3), padding=(padding, 0), groups=len(taps))

    mean_hat, mean = blur(x_hat), blur(x)
    error, mean_error = x_hat - x, mean_hat - mean
    error_variance = blur(error * error) - mean_error * mean_error
    covariance = blur(x_hat * x) - mean_hat * mean
    return mean_hat, mean, 1 - error_variance / (error_variance + 2 * covariance + 9e-4)


def _power(x: Tensor, exponent: float) -> Tensor:
    return (exponent / math.log(2) * x.log()).exp2()  # On a CPU, this is faster than `pow`.


_CONES = ((0.3, 0.622, 0.078), (0.23, 0.692, 0.078), (0.24342269, 0.20476744, 0.55180987))
_DARK = 0.0037930733


def _cone_responses(x: Tensor) -> Tensor:
    """Convert sRGB to XYB's linear responses of the three cones."""
    above = (x - 0.04045).relu()  # sRGB is a line up to this value, and a power curve above it.
    linear = _power((above + 0.09545) / 1.055, 2.4) + (x - 0.04045 - above) / 12.92
    red, green, blue = linear.unbind(1)
    return torch.stack([r * red + g * green + b * blue + _DARK for r, g, b in _CONES], 1)


def _xyb(cones: Tensor) -> dict[str, Tensor]:
    """Return channels of XYB, scaled to lie between about 0 and 1. Each is (B, H, W)."""
    long, medium, short = _power(cones, 1 / 3).unbind(1)
    y = (long + medium) / 2
    black = _DARK ** (1 / 3)
    return {"X": 7 * (long - medium) + 0.42, "Y": y - black + 0.01, "B": short - y + 0.55}


def _channel_error(x_hat: Tensor, x: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Return SSIMULACRA2's weighted errors for one channel at one scale, (B,)."""
    x_hat, x = x_hat[None], x[None]
    mean_hat, mean, structure = _local_structure(x_hat, x, padding=5)
    dissimilarity = 1 - (1 - (mean_hat - mean).square()) * structure
    edges = (1 + (x_hat - mean_hat).abs()) / (1 + (x - mean).abs()) - 1
    terms = []
    for index, error in enumerate((dissimilarity, edges, -edges)):
        of_mean, of_norm = weights[index], weights[index + 3]
        if of_mean:
            terms.append(of_mean * error.relu().mean((0, 2, 3)))
        if of_norm:
            moment = error.relu().square().square().mean((0, 2, 3))
            # The root of 0 has no gradient. The floor is taken off again, so that 0 stays 0.
            terms.append(of_norm * ((moment + 2.0**-80).sqrt().sqrt() - 2.0**-20))
    return torch.stack(terms).sum(0)
