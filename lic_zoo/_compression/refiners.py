"""Which refiners run, given the recipe and the arguments `refine` and `enhance`."""

import numbers

from lic_zoo._network.network import Network
from lic_zoo._recipe.schema import Node, component_class
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import ImageRefiner, LatentRefiner

DEFAULT_REFINER = "sga"
ENHANCEMENT = "enhancement"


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


def image_refiners(network: Network, enhance: bool | None) -> list[Node]:
    """Return the refiners' nodes. `enhance` adds or removes the enhancement layer.

    It is added only to a model that was trained for MSE at a known λ.
    """
    if enhance not in (True, False, None):
        raise UsageError(f"enhance is True or False, but is {enhance!r}.")
    listed = network.resolved.refiners
    nodes = [node for node in listed if issubclass(component_class("refiner", node), ImageRefiner)]
    others = [node for node in nodes if node["type"] != ENHANCEMENT]
    suits = network.rates.span is not None and network.resolved.metric_node["type"] == "mse"
    if enhance and suits and others == nodes:
        return [*nodes, {"type": ENHANCEMENT}]
    return nodes if enhance or enhance is None else others
