"""Warm starts to another λ or metric, from weights that cover a range of rates."""

import math

from lic_zoo._network.network import Network
from lic_zoo._network.rates import Rates
from lic_zoo._recipe.schema import Recipe, component_class


def lmbda_scale(recipe: Recipe) -> float | None:
    """Return the ratio of a λ for the recipe's metric to the λ for MSE with about the same rate."""
    return component_class("metric", recipe.metric_node).lmbda_scale


def with_rate_offset(recipe: Recipe, source: Network) -> Recipe:
    """Return the recipe with the offset that gives each λ the source's rate setting for that λ.

    If the two metrics cannot be compared, the centres of the two ranges are matched.
    """
    before = source.resolved
    if source.gain is None or before.lmbda is None or recipe.lmbda is None:
        return recipe
    if recipe.transform["type"] != before.transform["type"]:
        return recipe
    ratio = Rates(recipe.lmbda).central_lmbda() / source.rates.central_lmbda()
    if recipe.metric_node["type"] != before.metric_node["type"]:
        old, new = lmbda_scale(before), lmbda_scale(recipe)
        ratio = ratio * old / new if old and new else 1.0
    offset = round(source.rates.offset + math.log(ratio), 6)
    needed = offset != 0 or not Rates(recipe.lmbda).variable
    return recipe.model_copy(update={"rate_offset": offset if needed else None})
