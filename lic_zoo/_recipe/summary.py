"""A short form of a resolved recipe, without its default values."""

from typing import Any

from lic_zoo._recipe.components import Node, option_defaults
from lic_zoo._recipe.schema import EntropyRecipe, Recipe
from lic_zoo._recipe.yaml_text import as_yaml
from lic_zoo._registry import registry


def changed_options(kind: str, node: Node) -> Node:
    """Return the options of a node that differ from their defaults."""
    defaults = option_defaults(registry.find(kind, node["type"]))
    return {name: node[name] for name, value in defaults.items() if node[name] != value}


def brief(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe as a mapping, without the fields and options that equal their defaults."""
    recipe = recipe.model_copy(deep=True)
    for _, kind, node in list(recipe.nodes()):
        if len(node) > 1:
            kept = {"type", "wrapper", *changed_options(kind, node)}
            for name in node.keys() - kept:
                del node[name]
    tree = recipe.model_dump(mode="json")
    for fields, schema in ((tree["entropy_model"], EntropyRecipe), (tree, Recipe)):
        for name, field in schema.model_fields.items():
            if fields[name] == field.default:
                del fields[name]
    return _collapse_names(tree)


def _collapse_names(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"type"}:
            return value["type"]
        return {key: _collapse_names(item) for key, item in value.items()}
    return [_collapse_names(item) for item in value] if isinstance(value, list) else value


def summary(recipe: Recipe) -> str:
    return as_yaml(brief(recipe))
