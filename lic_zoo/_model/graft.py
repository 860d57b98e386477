"""Warm starts that leave the output of a trained model unchanged.

Layers are matched by name and shape. The exception is the layers that read the contexts' features,
which are matched by input channel. An input channel is a column of the weight, and it follows its
context's label. A new context gets columns of zeros. These columns receive a gradient in the first
step, and the context's own weights from the second step on.
"""

import copy
import re
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lic_zoo._checkpoints.identity import same_network
from lic_zoo._model import graft_probes
from lic_zoo._model.graft_probes import Column
from lic_zoo._network.network import Network
from lic_zoo.interfaces import Component
from lic_zoo.layers import zeroed

_REPORT_WIDTH = 88
_SAME_MODEL = "The output is unchanged: it is the same model."
_SAME_BITS = 1e-3
_SAME_SYMBOLS = 1e-3  # A different order of summation can change how a borderline value rounds.
_SAME_PIXELS = 1e-3  # The mean difference, where 1 is white.


@dataclass(frozen=True)
class Graft:
    """The result of a warm start.

    Attributes:
        loaded: The names of the trained tensors that were loaded, wholly or in part.
        new_columns: For each tensor, the all-zero input channels that read new features.
        kept: Whether the model computes the same output as its source.
        text: A report for the user.
    """

    loaded: frozenset[str]
    new_columns: dict[str, tuple[int, ...]]
    kept: bool
    text: str


def _layer(name: str) -> str:
    return name.rpartition(".")[0]


def _module(name: str) -> str:
    """Return the name of a tensor's module, without the index of its slice or block."""
    return re.sub(r"\.\d+(\..*)?$", "", _layer(name) or name)


def _report(
    wanted: Collection[str], stored: Collection[str], loaded: Collection[str], heading: str
) -> str:
    """List each module that was not loaded as it is stored, under exactly one label."""
    new = dict.fromkeys(_module(name) for name in wanted if name not in loaded)
    unused = dict.fromkeys(_module(name) for name in stored if name not in loaded)
    partly_loaded = {_module(name) for name in loaded}
    labels = {
        module: "Partly new"
        if module in partly_loaded
        else "Replaced"
        if module in unused
        else "New"
        for module in new
    }
    labels |= {module: "Not used" for module in unused if module not in new}
    lines = [heading]
    for label in ("New", "Partly new", "Replaced", "Not used"):
        if modules := [module for module in labels if labels[module] == label]:
            text = f"  {label}: {', '.join(modules)}"
            lines += textwrap.wrap(
                text, _REPORT_WIDTH, subsequent_indent="    ", break_long_words=False
            )
    return "\n".join(lines)


def _contexts(network: Network) -> dict[str, tuple[type, tuple[int, ...]]]:
    slots = network.entropy_model.contexts.labelled()
    return {label: (type(slot.context), slot.widths) for label, slot in slots}


def _kept_labels(target: Network, source: Network) -> set[str]:
    """Return the labels that both models have, with related context classes and equal widths."""
    old = _contexts(source)
    return {
        label
        for label, (cls, widths) in _contexts(target).items()
        if label in old
        and widths == old[label][1]
        and (issubclass(cls, old[label][0]) or issubclass(old[label][0], cls))
    }


def _moved(weight: Tensor, old: list[Column], new: list[Column], kept: set[str]) -> Tensor | None:
    """Return the weight with its columns rearranged, or None if its other inputs do not match."""
    others = [place for place, column in enumerate(old) if column is None]
    if len(others) != new.count(None):
        return None
    places = {column: place for place, column in enumerate(old) if column and column[0] in kept}
    spare = iter(others)
    zero = len(old)
    order = [next(spare) if column is None else places.get(column, zero) for column in new]
    return torch.cat([weight, torch.zeros_like(weight[:, :1])], dim=1)[:, order]


def _realigned(
    target: Network, source: Network, tensors: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return the tensors with their context columns rearranged for `target`.

    Layers whose columns cannot be matched are left out.
    """
    result = dict(tensors)
    wanted = target.state_dict()
    kept = _kept_labels(target, source)
    old_columns = graft_probes.feature_columns(source)
    new_columns = graft_probes.feature_columns(target)
    for layer in old_columns.keys() | new_columns.keys():
        name = f"{layer}.weight"
        if name in tensors and name in wanted:
            old = old_columns.get(layer) or [None] * tensors[name].shape[1]
            new = new_columns.get(layer) or [None] * wanted[name].shape[1]
            if (moved := _moved(tensors[name], old, new, kept)) is not None:
                result[name] = moved
            else:
                result = {key: tensor for key, tensor in result.items() if _layer(key) != layer}
    head = "entropy_model.head."
    if _contexts(source) and not any(layer.startswith(head) for layer in old_columns):
        # The head transforms the features before any layer reads them, so no column can be matched.
        result = {name: tensor for name, tensor in result.items() if not name.startswith(head)}
    return result


def _added_parts(target: Network, source: Network) -> list[tuple[Component, bool]]:
    """Return each wrapper or residual added to trained parts, and whether it is a wrapper."""
    new, old = target.entropy_model, source.entropy_model
    old_slots = dict(old.contexts.labelled())
    added: list[tuple[Component, bool]] = []
    for label in sorted(_kept_labels(target, source)):
        wrapper = dict(new.contexts.labelled())[label].wrapper
        if wrapper is not None and type(wrapper) is not type(old_slots[label].wrapper):
            added.append((wrapper, True))
    if new.residual is not None and type(new.residual) is not type(old.residual):
        added.append((new.residual, False))
    return added


def _neutralize(target: Network, part: Component, is_wrapper: bool) -> None:
    """Make a new wrapper or residual start without effect, if that is possible."""
    if type(part).neutralize is not Component.neutralize:
        part.neutralize()
        return
    before = copy.deepcopy(part.state_dict())
    for layer in graft_probes.last_layers(target, [part]):
        zeroed(layer)
    if graft_probes.has_effect(target, part, is_wrapper):
        part.load_state_dict(before)


def _initialize_new_contexts(target: Network, loaded: set[str]) -> None:
    """Prepare the contexts without any loaded tensor, if trained layers are to read them."""
    if _zero_columns(target, loaded):
        for label, slot in target.entropy_model.contexts.labelled():
            if not any(name.startswith(f"entropy_model.contexts.{label}_.") for name in loaded):
                slot.context.initialize_for_graft()


def _compare_outputs(target: Network, source: Network) -> tuple[bool, str]:
    """Return whether both models code a test image alike, and a sentence that says so."""
    # A source without a rate gain supports only the rate setting 0.
    setting = target.rate_settings(None).item() if source.gain else 0.0
    old, new = graft_probes.sample(source, setting), graft_probes.sample(target, setting)
    if old.symbols.shape != new.symbols.shape or old.x_hat.shape != new.x_hat.shape:
        return False, "The output has changed: the latent has a different shape."
    same = (
        abs(new.bits - old.bits) <= _SAME_BITS * old.bits
        and (new.symbols != old.symbols).float().mean() <= _SAME_SYMBOLS
        and (new.x_hat - old.x_hat).abs().mean()
        <= _SAME_PIXELS * old.x_hat.abs().max().clamp_min(1)
    )
    if same:
        return True, "The output is unchanged: a test image gets the same symbols and bits."
    change = f"{new.bits:,.0f} bits instead of {old.bits:,.0f}"
    return False, f"The output has changed: a test image takes {change}."


def _zero_columns(target: Network, loaded: set[str]) -> dict[str, tuple[int, ...]]:
    """Return the all-zero input channels of the loaded layers that read the contexts' features."""
    found = {}
    for layer, module in graft_probes.layers_of(target).items():
        if layer.startswith(graft_probes.READERS) and (name := f"{layer}.weight") in loaded:
            used = module.get_parameter("weight").transpose(0, 1).flatten(1).any(1)
            found[name] = tuple((~used).nonzero()[:, 0].tolist())
    return {name: columns for name, columns in found.items() if columns}


def _in_float32(source: Network) -> Network:
    """Return the source in float32, which coding requires. Any other type is copied."""
    plain = all(parameter.dtype == torch.float32 for parameter in source.parameters())
    return source if plain else copy.deepcopy(source).float()


def matching(tensors: Mapping[str, Tensor], target: nn.Module) -> dict[str, Tensor]:
    """Return the tensors of each layer that `target` has with the same names and shapes."""
    wanted = target.state_dict()
    shared = [name for name in tensors if name in wanted]
    unfit = {_layer(name) for name in shared if tensors[name].shape != wanted[name].shape}
    return {name: tensors[name] for name in shared if _layer(name) not in unfit}


def load_matching(target: nn.Module, tensors: Mapping[str, Tensor]) -> set[str]:
    """Load the tensors that match, and return their names."""
    usable = matching(tensors, target)
    target.load_state_dict(usable, strict=False)
    return set(usable)


@torch.no_grad()
def graft(
    target: Network, tensors: Mapping[str, Tensor], source: Network | None, name: str
) -> Graft:
    """Load the matching tensors into `target`. `source` is their model, if it is known."""
    wanted = target.state_dict()
    with torch.random.fork_rng([]):
        if source is None:
            loaded = load_matching(target, tensors)
            kept, verdict = False, "The output was not compared: the source model cannot be built."
        else:
            source = _in_float32(source)
            same_contexts = list(_contexts(target).items()) == list(_contexts(source).items())
            same_readers = (
                same_contexts and target.entropy_model.layout == source.entropy_model.layout
            )
            fitted = tensors if same_readers else _realigned(target, source, tensors)
            loaded = load_matching(target, fitted)
            for part, is_wrapper in _added_parts(target, source):
                _neutralize(target, part, is_wrapper)
            _initialize_new_contexts(target, loaded)
            whole = same_network(target.resolved, source.resolved) and loaded == wanted.keys()
            kept, verdict = (True, _SAME_MODEL) if whole else _compare_outputs(target, source)
    heading = f"Warm start from {name}: loaded {len(loaded)} of {len(wanted)} tensors."
    text = f"{_report(wanted, tensors, loaded, heading)}\n  {verdict}"
    return Graft(frozenset(loaded), _zero_columns(target, loaded), kept, text)
