"""Rejects a new model whose recipe is valid, but which would not learn."""

from lic_zoo._network.network import Network
from lic_zoo._recipe.catalog import documents
from lic_zoo._recipe.schema import EntropyRecipe, resolve
from lic_zoo.errors import LicError, RecipeError


def _relative(entropy: EntropyRecipe) -> bool | None:
    return (entropy.parameters or {}).get("relative")


def _context_types(entropy: EntropyRecipe) -> set[str]:
    return {node["type"] for node in entropy.contexts.values()}


def _nearest_learnable(network: Network) -> str:
    """Return the installed entropy model with a relative head and the most similar contexts."""
    wanted = _context_types(network.resolved.entropy_model)
    scores = {}
    for document in documents("entropy model"):
        try:
            other = resolve(network.resolved.model_dump(), [("entropy_model", document.name)])
        except LicError:  # The recipe of a broken plugin is not suggested.
            continue
        if _relative(other.entropy_model):
            types = _context_types(other.entropy_model)
            scores[document.name] = len(types & wanted), -len(types - wanted)
    return max(scores, key=scores.__getitem__)


def refuse_if_unlearnable(network: Network) -> None:
    """Raise if the head expects channels of similar magnitude, but they differ greatly."""
    if network.transform.ranked_channels and _relative(network.resolved.entropy_model) is False:
        raise RecipeError(
            f"The channels of the transform '{network.resolved.transform['type']}' differ a "
            "hundredfold in magnitude. This entropy model predicts absolute means and scales, so "
            "it would need thousands of steps to do better than a factorized prior. Use "
            f"entropy_model={_nearest_learnable(network)}, which learns in minutes, or set "
            "entropy_model.parameters.relative to true."
        )
