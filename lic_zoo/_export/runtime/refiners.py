"""Replaces the component registry in an exported decoder."""

from collections.abc import Mapping
from typing import Any

from lic_zoo.components.refiners._enhancement import EnhancementLayer
from lic_zoo.components.refiners._mixture import GaussianMixture
from lic_zoo.components.refiners._tables import CenterBin, ZeroMeanGaussian
from lic_zoo.errors import ComponentError

REFINERS = {
    "center_bin": CenterBin,
    "enhancement": EnhancementLayer,
    "mixture": GaussianMixture,
    "zero_mean": ZeroMeanGaussian,
}


def create(kind: str, node: Mapping[str, Any]) -> Any:
    """Return the built-in refiner that `node` names."""
    if node["type"] not in REFINERS:
        raise ComponentError(
            f"An exported decoder has only the built-in refiners: {', '.join(REFINERS)}. Decode "
            f"the file with lic_zoo and the plugin that provides this {kind}."
        )
    return REFINERS[node["type"]]()
