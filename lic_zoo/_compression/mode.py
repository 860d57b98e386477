"""The settings under which coding gives the same bytes every time, and their restoration."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import nn

from lic_zoo._network.network import Network
from lic_zoo._utils.devices import autocast
from lic_zoo.errors import UsageError

Undo = Callable[[], None]

_lock = threading.Lock()
_holders: dict[Hashable, tuple[int, Undo]] = {}


@contextlib.contextmanager
def _held(key: Hashable, change: Callable[[], Undo]) -> Iterator[None]:
    """Make a change that threads share when the first enters, and undo it when the last leaves."""
    with _lock:
        count, undo = _holders.get(key) or (0, change())
        _holders[key] = count + 1, undo
    try:
        yield
    finally:
        with _lock:
            count, undo = _holders.pop(key)
            if count > 1:
                _holders[key] = count - 1, undo
            else:
                undo()


def _new_switches() -> list[Any]:
    """Return the objects with an `fp32_precision`, which torch has from 2.9 on."""
    operations = {torch.backends.cuda: ["matmul"], torch.backends.cudnn: ["conv", "rnn"]}
    operations[torch.backends.mkldnn] = ["matmul", "conv", "rnn"]
    found = [
        getattr(backend, name, None) for backend, names in operations.items() for name in names
    ]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _old_switch(read: Callable[[], Any], write: Callable[[Any], None], exact: Any) -> Undo:
    try:
        before = read()
    except RuntimeError:  # torch refuses to read it once a new switch says otherwise.
        return lambda: None
    if before == exact:
        return lambda: None
    write(exact)
    return lambda: write(before)


def _exact_arithmetic() -> Undo:
    """Turn off TF32, bfloat16 products and cuDNN's timed choice of algorithms."""
    cudnn = torch.backends.cudnn
    precisions = [(switch, switch.fp32_precision) for switch in _new_switches()]

    def flag(name: str, exact: bool) -> Undo:
        return _old_switch(lambda: getattr(cudnn, name), lambda v: setattr(cudnn, name, v), exact)

    undos = [
        _old_switch(
            torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
        ),
        flag("allow_tf32", False),
        flag("benchmark", False),
        flag("deterministic", True),
    ]
    for switch, _ in precisions:
        if switch.fp32_precision not in ("ieee", "none"):
            switch.fp32_precision = "ieee"

    def undo() -> None:
        for each in undos:
            each()
        for switch, before in precisions:
            if switch.fp32_precision != before:
                switch.fp32_precision = "none"  # It may have inherited its value, and should again.
            if switch.fp32_precision != before:
                switch.fp32_precision = before

    return undo


def _evaluating(network: nn.Module) -> Undo:
    training = [module for module in network.modules() if module.training]
    network.eval()

    def undo() -> None:
        for module in training:
            module.training = True

    return undo


def exact_arithmetic() -> contextlib.AbstractContextManager[None]:
    """Return a context in which a GPU computes in full float32, and the same on every call."""
    return _held("arithmetic", _exact_arithmetic)


@contextlib.contextmanager
def coding_mode(network: Network) -> Iterator[None]:
    """Evaluate without gradients in full float32, and then put every setting back."""
    if any(p.dtype != torch.float32 for p in network.entropy_model.parameters()):
        raise UsageError("Coding needs float32 weights. For speed, pass precision='bfloat16'.")
    with (
        exact_arithmetic(),
        _held(network, lambda: _evaluating(network)),
        # A latent refiner turns gradients on again, which inference mode would not allow.
        torch.inference_mode(False),
        torch.no_grad(),
        autocast(network.any_weight().device, enabled=False),
    ):
        yield
