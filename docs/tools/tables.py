"""Generate the tables of the reference from the code."""

import inspect
import json
import textwrap
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer

from lic_zoo._cli.main import app
from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.published import catalogue
from lic_zoo._recipe.catalog import documents, read_yaml
from lic_zoo._recipe.fields import Fields
from lic_zoo._recipe.schema import EntropyRecipe, Recipe
from lic_zoo._registry import registry
from lic_zoo._study.study import Study
from lic_zoo._training.config import Config
from lic_zoo._training.schedule import Augment, Count, Schedule, Stage

_BOUNDS = {
    "minimum": "≥",
    "exclusiveMinimum": ">",
    "maximum": "≤",
    "exclusiveMaximum": "<",
}
_TYPE_NAMES = {"boolean": "`true` or `false`", "null": "`null`", "string": "text"}


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    cells = [header.split("|"), ["---"] * (header.count("|") + 1), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()) for cell in row) + " |" for row in cells
    )


def _with_bounds(type_name: str, bounds: dict[str, float]) -> str:
    """Describe a numeric range. The keys of `bounds` are comparison signs."""
    limits = {sign: f"{value:,.10g}" for sign, value in bounds.items()}
    if limits.keys() == {"≥", "≤"}:
        return f"{type_name} from {limits['≥']} to {limits['≤']}"
    conditions = " and ".join(f"{sign} {limit}" for sign, limit in limits.items())
    return f"{type_name} {conditions}".strip()


def values_of(schema: dict[str, Any]) -> str:
    """Describe the type and the values that a JSON schema allows."""
    if "anyOf" in schema:
        return "; or ".join(dict.fromkeys(map(values_of, schema["anyOf"])))
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        section = "entropy model" if name == EntropyRecipe.__name__ else name.lower()
        mapping = f"mapping with the [{section} fields](#{section.replace(' ', '-')})"
        return f"name; or {mapping}" if name == EntropyRecipe.__name__ else mapping
    if "enum" in schema:
        return "one of " + ", ".join(f"`{value}`" for value in schema["enum"])
    if schema["type"] == "object":
        values = schema.get("additionalProperties")
        is_typed = isinstance(values, dict) and values
        return f"mapping (each value: {values_of(values)})" if is_typed else "mapping"
    if items := schema.get("prefixItems"):
        return f"list of {len(items)} (each: {values_of(items[0])})"
    if schema["type"] == "array":
        length = f" of up to {schema['maxItems']}" if "maxItems" in schema else ""
        return f"list{length} (each: {values_of(schema['items'])})"
    # If a bound follows a validator, pydantic exports it under its short name, such as `ge`.
    bounds = {
        sign: schema[key]
        for (name, sign), short in zip(_BOUNDS.items(), ("ge", "gt", "le", "lt"), strict=True)
        for key in (name, short)
        if key in schema
    }
    return _with_bounds(_TYPE_NAMES.get(schema["type"], schema["type"]), bounds)


def default_of(field: Any) -> str:
    if field.is_required():
        return "required"
    return "`{}`" if isinstance(field.default, Fields) else f"`{json.dumps(field.default)}`"


def split_default(description: str) -> tuple[str, str]:
    """Split a description into its meaning and the text that follows "Default:", if any."""
    meaning, _, default = description.partition("Default: ")
    return meaning.strip(), default.removesuffix(".")


def _component_values(field_name: str) -> str | None:
    """Describe a recipe field that holds components. Return None for any other field."""
    kinds = {"contexts": "context", "losses": "loss", "refiners": "refiner"}
    kind = kinds.get(field_name, field_name)
    if kind not in registry.KINDS:
        return None
    component = f"[{kind}](../kinds/{kind}.md) component, as a name or a mapping with `type`"
    containers = {
        "contexts": "mapping (each value: {})",
        "losses": "mapping (each value: [metric](../kinds/metric.md) or {})",
        "refiners": "list (each: {})",
    }
    return containers.get(field_name, "{}").format(component)


def fields(schema: type[Fields]) -> str:
    properties = schema.model_json_schema()["properties"]
    rows = []
    for name, field in schema.model_fields.items():
        component = _component_values(name) if schema in (Recipe, EntropyRecipe) else None
        values = values_of(properties[name])
        if component:
            values = component + "; or `null`" * (field.default is None)
        elif typing.get_args(field.annotation)[:1] == (Count,):
            values = values.replace("mapping", "mapping from step numbers", 1)
        rows.append([f"`{name}`", values, default_of(field), field.description or ""])
    return table("Field|Values|Default|Meaning", rows)


def train_options() -> str:
    rows = []
    for name, field in Config.model_fields.items():
        if name not in ("model", "overrides"):
            meaning, default = split_default(field.description or "")
            fixed = "required" if field.is_required() else f"`{field.default}`"
            rows.append([f"`{name}`", default or fixed, meaning])
    return table("Option|Default|Meaning", rows)


def _argument_values(option: Any, annotation: Any) -> str:
    """Describe the type and the values of a command's argument."""
    kind, settings = typing.get_args(annotation)
    while typing.get_args(kind):  # An optional or a repeated argument.
        kind = typing.get_args(kind)[0]
    limits = {"≥": settings.min, "≤": settings.max}
    names = {bool: "flag", int: "integer", float: "number", Path: "path"}
    values = _with_bounds(
        names.get(kind, "text"), {sign: v for sign, v in limits.items() if v is not None}
    )
    if option.param_type_name == "option" and option.metavar:
        values += f", as `{option.metavar}`"
    return values + "; may be repeated" * option.multiple


def argument_rows() -> Iterator[tuple[str, str, list[list[str]]]]:
    """Yield each command's name and help, and the spelling, values, default and meaning of each of
    its arguments. If the default is not a fixed value, the help text states it after "Default:".
    """
    for name, command in typer.main.get_command(app).commands.items():
        hints = typing.get_type_hints(inspect.unwrap(command.callback), include_extras=True)
        rows = []
        for option in command.params:
            is_option = option.param_type_name == "option"
            spellings = option.opts if is_option else [(option.metavar or option.name).upper()]
            meaning, default = split_default(option.help)
            if option.required:
                default = "required"
            elif option.default is False:
                default = "off"
            elif option.default is not None:
                default = f"`{option.default}`"
            spelling = ", ".join(f"`{each}`" for each in spellings)
            rows.append([spelling, _argument_values(option, hints[option.name]), default, meaning])
        yield name, command.help, rows


def catalog(section: str) -> str:
    ours = [document for document in documents(section) if document.provider == registry.CORE]
    return table(
        "Name|Description", ([f"`{d.name}`", read_yaml(d.path)["description"]] for d in ours)
    )


def commands() -> str:
    parts = []
    for name, description, rows in argument_rows():
        parts += [f"## {name}", description]
        if rows:
            parts.append(table("Argument|Values|Default|Meaning", rows))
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
    "train options": train_options,
    "published": published,
}
