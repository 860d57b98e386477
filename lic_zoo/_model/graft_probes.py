"""Runs a model with hooks, to find out how a graft must treat components of unknown design."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.metrics import bits
from lic_zoo._network.network import Network
from lic_zoo._utils.synthetic import synthetic_images

READERS = ("entropy_model.head", "entropy_model.residual", "entropy_model.extra")
"""The parts that read the contexts' features."""

Column = tuple[str, int] | None
"""What an input channel of a layer holds: a context's label and channel, or something else."""

_SIDE = 64
_MARK = 1 << 22  # The first marker value: exact in float32, and larger than any real feature.


@dataclass(frozen=True)
class Sample:
    """A network's output for a fixed test image."""

    x_hat: Tensor
    symbols: Tensor
    bits: float


def sample(network: Network, setting: float = 0.0) -> Sample:
    x = synthetic_images(1, _SIDE, _SIDE, channels=network.transform.picture_channels)
    with coding_mode(network):
        rate = torch.full_like(network.rate_settings(None), setting)
        x_hat, _, estimate = network.run(x.to(rate.device), rate, Estimate)
        return Sample(x_hat.cpu(), estimate.symbols().cpu(), bits(estimate.likelihoods()).item())


def layers_of(part: nn.Module) -> dict[str, nn.Module]:
    """Return the layers whose weights have one column for each input channel."""
    return {
        name: layer
        for name, layer in part.named_modules()
        if isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)
    }


@contextlib.contextmanager
def _before_layers(
    part: nn.Module, see: Callable[[str, nn.Module, Tensor], None]
) -> Iterator[None]:
    def hook(name: str) -> Callable[[nn.Module, Any], None]:
        return lambda layer, inputs: see(name, layer, inputs[0]) if inputs else None

    with contextlib.ExitStack() as stack:
        for name, layer in layers_of(part).items():
            stack.enter_context(layer.register_forward_pre_hook(hook(name)))
        yield


def feature_columns(network: Network) -> dict[str, list[Column]]:
    """Return, for each layer, which context feature each of its input channels receives.

    Each part in `READERS` is run a second time, on features whose values encode their channel
    numbers. A layer's inputs then show where each feature went.
    """
    found: dict[str, list[Column]] = {}

    def trace(prefix: str) -> Callable[[nn.Module, Any], None]:
        def hook(part: nn.Module, inputs: Any) -> None:
            view, features, *rest = inputs
            widths = network.entropy_model.context_widths(view.index, view.pass_index)
            meanings = [(label, k) for label, width in widths.items() for k in range(width)]
            marks = _MARK + torch.arange(len(meanings), device=features.device)

            def see(name: str, layer: nn.Module, x: Tensor) -> None:
                rows = x if isinstance(layer, nn.Linear) else x.movedim(-3, -1)
                if not rows.numel():
                    return
                numbers = (rows.reshape(-1, rows.shape[-1]).amax(0) - _MARK).tolist()
                columns = found.setdefault(f"{prefix}.{name}", [None] * len(numbers))
                for place, number in enumerate(numbers):
                    if 0 <= number < len(meanings) and number == int(number):
                        columns[place] = meanings[int(number)]

            with _before_layers(part, see):
                part.forward(view, torch.zeros_like(features) + marks[:, None, None], *rest)

        return hook

    parts = dict(network.named_modules())
    with contextlib.ExitStack() as stack:
        for name in READERS:
            if name in parts:
                stack.enter_context(parts[name].register_forward_pre_hook(trace(name)))
        sample(network)
    return {name: columns for name, columns in found.items() if any(columns)}


def last_layers(network: Network, parts: list[nn.Module]) -> list[nn.Module]:
    """Return the layer that ran last in each call of the given parts."""
    ran: list[nn.Module] = []
    last: list[nn.Module] = []

    def after(*_: Any) -> None:
        last.extend(ran[-1:])
        ran.clear()

    with contextlib.ExitStack() as stack:
        for part in parts:
            stack.enter_context(_before_layers(part, lambda name, layer, x: ran.append(layer)))
            stack.enter_context(part.register_forward_hook(after))
        sample(network)
    return list(dict.fromkeys(last))


def has_effect(network: Network, part: nn.Module, is_wrapper: bool) -> bool:
    """Return True if a wrapper changes its features, or if a residual has a non-zero output."""
    changes = []

    def compare(module: nn.Module, inputs: Any, output: Tensor) -> None:
        changes.append(not torch.allclose(output, inputs[1] if is_wrapper else 0 * output))

    with part.register_forward_hook(compare):
        sample(network)
    return any(changes)
