"""Warm starts that leave the output of a trained model unchanged.

Layers are matched by name and shape. The exception is the *readers*: the layers that receive the
contexts' features, which each component names in its method `readers`. They are matched by input
channel. An input channel is a column of the weight, and it follows its context's label. A new
context gets columns of zeros. These columns receive a gradient in the first step, and the context's
own weights from the second step on. Any other part that is added to a trained one is neutralized.
"""

import contextlib
import copy
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo._checkpoints.identity import same_network
from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.estimate import Estimate, bits
from lic_zoo._network.network import Network
from lic_zoo._network.provenance import Provenance
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Component, Residual, Wrapper
from lic_zoo.layers import zeroed

_Column = tuple[str, int] | None
"""What an input channel of a layer holds: a context's label and channel, or something else."""

_TEST_SIDE = 64
_REPORT_WIDTH = 88
_SAME_BITS = 1e-3
_SAME_SYMBOLS = 1e-3  # A different order of summation can change how a borderline value rounds.
_SAME_PIXELS = 1e-3  # The mean difference, where 1 is white.


def _layer(name: str) -> str:
    return name.rpartition(".")[0]


def _module(name: str) -> str:
    """Return the name of a tensor's module, without the index of its slice or block."""
    return re.sub(r"\.\d+(\..*)?$", "", _layer(name) or name)


def _report(wanted: Collection[str], stored: Collection[str], loaded: Collection[str]) -> list[str]:
    """List each module that was not loaded as it is stored, under exactly one label."""
    new = dict.fromkeys(_module(name) for name in wanted if name not in loaded)
    unused = dict.fromkeys(_module(name) for name in stored if name not in loaded)
    partly = {_module(name) for name in loaded}
    groups = {
        "New": [module for module in new if module not in partly and module not in unused],
        "Partly new": [module for module in new if module in partly],
        "Replaced": [module for module in new if module not in partly and module in unused],
        "Not used": [module for module in unused if module not in new],
    }
    return [f"{label}: {', '.join(modules)}" for label, modules in groups.items() if modules]


class _Sample(NamedTuple):
    x_hat: Tensor
    symbols: Tensor
    bits: float


def _sample(
    network: Network,
    setting: float = 0.0,
    watched: Iterable[nn.Module] = (),
    hook: Callable[[nn.Module, Any, Tensor], None] = lambda *_: None,
) -> _Sample:
    """Code a fixed test image, with a forward hook on the `watched` modules."""
    x = synthetic_images(1, _TEST_SIDE, _TEST_SIDE, channels=network.transform.picture_channels)
    with coding_mode(network), contextlib.ExitStack() as hooks:
        for module in watched:
            hooks.enter_context(module.register_forward_hook(hook))
        rate = torch.full_like(network.rate_settings(None), setting)
        x_hat, _, estimate = network.run(x.to(rate.device), rate, Estimate)
        return _Sample(x_hat.cpu(), estimate.symbols().cpu(), bits(estimate.likelihoods()).item())


def _compare_outputs(target: Network, source: Network) -> tuple[bool, str]:
    """Return whether both models code a test image alike, and a sentence that says so."""
    # A source without a rate gain supports only the rate setting 0.
    setting = target.rate_settings(None).item() if source.gain else 0.0
    old, new = _sample(source, setting), _sample(target, setting)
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


def _in_float32(source: Network) -> Network:
    """Return the source in float32, which coding requires. Any other type is copied."""
    plain = all(parameter.dtype == torch.float32 for parameter in source.parameters())
    return source if plain else copy.deepcopy(source).float()


def has_columns(layer: object) -> bool:
    """Return True if the layer's weight has one column for each input channel."""
    return isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)


def _readers(network: Network) -> tuple[dict[str, list[_Column]], dict[str, str]]:
    """Return the columns of each reader's weight, and the class of each part that names none."""
    entropy = network.entropy_model
    paths = {module: path for path, module in network.named_modules()}
    found: dict[str, list[_Column]] = {}
    undeclared = {}
    for index, pass_index in entropy.layout.places():
        widths = entropy.context_widths(index, pass_index)
        features = [(label, channel) for label, width in widths.items() for channel in range(width)]
        for part in (entropy.head, entropy.residual, entropy.extra):
            if part is None or not features:
                continue
            if (layers := part.readers(index, pass_index)) is None:
                undeclared[paths[part]] = type(part).__name__
            for layer, start in (layers or {}).items():
                inputs = layer.get_parameter("weight").shape[1] if has_columns(layer) else None
                if layer not in paths or inputs is None or start + len(features) > inputs:
                    raise ComponentError(
                        f"{type(part).__name__}.readers must name its own nn.Linear or ungrouped "
                        f"nn.Conv2d layers, with room for {len(features)} features from the input "
                        f"channel {start} on, but names {layer!r:.80}."
                    )
                columns = found.setdefault(f"{paths[layer]}.weight", [None] * inputs)
                columns[max(start, 0) : start + len(features)] = features[max(-start, 0) :]
    return found, undeclared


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


def _moved(weight: Tensor, old: list[_Column], new: list[_Column], kept: set[str]) -> Tensor | None:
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
    """Return the tensors with the readers' columns rearranged for `target`.

    Readers whose columns cannot be matched are left out.
    """
    result, wanted, kept = dict(tensors), target.state_dict(), _kept_labels(target, source)
    (old_columns, _), (new_columns, _) = _readers(source), _readers(target)
    for name in (old_columns.keys() | new_columns.keys()) & tensors.keys() & wanted.keys():
        old = old_columns.get(name) or [None] * tensors[name].shape[1]
        new = new_columns.get(name) or [None] * wanted[name].shape[1]
        if (moved := _moved(tensors[name], old, new, kept)) is not None:
            result[name] = moved
        else:
            result = {key: tensor for key, tensor in result.items() if _layer(key) != _layer(name)}
    return result


def _zero_columns(network: Network) -> dict[str, dict[int, str]]:
    """Return each reader's columns of features whose weights are all zero, with their labels."""
    found = {}
    for name, columns in _readers(network)[0].items():
        used = network.get_parameter(name).transpose(0, 1).flatten(1).any(1).tolist()
        found[name] = {n: column[0] for n, column in enumerate(columns) if column and not used[n]}
    return {name: columns for name, columns in found.items() if columns}


def _has_tensor(path: str, names: Collection[str]) -> bool:
    return any(name.startswith(f"{path}.") for name in names)


def _added_parts(part: nn.Module, path: str, loaded: Collection[str]) -> Iterator[nn.Module]:
    """Yield each module that has no loaded tensor, although the module around it has."""
    for name, child in part.named_children():
        if inside := [key for key in loaded if key.startswith(f"{path}{name}.")]:
            yield from _added_parts(child, f"{path}{name}.", inside)
        elif list(child.parameters()):
            yield child


def _neutralize(network: Network, part: nn.Module) -> None:
    """Make an added part start without effect, if it has a way to do so."""
    if getattr(type(part), "neutralize", Component.neutralize) is not Component.neutralize:
        part.neutralize()  # type: ignore[operator]
    elif isinstance(part, Wrapper | Residual):
        _zero_last_layers(network, part)


def _zero_last_layers(network: Network, part: Wrapper | Residual) -> None:
    """Zero the layer that runs last in each call of a part, if that removes the part's effect."""
    before = copy.deepcopy(part.state_dict())
    ran: list[nn.Module] = []
    effects: list[bool] = []

    def zero(module: nn.Module, inputs: Any, output: Tensor) -> None:
        if module is not part:
            ran.append(module)
        elif ran:
            zeroed(ran[-1])

    def compare(module: nn.Module, inputs: Any, output: Tensor) -> None:
        neutral = inputs[1] if isinstance(part, Wrapper) else torch.zeros_like(output)
        effects.append(not torch.allclose(output, neutral))

    _sample(network, watched=[part, *filter(has_columns, part.modules())], hook=zero)
    _sample(network, watched=[part], hook=compare)
    if any(effects):
        part.load_state_dict(before)


@torch.no_grad()
def wake_contexts(network: Network) -> None:
    """Give random values to the zero weights of each new context that could otherwise never learn.

    A feature that starts at zero gives its columns no gradient, and columns of zeros give the
    context none. Since the columns are zero, the model's output stays the same.
    """
    if network.any_weight().is_meta:
        return
    trained = network.provenance.trained_tensors
    unread = {label for columns in _zero_columns(network).values() for label in columns.values()}
    for label, slot in network.entropy_model.contexts.labelled():
        if label not in unread or _has_tensor(f"entropy_model.contexts.{label}_", trained):
            continue
        zeros = [
            parameter
            for name, parameter in slot.named_parameters()
            if parameter.requires_grad and not parameter.any() and not name.endswith("bias")
        ]
        if zeros and _has_zero_feature(_in_float32(network), label):
            for parameter in zeros:
                bound = (parameter[0].numel() if parameter.ndim > 1 else 1) ** -0.5
                parameter.uniform_(-bound, bound)  # As PyTorch initializes a layer.


def _has_zero_feature(network: Network, label: str) -> bool:
    """Return True if a channel of a context's features is zero in every pass of some slice."""
    used: dict[int, Tensor] = {}

    def note(slot: nn.Module, inputs: Any, features: Tensor) -> None:
        index = inputs[0].index
        used[index] = features.transpose(0, 1).flatten(1).any(1) | used.get(index, False)

    with torch.random.fork_rng([]):
        _sample(
            network, watched=[dict(network.entropy_model.contexts.labelled())[label]], hook=note
        )
    return not all(channels.all() for channels in used.values())


def matching(tensors: Mapping[str, Tensor], target: nn.Module) -> dict[str, Tensor]:
    """Return the tensors of each layer that `target` has with the same names and shapes."""
    wanted = target.state_dict()
    shared = [name for name in tensors if name in wanted]
    unfit = {_layer(name) for name in shared if tensors[name].shape != wanted[name].shape}
    return {name: tensors[name] for name in shared if _layer(name) not in unfit}


def load_matching(target: nn.Module, tensors: Mapping[str, Tensor]) -> frozenset[str]:
    """Load the tensors that match, and return their names."""
    usable = matching(tensors, target)
    target.load_state_dict(usable, strict=False)
    return frozenset(usable)


@torch.no_grad()
def graft(
    target: Network, tensors: Mapping[str, Tensor], source: Network | None, name: str
) -> tuple[Provenance, str]:
    """Load the matching tensors into `target`. Return what was loaded, and a report for the user.

    `source` is the tensors' model, if it is known.
    """
    wanted = target.state_dict()
    source = source and _in_float32(source)
    same_readers = source is None or (
        list(_contexts(target).items()) == list(_contexts(source).items())
        and target.entropy_model.layout == source.entropy_model.layout
    )
    with torch.random.fork_rng([]):
        fitted = _realigned(target, source, tensors) if source and not same_readers else tensors
        loaded = load_matching(target, fitted)
        for part in _added_parts(target, "", loaded):
            _neutralize(target, part)
        new_columns = {n: tuple(c) for n, c in _zero_columns(target).items() if n in loaded}
        for label, slot in target.entropy_model.contexts.labelled():
            if new_columns and not _has_tensor(f"entropy_model.contexts.{label}_", loaded):
                slot.context.initialize_for_graft()
        if source is None:
            kept = loaded == wanted.keys() == tensors.keys()
            verdict = "The output was not compared: the source model cannot be built."
        elif loaded == wanted.keys() and same_network(target.resolved, source.resolved):
            kept, verdict = True, "The output is unchanged: it is the same model."
        else:
            kept, verdict = _compare_outputs(target, source)
    sentences = [*_report(wanted, tensors, loaded), verdict]
    if not kept and not same_readers:
        sentences += [
            f"{cls} ({path}) has no method `readers`. If it reads the contexts' features, add that "
            "method, so that its trained weights can follow the contexts."
            for path, cls in _readers(target)[1].items()
        ]
    lines = [f"Warm start from {name}: loaded {len(loaded)} of {len(wanted)} tensors."]
    for text in sentences:
        lines += textwrap.wrap(
            f"  {text}", _REPORT_WIDTH, subsequent_indent="    ", break_long_words=False
        )
    found = Provenance(trained_tensors=loaded, new_columns=new_columns, keeps_function=kept)
    return found, "\n".join(lines)
