"""Stored weights and today's recipes, whose options and defaults have changed since."""

import copy
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from lic_zoo._recipe.compose import Tree, fold_rate_weight
from lic_zoo._recipe.frozen import FROZEN
from lic_zoo._recipe.schema import Node, option_defaults
from lic_zoo._registry import registry

_CHANGED_KINDS = ("context", "wrapper", "parameters", "residual", "skip")
"""The kinds whose view or whose built-in defaults changed with version 2 of checkpoints."""

_PAPERS_ANNEALING = {
    "learning_rate": 1e-3,
    "slowdown": 0,
    "side_factor": 1,
    "start_temperature": 0.5,
    "hold": 0.231,
    "end_temperature": 0.05,
    "softness": 1,
    "indecision": 0,
}
"""What version 1 stored for `mlicv2+`, in place of `schedule: paper`."""


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _nodes(tree: Tree) -> Iterator[tuple[str, str, Node]]:
    """Yield the place, the `kind:name` and the node of the components that have weights.

    The tree has not been validated, so whatever is malformed is passed over.
    """
    entropy = _mapping(tree.get("entropy_model"))
    found = [("transform", "transform", tree.get("transform"))]
    found += [(kind, kind, entropy.get(kind)) for kind in registry.KINDS if kind != "quantizer"]
    for label, node in _mapping(entropy.get("contexts")).items():
        found.append((f"contexts.{label}", "context", node))
        found.append((f"contexts.{label}.wrapper", "wrapper", _mapping(node).get("wrapper")))
    for place, kind, node in found:
        if isinstance(node, dict):
            yield place, f"{kind}:{str(node.get('type')).strip().lower()}", node


def upgraded(stored: Tree, version: int, plugins: Iterable[str]) -> Tree:
    """Return a checkpoint's recipe with today's fields, such that it computes what it did."""
    tree = copy.deepcopy(stored)
    for _, component, node in _nodes(tree):
        node.update(FROZEN.get(component, {}) | node)
    if version == 1:
        entropy = _mapping(tree.get("entropy_model"))
        entropy.setdefault("spread", "ranked")
        entropy["legacy"] = sorted(p for p in plugins if p.partition(":")[0] in _CHANGED_KINDS)
        entropy["quantizer"] = {"type": "rounding"}
        fold_rate_weight(entropy)
        refiners = tree.get("refiners")
        for node in map(_mapping, refiners if isinstance(refiners, list) else []):
            inherited = [name for name, v in _PAPERS_ANNEALING.items() if node.get(name) == v]
            if node.get("type") == "sga" and len(inherited) > len(_PAPERS_ANNEALING) / 2:
                node.update(dict.fromkeys(inherited), schedule="paper")
    return tree


def _changed_defaults(component: str) -> list[str]:
    """Return the options whose default differs from the frozen one."""
    if component not in FROZEN:
        return []
    today = option_defaults(registry.find(*component.split(":")))
    return [name for name, value in FROZEN[component].items() if today[name] != value]


def fit_to_stored(tree: Tree, original: Tree, stored: Tree) -> None:
    """Change a composed recipe, in place, so that it computes what a checkpoint's weights did.

    `original` is the checkpoint's recipe as it was written, and `stored` its upgraded form. An
    option that the recipe leaves unset follows the weights if its default has changed. So does a
    whole component if the recipe sets an option that did not exist when the weights were trained.
    """
    written = {(place, component): node for place, component, node in _nodes(original)}
    trained = {(place, component): node for place, component, node in _nodes(stored)}
    for place, component, node in _nodes(tree):
        if (old := trained.get((place, component))) is None:
            continue
        newer = old.keys() - written[place, component].keys()
        if any(node.get(name, old[name]) != old[name] for name in newer):
            node.update(old)
        for name in _changed_defaults(component):
            node.setdefault(name, old[name])
    entropy, old_entropy = (_mapping(each.get("entropy_model")) for each in (tree, stored))
    for name in ("spread", "legacy"):
        if not entropy.get(name) and old_entropy.get(name):
            entropy[name] = old_entropy[name]


def fit_to_tensors(tree: Tree, names: Collection[str]) -> None:
    """Do the same for weights that come without a recipe of ours.

    Today's defaults measure the spread, unless the transform's channels are ranked. Weights that
    lack the measurement therefore need the frozen values of the options that are left unset.
    """
    entropy = _mapping(tree.get("entropy_model"))
    if entropy.get("spread") or any(name.startswith("entropy_model.spread.") for name in names):
        return
    transform = str(_mapping(tree.get("transform")).get("type")).strip().lower()
    known = transform in registry.list_components("transform")
    if not known or registry.get_component("transform", transform).ranked_channels:
        return
    entropy["spread"] = "ranked"
    has_skip = any(name.startswith("entropy_model.skip.") for name in names)
    for place, component, node in _nodes(tree):
        for name in _changed_defaults(component) if has_skip or place != "skip" else ():
            node.setdefault(name, FROZEN[component][name])
