"""Reference tables, from the code."""

import json
import textwrap
from collections.abc import Iterable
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


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    cells = [header.split("|"), ["---"] * (header.count("|") + 1), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()) for cell in row) + " |" for row in cells
    )


def default_of(field: Any) -> str:
    if field.is_required():
        return "required"
    return "`{}`" if isinstance(field.default, Fields) else f"`{json.dumps(field.default)}`"


def fields(schema: type[Fields]) -> str:
    rows = ([f"`{n}`", default_of(f), f.description or ""] for n, f in schema.model_fields.items())
    return table("Field|Default|Meaning", rows)


def catalog(section: str) -> str:
    ours = [document for document in documents(section) if document.provider == registry.CORE]
    return table(
        "Name|What it is", ([f"`{d.name}`", read_yaml(d.path)["description"]] for d in ours)
    )


def commands() -> str:
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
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
            rows.append([f"`{spelling}`", "required" if option.required else default, meaning])
        parts += [
            f"## {name}",
            command.help,
            table("Argument|Default|Meaning", rows) if rows else "",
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
