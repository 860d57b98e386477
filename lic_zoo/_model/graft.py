"""Warm starts that keep the trained function.

Layers are matched by name and shape. The layers that read the contexts' features are matched
column by column instead, so that each column follows its context's label. A new context gets
columns of zeros: they learn from the first step, and the context behind them from the second.
"""

import copy
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lic_zoo._checkpoints.identity import same_network
from lic_zoo._model import graft_probes
from lic_zoo._model.graft_probes import Column
from lic_zoo._network.network import Network
from lic_zoo.interfaces import Component
from lic_zoo.layers import zeroed

_SAME_BITS = 1e-3
_SAME_SYMBOLS = 1e-3  # Sums in another order may tip a value that lies on a rounding threshold.
_SAME_PIXELS = 1e-3  # The mean difference, where 1 is white.


@dataclass(frozen=True)
class Graft:
    """What a warm start did.

    Attributes:
        loaded: The names of the trained tensors that were loaded, wholly or in part.
        new_columns: By tensor, the input channels that hold zeros for new features.
        kept: Whether the model computes what its source did.
        text: A report for the user.
    """

    loaded: frozenset[str]
    new_columns: dict[str, tuple[int, ...]]
    kept: bool
    text: str


def _layer(name: str) -> str:
    return name.rpartition(".")[0]


def _parts(names: Iterable[str]) -> str:
    """Name the modules that some tensors belong to, with all the slices or blocks as one."""
    parts = (re.sub(r"\.\d+(\..*)?$", "", _layer(name) or name) for name in names)
    return ", ".join(dict.fromkeys(parts)) or "none"


def _contexts(network: Network) -> dict[str, tuple[type, tuple[int, ...]]]:
    slots = network.entropy_model.contexts.labelled()
    return {label: (type(slot.context), slot.widths) for label, slot in slots}


def _kept_labels(target: Network, source: Network) -> set[str]:
    """Return the contexts that are still there, as their own class or a relative of it."""
    old = _contexts(source)
    return {
        label
        for label, (cls, widths) in _contexts(target).items()
        if label in old
        and widths == old[label][1]
        and (issubclass(cls, old[label][0]) or issubclass(old[label][0], cls))
    }


def _moved(weight: Tensor, old: list[Column], new: list[Column], kept: set[str]) -> Tensor | None:
    """Return a weight with its columns in their new places, or None if the others do not match."""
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
    """Return the tensors with the readers' columns moved, less the layers that cannot follow."""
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
        # The head changes the features before any layer reads them, so no column can be placed.
        result = {name: tensor for name, tensor in result.items() if not name.startswith(head)}
    return result


def _added_parts(target: Network, source: Network) -> list[tuple[Component, bool]]:
    """Return the new parts that act on what was trained, and whether each is a wrapper."""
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
    if type(part).neutralize is not Component.neutralize:
        part.neutralize()
        return
    before = copy.deepcopy(part.state_dict())
    for layer in graft_probes.last_layers(target, [part]):
        zeroed(layer)
    if graft_probes.has_effect(target, part, is_wrapper):
        part.load_state_dict(before)


def _verdict(target: Network, source: Network) -> str:
    # Without a gain, the source knows only the rate setting 0.
    setting = target.rate_settings(None).item() if source.gain else 0.0
    old, new = graft_probes.sample(source, setting), graft_probes.sample(target, setting)
    if old.symbols.shape != new.symbols.shape or old.x_hat.shape != new.x_hat.shape:
        return "not kept: the latent has another shape."
    same = (
        abs(new.bits - old.bits) <= _SAME_BITS * old.bits
        and (new.symbols != old.symbols).float().mean() <= _SAME_SYMBOLS
        and (new.x_hat - old.x_hat).abs().mean()
        <= _SAME_PIXELS * old.x_hat.abs().max().clamp_min(1)
    )
    if same:
        return "kept: a test picture gets the same symbols and bits."
    return f"not kept: a test picture takes {new.bits:,.0f} bits in place of {old.bits:,.0f}."


def _zero_columns(target: Network, loaded: set[str]) -> dict[str, tuple[int, ...]]:
    """Return the input channels that the loaded readers of the contexts ignore so far."""
    found = {}
    for layer, module in graft_probes.layers_of(target).items():
        if layer.startswith(graft_probes.READERS) and (name := f"{layer}.weight") in loaded:
            used = module.get_parameter("weight").transpose(0, 1).flatten(1).any(1)
            found[name] = tuple((~used).nonzero()[:, 0].tolist())
    return {name: columns for name, columns in found.items() if columns}


def _traceable(source: Network) -> Network:
    """Return the source, or a copy in float32. Coding takes no other type."""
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
    """Load into `target` what fits of some tensors. `source` is their model, if there is one."""
    wanted = target.state_dict()
    with torch.random.fork_rng([]):
        if source is None:
            loaded = load_matching(target, tensors)
            verdict = "not checked, since the source's own model cannot be built."
        else:
            source = _traceable(source)
            same_contexts = list(_contexts(target).items()) == list(_contexts(source).items())
            same_readers = (
                same_contexts and target.entropy_model.layout == source.entropy_model.layout
            )
            fitted = tensors if same_readers else _realigned(target, source, tensors)
            loaded = load_matching(target, fitted)
            for part, is_wrapper in _added_parts(target, source):
                _neutralize(target, part, is_wrapper)
            whole = same_network(target.resolved, source.resolved) and loaded == wanted.keys()
            verdict = "kept: it is the same model." if whole else _verdict(target, source)
    text = (
        f"Warm start from {name}: loaded {len(loaded)} of {len(wanted)} tensors.\n"
        f"  New, wholly or in part: {_parts(key for key in wanted if key not in tensors)}\n"
        "  New, because the shapes differ: "
        f"{_parts(key for key in wanted if key in tensors and key not in loaded)}\n"
        f"  Not used from the file: {_parts(key for key in tensors if key not in wanted)}\n"
        f"  The trained function is {verdict}"
    )
    return Graft(frozenset(loaded), _zero_columns(target, loaded), verdict.startswith("kept"), text)
