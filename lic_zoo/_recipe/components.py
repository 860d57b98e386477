"""Validates the options in a node of a recipe, and builds its component."""

import functools
import json
import typing
from typing import Any

from pydantic import create_model

from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._registry import registry
from lic_zoo.errors import ComponentError

Node = dict[str, Any]
"""A component in a recipe: a mapping of `type`, which is its name, and its options.

A context's node may also contain the keys in `CONTEXT_KEYS`.
"""

READS_RAW = "reads_raw_slices"
CONTEXT_KEYS = ("wrapper", READS_RAW)

BUILT_FROM = "lic_zoo_built_from"
"""The attribute that records the name and options with which a component was created.

Saving a model compares this record with the recipe.
"""


@functools.cache
def options_schema(entry: registry.Entry) -> type[Fields]:
    """Return a pydantic model of a component's options, built from its constructor's signature."""
    cls = registry.load(entry)
    try:
        hints = typing.get_type_hints(cls.__init__, include_extras=True)
        fields: dict[str, Any] = {
            option.name: (
                hints[option.name],
                ... if option.default is option.empty else option.default,
            )
            for option in registry.options(entry.kind, cls)
        }
        schema = create_model(cls.__name__, __base__=Fields, **fields)
        schema.model_rebuild()
    except (NameError, TypeError) as cause:
        raise ComponentError(f"The options of the {entry} cannot be validated: {cause}") from cause
    return schema


def option_defaults(entry: registry.Entry) -> dict[str, Any]:
    """Return the default of each option, as the JSON value that a resolved recipe would hold."""
    fields = options_schema(entry).model_fields
    return json.loads(json.dumps({name: f.default for name, f in fields.items()}, default=str))


def options_of(kind: str, node: Node) -> Node:
    """Return a node's options, without its `type` and a context's other keys."""
    reserved = ("type", *CONTEXT_KEYS) if kind == "context" else ("type",)
    return {key: value for key, value in node.items() if key not in reserved}


def component_class(kind: str, node: Node) -> Any:
    return registry.get_component(kind, node["type"])


def create(kind: str, node: Node, *widths: Any) -> Any:
    """Create the component for a node of a resolved recipe.

    `widths` are the constructor's positional arguments, such as the `Layout`.
    """
    entry = registry.find(kind, node["type"])
    options = validate(options_schema(entry), options_of(kind, node), str(entry))
    component = registry.load(entry)(*widths, **dict(options))
    vars(component)[BUILT_FROM] = (entry.name, options.model_dump(mode="json"))
    return component
