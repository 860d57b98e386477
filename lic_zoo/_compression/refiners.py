"""Choosing the refiners to run, from the recipe and the arguments `refine` and `enhance`."""

import numbers

from lic_zoo._network.network import Network
from lic_zoo._recipe.components import Node, component_class
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import ImageRefiner, LatentRefiner

DEFAULT_REFINER = "sga"
ENHANCEMENT = "enhancement"


def latent_refiners(network: Network, refine: int | None) -> list[Node]:
    """Return the recipe nodes of the latent refiners to run.

    `refine` sets the option `steps` of every refiner that has this option. If no refiner has it,
    the default refiner is added.
    """
    listed = network.resolved.refiners
    nodes = [node for node in listed if issubclass(component_class("refiner", node), LatentRefiner)]
    if refine is None:
        return nodes
    if not isinstance(refine, numbers.Integral) or isinstance(refine, bool) or refine < 0:
        raise UsageError(f"refine must be a number of steps, 0 or more, but is {refine!r}.")
    if not refine:
        return []
    if not any("steps" in node for node in nodes):
        nodes.append({"type": DEFAULT_REFINER, "steps": refine})
    return [node | {"steps": int(refine)} if "steps" in node else node for node in nodes]


def image_refiners(network: Network, enhance: bool | None) -> list[Node]:
    """Return the recipe nodes of the image refiners to run.

    `enhance=True` adds the enhancement layer, if the model was trained for MSE at a known λ.
    `enhance=False` removes the layer, and None follows the recipe.
    """
    if enhance not in (True, False, None):
        raise UsageError(f"enhance must be True or False, but is {enhance!r}.")
    listed = network.resolved.refiners
    nodes = [node for node in listed if issubclass(component_class("refiner", node), ImageRefiner)]
    others = [node for node in nodes if node["type"] != ENHANCEMENT]
    suits = network.rates.span is not None and network.resolved.metric_node["type"] == "mse"
    if enhance and suits and others == nodes:
        return [*nodes, {"type": ENHANCEMENT}]
    return nodes if enhance or enhance is None else others
