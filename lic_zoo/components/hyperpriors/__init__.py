"""Hyperpriors, which compute the side latent z and decode features from it."""

from lic_zoo.components.hyperpriors._magnitude import MagnitudeHyperprior
from lic_zoo.components.hyperpriors._papers import (
    ConvolutionalHyperprior,
    StridedHyperprior,
    WindowAttentionHyperprior,
)

__all__ = [
    "ConvolutionalHyperprior",
    "MagnitudeHyperprior",
    "StridedHyperprior",
    "WindowAttentionHyperprior",
]
