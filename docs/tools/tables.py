"""Reference tables, from the code."""

import inspect
import json
import textwrap
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from lic_zoo._cli.main import app
from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.published import catalogue
from lic_zoo._recipe.catalog import documents
from lic_zoo._recipe.fields import Fields
from lic_zoo._recipe.schema import EntropyRecipe, Recipe
from lic_zoo._recipe.yaml_text import read_yaml
from lic_zoo._registry import registry
from lic_zoo._study.spec import Study
from lic_zoo._training.schedule import Augment, Schedule, Stage

_BOUNDS = {
    "minimum": "from",
    "exclusiveMinimum": "above",
    "maximum": "to",
    "exclusiveMaximum": "below",
}


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    cells = [header.split("|"), ["---"] * (header.count("|") + 1), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()) for cell in row) + " |" for row in cells
    )


def values_of(schema: dict[str, Any]) -> str:
    """Say what a JSON schema allows."""
    if "anyOf" in schema:
        return ", or ".join(dict.fromkeys(map(values_of, schema["anyOf"])))
    if "$ref" in schema or schema.get("type") == "object":
        return "a mapping"
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    if "prefixItems" in schema:
        return f"a list of {len(schema['prefixItems'])}, each {values_of(schema['prefixItems'][0])}"
    if schema["type"] == "array":
        length = f" of up to {schema['maxItems']}" if "maxItems" in schema else ""
        return f"a list{length}, each {values_of(schema['items'])}"
    # pydantic passes on a bound that follows a validator under its own name.
    known = schema | {
        name: schema[short]
        for name, short in zip(_BOUNDS, ("ge", "gt", "le", "lt"), strict=True)
        if short in schema
    }
    bounds = [f"{word} {known[key]:,.10g}" for key, word in _BOUNDS.items() if key in known]
    return " ".join([schema["type"], *bounds])


def default_of(field: Any) -> str:
    if field.is_required():
        return "required"
    return "`{}`" if isinstance(field.default, Fields) else f"`{json.dumps(field.default)}`"


def fields(schema: type[Fields]) -> str:
    properties = schema.model_json_schema()["properties"]

    def values(name: str) -> str:
        is_component = name in registry.KINDS and schema in (Recipe, EntropyRecipe)
        return (
            f"a name or a mapping: see [{name}](../kinds/{name}.md)"
            if is_component
            else values_of(properties[name])
        )

    rows = (
        [f"`{name}`", values(name), default_of(field), field.description or ""]
        for name, field in schema.model_fields.items()
    )
    return table("Field|Values|Default|Meaning", rows)


def _argument_values(annotation: Any) -> str:
    """Say what a command's argument takes, from its annotation."""
    kind, settings = typing.get_args(annotation)
    while typing.get_args(kind):  # An optional or a repeated argument.
        kind = typing.get_args(kind)[0]
    limits = {"from": settings.min, "to": settings.max}
    bounds = [f"{word} {value:,.10g}" for word, value in limits.items() if value is not None]
    names = {bool: "a switch", int: "integer", float: "number", Path: "path"}
    return " ".join([names.get(kind, "text"), *bounds])


def catalog(section: str) -> str:
    ours = [document for document in documents(section) if document.provider == registry.CORE]
    return table(
        "Name|What it is", ([f"`{d.name}`", read_yaml(d.path)["description"]] for d in ours)
    )


def commands() -> str:
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        hints = typing.get_type_hints(inspect.unwrap(command.callback), include_extras=True)
        rows = []
        for option in command.params:
            spelling = (
                ", ".join(option.opts)
                if option.param_type_name == "option"
                else (option.metavar or option.name).upper()
            )
            default = (
                "" if option.default is None or option.default is False else f"`{option.default}`"
            )
            meaning = option.help + " May be repeated." * option.multiple
            default = "required" if option.required else default
            rows.append([f"`{spelling}`", _argument_values(hints[option.name]), default, meaning])
        parts += [
            f"## {name}",
            command.help,
            table("Argument|Values|Default|Meaning", rows) if rows else "",
        ]
    return "\n\n".join(parts)


def published() -> str:
    parts = []
    for standard, by_metric in catalogue().items():
        for metric, curves in by_metric.items():
            rows = (
                [name, f"`{c['source']}` {c.get('note', '')}", c["licence"]]
                for name, c in curves.items()
            )
            title = f'??? note "{STANDARD_SETS[standard]}, `{metric}`: {len(curves)} curves"'
            parts += [title, textwrap.indent(table("Curve|Source|Licence", rows), "    ")]
    return "\n\n".join(parts)


TABLES = {
    "schedules": lambda: catalog("schedule"),
    "entropy models": lambda: catalog("entropy model"),
    "commands": commands,
    "recipe fields": lambda: fields(Recipe),
    "entropy model fields": lambda: fields(EntropyRecipe),
    "schedule fields": lambda: fields(Schedule),
    "stage fields": lambda: fields(Stage),
    "augment fields": lambda: fields(Augment),
    "study fields": lambda: fields(Study),
    "published": published,
}
