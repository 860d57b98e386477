"""Opens the recipes that any release has stored, and fits a recipe to stored weights.

Checkpoints and model identities rely on each option's *frozen value*, which never changes. An
identity hashes only the options that differ from it, and an option that a stored recipe lacks takes
it. The frozen value is the option's default, unless `EARLIER_DEFAULTS` has another. So add an entry
there when you change a default, or add an option whose default is not the earlier behaviour. The
pinned tests hold every frozen value, and fail if one changes.
"""

import copy
import inspect
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from types import CodeType
from typing import Any

from lic_zoo._recipe.catalog import Tree
from lic_zoo._recipe.components import READS_RAW, Node, option_defaults
from lic_zoo._registry import registry
from lic_zoo._registry.builtins import BUILTINS
from lic_zoo.errors import CheckpointError

Defaults = dict[str, dict[str, Any]]
"""Option values by `kind:name`."""

EARLIER_DEFAULTS: Defaults = {
    "parameters:convolutional": {"relative": False},
    "parameters:pointwise": {"relative": False},
    "skip:guided": {"threshold": 0.3, "correction": "free"},
    "skip:threshold": {"threshold": 0.3},
}

_EDITS_AFTER_VERSION_1 = {
    "context": "set shared = True unless it sets shared. With an embedding, set reads_raw_slices = "
    "False, and read view.slices and view.anchors in place of the symbols",
    "wrapper": "with an embedding, read view.slices and view.anchors in place of the symbols",
    "parameters": "pass relative=False to a built-in network that it extends or builds",
    "residual": "multiply view.anchors and view.anchor_symbols by view.known",
    "skip": "pass threshold=0.3 and correction='free' to a built-in rule that it extends or uses",
}
"""What a plugin's component of each kind must change, to compute what it did in lic_zoo 0.2."""

_MAX_TRIALS = 16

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


def frozen_values(component: str) -> dict[str, Any]:
    """Return the frozen value of each option of a built-in `kind:name`. Any other has none."""
    kind, _, name = component.partition(":")
    if name not in BUILTINS[kind]:
        return {}
    return option_defaults(registry.find(kind, name)) | EARLIER_DEFAULTS.get(component, {})


def _plugin_class(component: str) -> Any:
    """Return the class for `kind:name`, or None if it is built in or not installed."""
    found = (e for e in registry.entries() if f"{e.kind}:{e.name}" == component)
    return next((registry.load(e) for e in found if e.provider != registry.CORE), None)


def _refuse_unedited(components: Any) -> None:
    """Raise if a component that was trained with lic_zoo 0.2 has not been edited since."""
    edits = [
        f"In {component}, {edit}."
        for component in map(str, components if isinstance(components, list) else [])
        if (edit := _EDITS_AFTER_VERSION_1.get(component.partition(":")[0]))
        and (cls := _plugin_class(component))
        and not getattr(cls, "ported_from_0_2", False)
    ]
    if edits:
        raise CheckpointError(
            "These weights were trained with plugins for lic_zoo 0.2, which would now compute "
            f"something else. {' '.join(edits)} Then set ported_from_0_2 = True on each class."
        )


def upgrade_fields(entropy_model: Any) -> None:
    """Replace the fields that only earlier releases had in an entropy model, in place."""
    entropy = _mapping(entropy_model)
    _refuse_unedited(entropy.pop("legacy", []))
    if "rate_weight" in entropy and isinstance(entropy.setdefault("quantizer", {}), dict):
        entropy["quantizer"].setdefault("rate_weight", entropy.pop("rate_weight"))


def upgraded(stored: Tree, version: int, plugins: Iterable[str]) -> Tree:
    """Return a checkpoint's recipe in the current schema, without changing what it computes.

    `version` is the checkpoint's format version, and `plugins` lists its plugin components as
    `kind:name`. The result may still need `close_choices`.
    """
    tree = copy.deepcopy(stored)
    entropy = _mapping(tree.get("entropy_model"))
    for _, component, node in _nodes(tree):
        node.update(frozen_values(component) | node)
    if version == 1:
        _refuse_unedited(sorted(plugins))
        entropy.setdefault("spread", "ranked")
        entropy["quantizer"] = {"type": "rounding"}
        refiners = tree.get("refiners")
        for node in map(_mapping, refiners if isinstance(refiners, list) else []):
            inherited = [name for name, v in _VERSION_1_PAPER_SGA.items() if node.get(name) == v]
            if node.get("type") == "sga" and len(inherited) > len(_VERSION_1_PAPER_SGA) / 2:
                node.update(dict.fromkeys(inherited), schedule="paper")
    upgrade_fields(entropy)
    return tree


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
        if READS_RAW in old:
            node.setdefault(READS_RAW, old[READS_RAW])
        newer = old.keys() - written[place, component].keys() - {READS_RAW}
        if any(node.get(name, old[name]) != old[name] for name in newer):
            node.update(old)
        for name in EARLIER_DEFAULTS.get(component, {}):
            node.setdefault(name, old[name])
    entropy, old_entropy = (_mapping(each.get("entropy_model")) for each in (tree, stored))
    if not entropy.get("spread"):
        entropy |= {k: v for k, v in old_entropy.items() if k in ("spread", "measured_by_default")}


def _has_spreads(names: Collection[str]) -> bool:
    return any(name.startswith("entropy_model.spread.") for name in names)


def _may_be_ranked(tree: Tree) -> bool:
    transform = str(_mapping(tree.get("transform")).get("type")).strip().lower()
    known = transform in registry.list_components("transform")
    return not known or registry.get_component("transform", transform).ranked_channels


def fit_to_tensors(tree: Tree, names: Collection[str]) -> None:
    """Change a composed recipe in place, to match a state dict that has no lic_zoo recipe.

    `names` are the keys of the state dict. With the current defaults, a model stores each latent
    channel's typical magnitude under `entropy_model.spread`, unless its transform has ranked
    channels. Weights without those tensors were trained with `EARLIER_DEFAULTS`.
    """
    entropy = _mapping(tree.get("entropy_model"))
    if entropy.get("spread") or _has_spreads(names) or _may_be_ranked(tree):
        return
    has_skip = any(name.startswith("entropy_model.skip.") for name in names)
    for place, component, node in _nodes(tree):
        if has_skip or place != "skip":
            node.update(EARLIER_DEFAULTS.get(component, {}) | node)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _read_raw_in_version_2(cls: type) -> bool:
    """Return what lic_zoo 0.3 chose: a context's declaration, or whether it names the symbols."""
    names = set()
    for base in cls.__mro__:
        package = base.__module__.partition(".")[0]
        if vars(base).get(READS_RAW) is not None and package != "lic_zoo":
            return bool(vars(base)[READS_RAW])
        for member in map(inspect.unwrap, vars(base).values()):
            if inspect.isfunction(member) and package != "torch":
                names |= _names(member.__code__)
    return hasattr(cls, "forward_at") or bool(names & {"symbols", "anchor_symbols"})


def close_choices(
    tree: Tree, names: Collection[str], fits: Callable[[Tree], bool], has_recipe: bool
) -> None:
    """Make the choices that an older checkpoint's recipe left open, from its tensors, in place.

    They are the kind of spread, and whether each plugin's context reads the embedding. `names` are
    the tensors' names, and `fits(tree)` says whether their shapes are those of a recipe's model.

    Both inputs fit a context if, for example, the embedding is as wide as the slices. A checkpoint
    that `has_recipe` then gets the input that its release chose, and any other the declared one.
    """
    entropy = _mapping(tree.get("entropy_model"))
    if not entropy.get("spread"):
        entropy["spread"] = "measured" if _has_spreads(names) else "ranked"
        entropy["measured_by_default"] = _has_spreads(names) and not _may_be_ranked(tree)
    nodes, options = [], []
    for _, component, node in _nodes(tree) if entropy.get("embedding") else ():
        is_open = component.startswith("context:") and READS_RAW not in node
        if is_open and (cls := _plugin_class(component)):
            first = _read_raw_in_version_2(cls) if has_recipe else cls.reads_raw_slices
            nodes.append(node)
            options.append((first, not first))
    for choices in itertools.islice(itertools.product(*options), _MAX_TRIALS if nodes else 0):
        for node, raw in zip(nodes, choices, strict=True):
            node[READS_RAW] = raw
        if fits(tree):
            return
    for node in nodes:  # Nothing fits. Loading will name the tensors.
        del node[READS_RAW]
