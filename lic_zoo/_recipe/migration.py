"""Loading weights into a recipe that has gained options since they were trained."""

from typing import Any

from lic_zoo._recipe.schema import Recipe, option_defaults, options_of
from lic_zoo._registry import registry


def _stored_node(stored: Any, place: str) -> Any:
    for key in place.split("."):
        stored = stored.get(key) if isinstance(stored, dict) else None
    return stored


def as_trained(recipe: Recipe, stored: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return overrides that put back each component whose new options the checkpoint predates.

    A stored recipe has every option written out, so one that it lacks did not exist, and its
    default is what the weights were trained with.
    """
    overrides = []
    for place, kind, node in recipe.nodes():
        old = _stored_node(stored, place)
        if not isinstance(old, dict) or old.get("type") != node["type"]:
            continue
        defaults = option_defaults(registry.find(kind, node["type"]))
        if any(name not in old and node[name] != value for name, value in defaults.items()):
            overrides.append((place, defaults | options_of(kind, old)))
    return overrides
