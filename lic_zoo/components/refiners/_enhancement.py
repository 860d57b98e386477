"""The enhancement layer."""

import math

import numpy as np

from lic_zoo.interfaces import DctLayer, ImageRefiner


class EnhancementLayer(ImageRefiner):
    """Codes the error that the model leaves, so that quality has no ceiling.

        Δ = √(6 C / (λ ln 2))

    Δ is the step for the 8×8 DCT coefficients of an image with C channels, in levels of 255. At a
    high rate it minimizes bpp + λ · MSE. A block is coded only where that sum falls, so a
    photograph at a low quality gets no section at all.

    Shapes:
        The original and the decoded image, (H, W, C) each, to a section and back.
    """

    def fit(self, original: np.ndarray, decoded: np.ndarray, lmbda: float) -> bytes:
        bit_cost = original.shape[2] / lmbda
        return DctLayer.encode(original, decoded, math.sqrt(6 * bit_cost / math.log(2)), bit_cost)

    def apply(self, decoded: np.ndarray, section: bytes) -> np.ndarray:
        return DctLayer.apply(decoded, section)
