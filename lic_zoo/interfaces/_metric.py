"""The distortion measure of the rate-distortion loss."""

from abc import abstractmethod

from torch import Tensor

from lic_zoo.interfaces._component import Component


class Metric(Component):
    """The distortion D in the loss that training and the encoder's refiners minimize.

        loss = bpp + λ · D(x̂, x)

    x is the original image, x̂ is its reconstruction, bpp is the rate in bits per pixel, and λ sets
    the trade-off. The constructor receives only the component's options. If a metric has weights,
    they are neither trained nor saved in the model's checkpoint.

    Attributes:
        min_side: The smallest image height or width that the metric can measure, in pixels.
            Default: `1`.
        lmbda_scale: The λ for this metric divided by the λ for MSE that gives about the same bit
            rate, or None if that is unknown. When a variable-rate model is fine-tuned for a
            different metric, this ratio selects the quality to start from. Default: `None`.
    """

    min_side: int = 1
    lmbda_scale: float | None = None

    def prepare(self, download: bool) -> None:
        """Load any weights that the metric needs. The library calls this once, before `forward`.

        `download` is False if the metric was named by a checkpoint and not by the user. In that
        case use only files that are already cached, because a checkpoint must not start a download.
        """

    @abstractmethod
    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        """Return the distortion of each image, (B,). Lower is better.

        `x_hat` and `x` are images of shape (B, C, H, W), on a scale from 0 to 1. The result must be
        differentiable with respect to `x_hat`.
        """
