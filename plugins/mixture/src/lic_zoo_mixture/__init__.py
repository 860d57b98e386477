"""A distribution that is a mixture of two Gaussians."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lic_zoo import portable
from lic_zoo.components import Gaussian
from lic_zoo.interfaces import Grid

__all__ = ["TwoGaussians"]

_SIX_SIGMAS = 6.11  # A Gaussian has a probability of 1e-9 beyond this many standard deviations.


class TwoGaussians(Gaussian):
    """A mixture of the predicted Gaussian and a second one with its own weight, mean and scale.

        p = (1 − w) · N(0, σ) + w · N(d σ, eʳ σ),  w = sigmoid(a − 1)

    p is the density of an element's offset from its predicted mean, σ is the predicted scale, and
    N(m, s) is a Gaussian with mean m and standard deviation s. The extra parameters a, r and d are
    predicted for each element. They start at 0, where both Gaussians are equal, so switching a
    trained Gaussian model to this distribution does not change its output at first.

    After "Learned Image Compression with Discretized Gaussian Mixture Likelihoods and Attention
    Modules", by Zhengxue Cheng, Heming Sun, Masaru Takeuchi and Jiro Katto:
    <https://arxiv.org/abs/2001.01568>.
    """

    extra = (Grid(-2, 2, 5), Grid(-1, 1.5, 11), Grid(-1.5, 1.5, 7))

    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        odds, log_ratio, distance = extra
        first = super().likelihood(offsets, scale, [])
        second = super().likelihood(offsets - distance * scale, log_ratio.exp() * scale, [])
        return torch.lerp(first, second, torch.sigmoid(odds - 1))

    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        odds, log_ratio, distance = extra
        first = portable.normal_cdf(x / scale)
        second = portable.normal_cdf((x / scale - distance) / portable.exp(log_ratio))
        return first + portable.sigmoid(odds - 1) * (second - first)

    def reach(self, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        _, log_ratio, distance = extra
        return scale * (_SIX_SIGMAS * np.maximum(portable.exp(log_ratio), 1) + np.abs(distance))
