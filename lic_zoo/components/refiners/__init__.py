"""Refiners, which optimise the latents, the coding tables or the decoded image for one image."""

from lic_zoo.components.refiners._enhancement import EnhancementLayer
from lic_zoo.components.refiners._mixture import GaussianMixture
from lic_zoo.components.refiners._sga import GumbelAnnealing
from lic_zoo.components.refiners._tables import CenterBin, ZeroMeanGaussian

__all__ = [
    "CenterBin",
    "EnhancementLayer",
    "GaussianMixture",
    "GumbelAnnealing",
    "ZeroMeanGaussian",
]
