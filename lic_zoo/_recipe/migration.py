"""Adapting recipes to stored weights that were trained with other options or defaults."""

import copy
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from lic_zoo._recipe.components import Node, option_defaults
from lic_zoo._recipe.compose import Tree, fold_rate_weight
from lic_zoo._recipe.frozen import FROZEN
from lic_zoo._registry import registry

_CHANGED_KINDS = ("context", "wrapper", "parameters", "residual", "skip")
"""The kinds whose `View` or built-in defaults differ between checkpoint versions 1 and 2."""

_VERSION_1_PAPER_SGA = {
    "learning_rate": 1e-3,
    "slowdown": 0,
    "side_factor": 1,
    "start_temperature": 0.5,
    "hold": 0.231,
    "end_temperature": 0.05,
    "softness": 1,
    "indecision": 0,
}
"""The `sga` options that version 1 checkpoints of `mlicv2+` hold. They mean `schedule: paper`."""


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _nodes(tree: Tree) -> Iterator[tuple[str, str, Node]]:
    """Yield the path, the `kind:name` and the node of each component that can have weights.

    The tree has not been validated, so malformed parts are skipped.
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
    """Return a checkpoint's recipe in the current schema, without changing what it computes.

    `version` is the checkpoint's format version, and `plugins` lists its plugin components as
    `kind:name`.
    """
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
            inherited = [name for name, v in _VERSION_1_PAPER_SGA.items() if node.get(name) == v]
            if node.get("type") == "sga" and len(inherited) > len(_VERSION_1_PAPER_SGA) / 2:
                node.update(dict.fromkeys(inherited), schedule="paper")
    return tree


def _changed_defaults(component: str) -> list[str]:
    """Return the names of a component's options whose current default differs from `FROZEN`."""
    if component not in FROZEN:
        return []
    current = option_defaults(registry.find(*component.split(":")))
    return [name for name, value in FROZEN[component].items() if current[name] != value]


def fit_to_stored(tree: Tree, original: Tree, stored: Tree) -> None:
    """Change a composed recipe in place, so that a checkpoint's weights behave as in training.

    `original` is the checkpoint's recipe as it was written, and `stored` is its upgraded form.

    - If `tree` leaves an option unset and the option's default has changed, the option takes the
      checkpoint's value.
    - If `tree` changes an option that did not exist when the checkpoint was written, the whole
      component takes the checkpoint's options.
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
    """Change a composed recipe in place, to match a state dict that has no lic_zoo recipe.

    `names` are the keys of the state dict. With the current defaults, a model stores each latent
    channel's typical magnitude under `entropy_model.spread`, unless its transform has ranked
    channels. Weights without those tensors were trained with the frozen defaults, so unset options
    take their values from `FROZEN`.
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
