"""Refiners, which optimise the latents, the coding tables or the decoded image for one image."""

from lic_zoo.components.refiners._sections import (
    CenterBin,
    EnhancementLayer,
    GaussianMixture,
    ZeroMeanGaussian,
)
from lic_zoo.components.refiners._sga import GumbelAnnealing

__all__ = [
    "CenterBin",
    "EnhancementLayer",
    "GaussianMixture",
    "GumbelAnnealing",
    "ZeroMeanGaussian",
]

ADDED_BY = {"refine": "sga", "enhance": "enhancement"}
"""The refiner that each of these arguments of `encode` adds to a recipe that lacks one."""
