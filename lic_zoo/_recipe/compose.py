"""Merging a recipe with the files that it extends, its named entropy model and its overrides."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lic_zoo._recipe.catalog import Tree, check_plain, locate, parse_yaml, read_yaml
from lic_zoo._recipe.migration import upgrade_fields
from lic_zoo._registry.registry import KINDS
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import suggest
from lic_zoo.errors import RecipeError

MAX_EXTENDS = 16

RecipeSource = PathLike | Mapping[str, Any]

_COMPONENT_FIELDS = set(KINDS) - {"context", "refiner", "importer", "loss"}
"""The kinds of component whose field in a recipe has the same name as the kind."""

_LABELLED = {"contexts": "entropy_model.contexts", "losses": "losses"}
"""The fields that map labels to components, with their paths."""


def _expand_names(value: Any, is_component: bool = False, labelled: bool = False) -> Any:
    """Copy a tree, and replace each component that is given by name with `{"type": name}`.

    `labelled` means that every value of the mapping is a component, as under `contexts`.
    """
    if is_component and isinstance(value, str):
        return {"type": value}
    if not isinstance(value, Mapping):
        return value
    if is_component:  # Among a component's options, only `wrapper` is itself a component.
        return {k: _expand_names(v, True) if k == "wrapper" else v for k, v in value.items()}
    return {
        key: _expand_names(item, labelled or key in _COMPONENT_FIELDS, key in _LABELLED)
        for key, item in value.items()
    }


def _check_removals(place: str, base: Any, change: Any) -> None:
    """Raise if `change` removes an entry that `base` does not have.

    Otherwise an ablation with a misspelt label would silently measure the full model.
    """
    if isinstance(base, dict) and isinstance(change, dict):
        for label, value in change.items():
            if value is None and label not in base:
                hint = suggest(str(label), map(str, base))
                raise RecipeError(f"{place}.{label} is null, but there is none to remove. {hint}")


def _merge(base: Any, change: Any) -> Any:
    """Merge `change` into `base`. A component whose type changes inherits no options."""
    if not (isinstance(base, dict) and isinstance(change, dict)):
        return change
    if "type" in change and str(change["type"]).lower() != str(base.get("type")).lower():
        return change
    for field, place in _LABELLED.items():
        _check_removals(place, base.get(field), change.get(field))
    if "checkerboard" in change and "order" in base and "type" not in base:
        base = base | {"order": None}  # `checkerboard` replaces an inherited `order`.
    return {**base, **{key: _merge(base.get(key), value) for key, value in change.items()}}


def _load_composed(section: str, reference: Any, where: str, chain: tuple[Path, ...]) -> Tree:
    """Read the file for a name or a path, and merge it with the files that it refers to.

    `where` prefixes error messages. `chain` lists the files that led here, to detect cycles.
    """
    if not isinstance(reference, str):
        raise RecipeError(f"{where}expected a name or a path, but got {reference!r}.")
    try:
        path = locate(section, reference, chain[-1].parent if chain else Path())
    except RecipeError as cause:
        raise RecipeError(f"{where}{cause}") from None
    tree = read_yaml(path)
    if any(path.samefile(earlier) for earlier in chain):
        cycle = " -> ".join(file.name for file in (*chain, path))
        raise RecipeError(f"{where}'extends' forms a cycle: {cycle}.")
    if len(chain) >= MAX_EXTENDS:
        raise RecipeError(
            f"{where}the chain of 'extends' exceeds the limit of {MAX_EXTENDS} files."
        )
    composed = _apply(section, {}, tree, (*chain, path))
    if section == "entropy model":
        composed.pop("description", None)  # Only `lic-zoo list` uses it.
    return composed


def _apply(
    section: str,
    base: Tree,
    change: Mapping[str, Any],
    chain: tuple[Path, ...],
    is_override: bool = False,
) -> Tree:
    """Merge one document into `base`, or into the document that it `extends`."""

    def where(key: str) -> str:
        line = getattr(change, "lines", {}).get(key)
        return f"{chain[-1]}, line {line}: " if chain and line else f"{key}: "

    own: Tree = _expand_names(change)
    if not is_override:
        upgrade_fields(own.get("entropy_model") if section == "recipe" else own)
    if "extends" in own:
        base = _load_composed(section, own.pop("extends"), where("extends"), chain)
        base.pop("description", None)
    inner = change.get("entropy_model") if section == "recipe" else None
    if isinstance(inner, str):
        whole = _load_composed("entropy model", inner, where("entropy_model"), chain)
    elif isinstance(inner, Mapping) and "extends" in inner:
        whole = _apply("entropy model", {}, inner, chain, is_override)
    else:
        return _merge(base, own)
    return {**_merge(base, own | {"entropy_model": None}), "entropy_model": whole}


def compose(source: RecipeSource, overrides: Iterable[tuple[str, Any]] = ()) -> Tree:
    """Return a recipe as one mapping, with all references and overrides merged in.

    Each override is a dotted path and a value. The result is not validated yet.
    """
    if isinstance(source, Mapping):
        check_plain(dict(source), "recipe")
        tree = _apply("recipe", {}, source, ())
    elif isinstance(source, str | os.PathLike):
        tree = _load_composed("recipe", os.fspath(source), "", ())
    else:
        raise RecipeError(f"A recipe is a name, a path or a mapping, not {type(source).__name__}.")
    for key, value in overrides:
        for part in reversed(str(key).split(".")):
            value = {part: value}
        check_plain(value, key)
        tree = _apply("recipe", tree, _edit_refiners(tree, value), (), is_override=True)
    return tree


def _edit_refiners(tree: Tree, change: Tree) -> Tree:
    """Turn an override such as `refiners.sga.steps` into a replacement for the list of refiners."""
    edits, listed = change.get("refiners"), tree.get("refiners") or []
    if not isinstance(edits, dict) or not isinstance(listed, list):
        return change
    nodes = [_expand_names(node, True) for node in listed]
    by_type = {str(node.get("type")).lower(): node for node in nodes if isinstance(node, dict)}
    edits = {str(name).lower(): edit for name, edit in edits.items()}
    _check_removals("refiners", by_type, edits)
    for name, edit in edits.items():
        by_type[name] = _merge(by_type.get(name, {"type": name}), edit)
    return {"refiners": [node for node in by_type.values() if node is not None]}


def parse_assignments(assignments: Iterable[str]) -> list[tuple[str, Any]]:
    """Parse `key.path=value` arguments into overrides. Each value is read as YAML."""
    overrides = []
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise RecipeError(f"--set takes key.path=value, but got '{assignment}'.")
        overrides.append((key.strip(), parse_yaml(value.encode(errors="replace"), f"--set {key}")))
    return overrides
