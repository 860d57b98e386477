"""The enhancement layer."""

import math

import numpy as np

from lic_zoo.interfaces import DctLayer, ImageRefiner


class EnhancementLayer(ImageRefiner):
    """Codes the difference between the original and the decoded image with an 8×8 DCT.

        Δ = √(6 C / (λ ln 2))

    Δ is the quantization step of the DCT coefficients, on the scale from 0 to 255, and C is the
    image's channel count. At high bit rates, this step minimizes bpp + λ · MSE. With this layer,
    the quality is no longer limited by what the model's transform can represent. A block is coded
    only if that lowers bpp + λ · MSE, so a photograph at a low quality gets no extra bytes.

    Shapes:
        The original, the decoded and the corrected image are all (H, W, C).
    """

    def fit(self, original: np.ndarray, decoded: np.ndarray, lmbda: float) -> bytes:
        bit_cost = original.shape[2] / lmbda
        return DctLayer.encode(original, decoded, math.sqrt(6 * bit_cost / math.log(2)), bit_cost)

    def apply(self, decoded: np.ndarray, section: bytes) -> np.ndarray:
        return DctLayer.apply(decoded, section)
