"""Generate the page of each kind of component from the registry and the docstrings."""

import functools
import inspect
import re
import textwrap
from typing import Any

import griffe
import yaml
from tables import default_of, split_default, table, values_of

from lic_zoo import interfaces
from lic_zoo._recipe.catalog import documents
from lic_zoo._recipe.components import option_defaults, options_schema
from lic_zoo._recipe.schema import resolve
from lic_zoo._registry import registry

_BASES = {"refiner": ["Refiner", "LatentRefiner", "TableRefiner", "ImageRefiner"]}
_CITATION = re.compile(r'"([^"]+)",\s+by\s+([^:]+):\s+<(\S+)>')
_REFERENCE = "../reference/python.md#lic_zoo.interfaces"
_RELATED = {
    "context": ["SerialContext"],
    "distribution": ["Grid"],
    "importer": ["Imported"],
    "loss": ["Batch"],
    "quantizer": ["Trellis"],
    "refiner": ["Latents", "Search", "Table"],
}
_REMARKS = {
    "loss": "Every [metric](metric.md) can be a [loss](../guides/training.md#the-loss) too.",
    "metric": "The [plugin](../installation.md#plugins) `perceptual` adds LPIPS, DISTS, FID and "
    "KID. The guides show how to [evaluate](../guides/evaluation.md#metrics) and "
    "[fine-tune](../guides/finetuning.md#for-perception) with a metric.",
}


def _see_also(kind: str) -> str:
    """Return the paragraph that links to the other classes that a kind's contract uses."""

    def link(name: str) -> str:
        return f"[`{name}`]({_REFERENCE}.{name})"

    sentences = []
    if kind not in ("importer", "metric", "transform"):
        sentences.append(
            "The [concepts page](../concepts.md#how-the-latent-is-coded) explains slices, passes "
            f"and symbols. {link('Layout')} describes how the latent is divided into slices and "
            f"passes, and {link('View')} holds what the decoder knows at each pass."
        )
    if issubclass(getattr(interfaces, kind.title()), interfaces.Component):
        sentences.append(f"The base class inherits further methods from {link('Component')}.")
    if kind in _RELATED:
        sentences.append(f"See also {', '.join(map(link, _RELATED[kind]))}.")
    return " ".join(sentences)


def _options(entry: registry.Entry, meanings: dict[str, str]) -> str:
    schema = options_schema(entry)
    properties = schema.model_json_schema()["properties"]
    rows = []
    for name, field in schema.model_fields.items():
        meaning, default = split_default(" ".join(meanings[name].split()))
        values = values_of(properties[name])
        rows.append([f"`{name}`", values, default or default_of(field), meaning])
    return table("Option|Values|Default|Meaning", rows) if rows else ""


def _in_a_recipe(entry: registry.Entry) -> str:
    options = dict(list(option_defaults(entry).items())[:1])
    node = {"type": entry.name, **options} if options else entry.name
    places: dict[str, Any] = {
        "transform": {"transform": node},
        "metric": {"metric": node},
        "loss": {"losses": {"label": node}},
        "refiner": {"refiners": [node]},
        "context": {"entropy_model": {"contexts": {"label": node}}},
    }
    place = places.get(entry.kind, {"entropy_model": {entry.kind: node}})
    return f"```yaml\n{yaml.safe_dump(place, sort_keys=False)}```"


@functools.cache
def _users() -> dict[tuple[str, str], list[str]]:
    """Return the recipes, and then the other entropy models, that use each component."""
    names = [d.name for d in documents("recipe") if d.provider == registry.CORE]
    nodes = {name: list(resolve(name).nodes()) for name in names}
    for name, provider, _ in documents("entropy model"):
        if name not in nodes and provider == registry.CORE:
            every = resolve("lite", [("entropy_model", name)]).nodes()
            nodes[name] = [node for node in every if node[0].startswith("entropy_model")]
    users: dict[tuple[str, str], list[str]] = {}
    for name, found in nodes.items():
        for key in {(kind, node["type"]) for _, kind, node in found}:
            users.setdefault(key, []).append(name)
    return users


def _component(entry: registry.Entry, users: list[str]) -> list[str]:
    cls = registry.load(entry)
    text, meanings = [], {}
    for section in griffe.Docstring(inspect.getdoc(cls)).parse("google", warnings=False):
        if section.kind.value == "parameters":
            meanings = {option.name: option.description for option in section.value}
        elif section.kind.value == "admonition":
            text.append(f"**{section.title}:** {section.value.description}")
        else:
            text.append(section.value)
    text = [_CITATION.sub(r"[\1](\3), by \2", part) for part in text]
    source = textwrap.indent(f"```python\n{inspect.getsource(cls)}```", "    ")
    names = ", ".join(f"`{name}`" for name in users)
    return [
        f"## {entry.name}",
        *text,
        _options(entry, meanings),
        "" if entry.kind == "importer" else _in_a_recipe(entry),
        f"```python\nfrom lic_zoo.components import {cls.__name__}\n```",
        f"Recipes and entropy models that use it: {names}." if users else "",
        f'??? quote "Source"\n\n{source}',
    ]


def page(kind: str) -> str:
    entries = [e for e in registry.entries() if (e.kind, e.provider) == (kind, registry.CORE)]
    links = [f"[`{entry.name}`](#{entry.name.rstrip('+')})" for entry in entries]
    users = _users()
    parts = [
        f"# {kind.title()}",
        f"The built-in components of this kind are: {', '.join(links)}.",
        _REMARKS.get(kind, ""),
        f"To write your own, run `lic-zoo new-plugin NAME --kind {kind}`, which creates a "
        "[plugin](../guides/plugins.md) with a working example. The plugin registers its class in "
        f"the entry-point group `lic_zoo.{kind}`.",
        "## The contract",
        _see_also(kind),
        *(f"::: lic_zoo.interfaces.{base}" for base in _BASES.get(kind, [kind.title()])),
    ]
    for entry in entries:
        parts += _component(entry, users.get((kind, entry.name), []))
    return "\n\n".join(parts)
