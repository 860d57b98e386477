"""Distortion measures for the rate-distortion loss."""

from torch import Tensor

from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric

__all__ = ["MeanSquaredError", "MultiScaleSSIM"]


class MeanSquaredError(Metric):
    """The mean squared error on the scale from 0 to 255, which the published values of λ assume.

        distortion = 255² · mean((x̂ − x)²)

    x is the original image and x̂ is its reconstruction, both with values from 0 to 1.

    Shapes:
        x and x̂ are (B, C, H, W). The distortion is (B,).
    """

    lmbda_scale = 1.0

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return 255**2 * (x_hat - x).square().mean((1, 2, 3))


class MultiScaleSSIM(Metric):
    """Multi-scale structural similarity (MS-SSIM), with five scales.

        distortion = 1 − MS-SSIM(x̂, x)

    x is the original image and x̂ is its reconstruction, both with values from 0 to 1.

    From "Multiscale Structural Similarity for Image Quality Assessment", by Zhou Wang, Eero
    Simoncelli and Alan Bovik: <https://doi.org/10.1109/ACSSC.2003.1292216>.

    Shapes:
        x and x̂ are (B, C, H, W), where H and W are at least 161. The distortion is (B,).
    """

    min_side = 161  # After four downsamplings by 2, an 11×11 window must still fit.
    lmbda_scale = 1280.0  # CompressAI pairs 16.64 for MS-SSIM with 0.013 for MSE.

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        import pytorch_msssim

        if min(x.shape[2:]) < self.min_side:
            raise UsageError(
                f"MS-SSIM needs sides of at least {self.min_side} pixels, but the image has "
                f"{x.shape[3]}×{x.shape[2]}."
            )
        return 1 - pytorch_msssim.ms_ssim(x_hat, x, data_range=1, size_average=False)
