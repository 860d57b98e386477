"""Work for one picture: better latents, better coding tables, or a better decoded image."""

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
