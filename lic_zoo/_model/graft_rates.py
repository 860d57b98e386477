"""Warm starts from variable-rate weights to a different λ or metric."""

import math

from lic_zoo._network.network import Network
from lic_zoo._network.rates import Rates
from lic_zoo._recipe.components import component_class
from lic_zoo._recipe.schema import Recipe


def lmbda_scale(recipe: Recipe) -> float | None:
    """Return the ratio of λ for the recipe's metric to λ for MSE, at a similar bit rate."""
    return component_class("metric", recipe.metric_node).lmbda_scale


def with_rate_offset(recipe: Recipe, source: Network) -> Recipe:
    """Return the recipe with a `rate_offset`, so that each λ starts at the source's bit rate for
    it.

    If either metric has no `lmbda_scale`, the centres of the two ranges of λ are matched instead.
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
