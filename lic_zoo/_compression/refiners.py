"""Which of a recipe's latent refiners run, given the argument `refine`."""

import numbers

from lic_zoo._network.network import Network
from lic_zoo._recipe.schema import Node, component_class
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import LatentRefiner

DEFAULT_REFINER = "sga"


def latent_refiners(network: Network, refine: int | None) -> list[Node]:
    """Return the refiners' nodes. `refine` replaces the option `steps` of those that have it.

    If none has that option, the default refiner is added.
    """
    listed = network.resolved.refiners
    nodes = [node for node in listed if issubclass(component_class("refiner", node), LatentRefiner)]
    if refine is None:
        return nodes
    if not isinstance(refine, numbers.Integral) or isinstance(refine, bool) or refine < 0:
        raise UsageError(f"refine is a number of steps from 0, but is {refine!r}.")
    if not refine:
        return []
    if not any("steps" in node for node in nodes):
        nodes.append({"type": DEFAULT_REFINER, "steps": refine})
    return [node | {"steps": int(refine)} if "steps" in node else node for node in nodes]
