"""`extends`, named entropy models and overrides, folded into one mapping."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lic_zoo._recipe.catalog import locate
from lic_zoo._recipe.yaml_text import check_plain, parse_yaml, read_yaml
from lic_zoo._registry.registry import KINDS
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import suggest
from lic_zoo.errors import RecipeError

MAX_EXTENDS = 16

RecipeSource = PathLike | Mapping[str, Any]
Tree = dict[str, Any]

_COMPONENT_FIELDS = set(KINDS) - {"context", "refiner", "importer"}
"""The kinds that have a field of their own name in a recipe."""


def _spell_out(value: Any, is_component: bool = False, labelled: bool = False) -> Any:
    """Copy a tree, writing each component that is a name alone as a mapping of `type`."""
    if is_component and isinstance(value, str):
        return {"type": value}
    if not isinstance(value, Mapping):
        return value
    if is_component:  # Only `wrapper` is a component among a component's options.
        return {k: _spell_out(v, True) if k == "wrapper" else v for k, v in value.items()}
    return {
        key: _spell_out(item, labelled or key in _COMPONENT_FIELDS, key == "contexts")
        for key, item in value.items()
    }


def fold_rate_weight(entropy_model: Any) -> None:
    """Move an entropy model's `rate_weight` to its quantizer, in place."""
    if isinstance(entropy_model, dict) and "rate_weight" in entropy_model:
        quantizer = entropy_model.setdefault("quantizer", {})
        if isinstance(quantizer, dict):
            quantizer.setdefault("rate_weight", entropy_model.pop("rate_weight"))


def _check_removals(place: str, base: Any, change: Any) -> None:
    """Refuse to remove what is not there: a misspelt ablation would measure the whole model."""
    if isinstance(base, dict) and isinstance(change, dict):
        for label, value in change.items():
            if value is None and label not in base:
                hint = suggest(str(label), map(str, base))
                raise RecipeError(f"{place}.{label} is null, but there is none to remove. {hint}")


def _merge(base: Any, change: Any) -> Any:
    """Lay `change` over `base`. Options do not carry over to a component of another type."""
    if not (isinstance(base, dict) and isinstance(change, dict)):
        return change
    if "type" in change and str(change["type"]).lower() != str(base.get("type")).lower():
        return change
    _check_removals("entropy_model.contexts", base.get("contexts"), change.get("contexts"))
    if "checkerboard" in change and "order" in base and "type" not in base:
        base = base | {"order": None}  # The short form replaces the long one.
    return {**base, **{key: _merge(base.get(key), value) for key, value in change.items()}}


def _follow(section: str, reference: Any, where: str, chain: tuple[Path, ...]) -> Tree:
    """Return the composed file that a name or a path refers to."""
    if not isinstance(reference, str):
        raise RecipeError(f"{where}expected a name or a path, but got {reference!r}.")
    try:
        path = locate(section, reference, chain[-1].parent if chain else Path())
    except RecipeError as cause:
        raise RecipeError(f"{where}{cause}") from None
    tree = read_yaml(path)
    if any(path.samefile(earlier) for earlier in chain):
        cycle = " -> ".join(file.name for file in (*chain, path))
        raise RecipeError(f"{where}'extends' goes round in a cycle: {cycle}.")
    if len(chain) >= MAX_EXTENDS:
        raise RecipeError(f"{where}more than the limit of {MAX_EXTENDS} files extend each other.")
    composed = _apply(section, {}, tree, (*chain, path))
    if section == "entropy model":
        composed.pop("description", None)  # It is for `lic-zoo list`, and no part of a recipe.
    return composed


def _apply(section: str, base: Tree, change: Mapping[str, Any], chain: tuple[Path, ...]) -> Tree:
    """Lay one document over `base`, or over the one that it extends."""

    def where(key: str) -> str:
        line = getattr(change, "lines", {}).get(key)
        return f"{chain[-1]}, line {line}: " if chain and line else f"{key}: "

    own: Tree = _spell_out(change)
    fold_rate_weight(own.get("entropy_model") if section == "recipe" else own)
    if "extends" in own:
        base = _follow(section, own.pop("extends"), where("extends"), chain)
        base.pop("description", None)
    inner = change.get("entropy_model") if section == "recipe" else None
    if isinstance(inner, str):
        whole = _follow("entropy model", inner, where("entropy_model"), chain)
    elif isinstance(inner, Mapping) and "extends" in inner:
        whole = _apply("entropy model", {}, inner, chain)
    else:
        return _merge(base, own)
    return {**_merge(base, own | {"entropy_model": None}), "entropy_model": whole}


def compose(source: RecipeSource, overrides: Iterable[tuple[str, Any]] = ()) -> Tree:
    """Return a recipe with all that it refers to folded in. Overrides have dotted keys."""
    if isinstance(source, Mapping):
        check_plain(dict(source), "recipe")
        tree = _apply("recipe", {}, source, ())
    elif isinstance(source, str | os.PathLike):
        tree = _follow("recipe", os.fspath(source), "", ())
    else:
        raise RecipeError(f"A recipe is a name, a path or a mapping, not {type(source).__name__}.")
    for key, value in overrides:
        for part in reversed(str(key).split(".")):
            value = {part: value}
        check_plain(value, key)
        tree = _apply("recipe", tree, _into_refiners(tree, value), ())
    return tree


def _into_refiners(tree: Tree, change: Tree) -> Tree:
    """Let `refiners.sga.steps` address the list of refiners by type."""
    edits, listed = change.get("refiners"), tree.get("refiners") or []
    if not isinstance(edits, dict) or not isinstance(listed, list):
        return change
    nodes = [_spell_out(node, True) for node in listed]
    by_type = {str(node.get("type")).lower(): node for node in nodes if isinstance(node, dict)}
    edits = {str(name).lower(): edit for name, edit in edits.items()}
    _check_removals("refiners", by_type, edits)
    for name, edit in edits.items():
        by_type[name] = _merge(by_type.get(name, {"type": name}), edit)
    return {"refiners": [node for node in by_type.values() if node is not None]}


def parse_assignments(assignments: Iterable[str]) -> list[tuple[str, Any]]:
    """Read `key.path=value` texts, whose values are YAML."""
    overrides = []
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise RecipeError(f"--set takes key.path=value, but got '{assignment}'.")
        overrides.append((key.strip(), parse_yaml(value.encode(errors="replace"), f"--set {key}")))
    return overrides
