"""Warnings about recipes that are valid, but known not to learn."""

import warnings

from lic_zoo._recipe.schema import Recipe, component_class
from lic_zoo.errors import LicWarning

_TELLING_CONTEXTS = {
    "hyper_guided": "mlicv2-small",
    "dictionary": "dcae-small",
    "linear_intra": "mlic++-small",
    "quadratic_inter": "mlic+-small",
    "quadratic_intra": "mlic-small",
}
"""A context that marks a paper's entropy model, latest paper first, and its small form."""


def warn_if_unlearnable(recipe: Recipe) -> None:
    """The papers' entropy models expect channels of one size, and the lapped transform's differ."""
    entropy = recipe.entropy_model
    if recipe.transform["type"] != "lapped" or entropy.parameters is None:
        return
    types = {node["type"] for node in entropy.contexts.values()}
    small = next((name for telling, name in _TELLING_CONTEXTS.items() if telling in types), None)
    embeds_itself = any(
        component_class("context", node).reads_raw_slices for node in entropy.contexts.values()
    )
    absolute = entropy.parameters.get("relative") is False
    if absolute or (small and not entropy.embedding and not embeds_itself):
        warnings.warn(
            "On the lapped transform this entropy model needs thousands of steps to do better than "
            "a factorised prior, since the latent's channels differ a hundredfold in size. "
            f"entropy_model={small or 'hyperprior-small'} learns in minutes.",
            LicWarning,
            stacklevel=4,
        )
