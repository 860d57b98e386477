"""A measure of image quality, for training, refinement and evaluation."""

from abc import abstractmethod
from typing import Literal

from torch import Tensor

from lic_zoo.interfaces._component import Component


class Metric(Component):
    """A measure of how close a reconstruction x̂ is to its original image x.

    Only `forward` is required. It gives the distortion D in the loss that training and the
    encoder's refiners minimize, where bpp is the rate in bits per pixel and λ sets the trade-off:

        loss = bpp + λ · D(x̂, x)

    An evaluation reports `measure` for each image, averages those values, and converts their mean
    to the quality axis as `scale` says. By default, that gives the mean of D in dB.

    The constructor receives only the component's options. If a metric has weights, `prepare` loads
    them, and they are neither trained nor saved in the model's checkpoint.

    Attributes:
        min_side: The smallest image height or width that the metric can measure, in pixels.
            Default: `1`.
        lmbda_scale: The λ for this metric divided by the λ for MSE that gives about the same bit
            rate, or None if that is unknown. When a variable-rate model is fine-tuned for a
            different metric, this ratio selects the quality to start from. Default: `None`.
        label: The metric's name in tables and figures. None stands for its registered name in
            capitals. Default: `None`.
        unit: The unit of the values of `measure`, such as `"dB"`. Default: `''`.
        scale: How the mean m of the values becomes the quality of curves and BD-rates.
            `"distortion"` gives −10 · log₁₀(m), and `"similarity"` gives −10 · log₁₀(1 − m).
            `"higher"` and `"lower"` keep m as it is, and say which direction is better.
            Default: `'distortion'`.
        per_image: False for a metric that compares whole sets of images, such as FID. It has no
            value for one image and cannot be a loss, so its `forward` should raise `UsageError`.
            Default: `True`.
    """

    min_side: int = 1
    lmbda_scale: float | None = None
    label: str | None = None
    unit: str = ""
    scale: Literal["distortion", "similarity", "higher", "lower"] = "distortion"
    per_image: bool = True

    def prepare(self, download: bool) -> None:
        """Load any weights that the metric needs. The library calls this once, before measuring.

        `download` is False if the metric was named by a checkpoint and not by the user. In that
        case use only files that are already cached, because a checkpoint must not start a download.
        """

    @abstractmethod
    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        """Return the distortion of each image, (B,). Lower is better.

        `x_hat` and `x` are images of shape (B, C, H, W), on a scale from 0 to 1. In training,
        `x_hat` can lie outside that range. The result must be differentiable with respect to it.
        """

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        """Return the value to report for each image, (B,). The default is the distortion.

        If `per_image` is False, return any number of rows for `summarize` instead, such as the
        features of each patch.
        """
        return self(x_hat, x)

    def summarize(self, values: Tensor) -> float:
        """Return the value of a set of images, from the concatenated rows of `measure`.

        Override it only if `per_image` is False. The default is the mean.
        """
        return values.double().mean().item()
