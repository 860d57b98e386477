"""The distortions that λ weighs."""

from torch import Tensor

from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric

__all__ = ["MeanSquaredError", "MultiScaleSSIM"]


class MeanSquaredError(Metric):
    """The mean squared error in levels of 255, which is the scale of the papers' λ.

        distortion = 255² · mean((x̂ − x)²)

    Shapes:
        Two of (B, C, H, W) to (B,).
    """

    lmbda_scale = 1.0

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return 255**2 * (x_hat - x).square().mean((1, 2, 3))


class MultiScaleSSIM(Metric):
    """Structural similarity at five scales.

        distortion = 1 − MS-SSIM(x̂, x)

    From "Multiscale Structural Similarity for Image Quality Assessment", by Zhou Wang, Eero
    Simoncelli and Alan Bovik: <https://doi.org/10.1109/ACSSC.2003.1292216>.

    Shapes:
        Two of (B, C, H, W), with sides above 160, to (B,).
    """

    min_side = 161  # Four halvings must leave room for an 11×11 window.
    lmbda_scale = 1280.0  # CompressAI pairs 16.64 for MS-SSIM with 0.013 for MSE.

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        import pytorch_msssim

        if min(x.shape[2:]) < self.min_side:
            raise UsageError(
                f"MS-SSIM needs sides of at least {self.min_side} pixels, but the picture has "
                f"{x.shape[3]}×{x.shape[2]}."
            )
        return 1 - pytorch_msssim.ms_ssim(x_hat, x, data_range=1, size_average=False)
