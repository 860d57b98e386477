"""Context managers for the PyTorch settings that make coding repeatable."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from itertools import islice
from typing import Any

import torch

from lic_zoo._network.network import Network
from lic_zoo._utils.devices import autocast
from lic_zoo.errors import UsageError

Undo = Callable[[], None]

_lock = threading.Lock()
_holders: dict[Hashable, tuple[int, Undo]] = {}


@contextlib.contextmanager
def _shared_change(key: Hashable, change: Callable[[], Undo]) -> Iterator[None]:
    """Make a shared change when the first thread enters, and undo it when the last one leaves."""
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


def _precision_backends() -> list[Any]:
    """Return the backends that have the setting `fp32_precision`, which PyTorch 2.9 added."""
    operations = {torch.backends.cuda: ["matmul"], torch.backends.cudnn: ["conv", "rnn"]}
    operations[torch.backends.mkldnn] = ["matmul", "conv", "rnn"]
    found = [
        getattr(backend, name, None) for backend, names in operations.items() for name in names
    ]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _set_flag(read: Callable[[], Any], write: Callable[[Any], None], exact: Any) -> Undo:
    """Set a flag that predates `fp32_precision`, and return a function that restores it."""
    try:
        before = read()
    except RuntimeError:  # PyTorch refuses to read a flag that `fp32_precision` contradicts.
        return lambda: None
    if before == exact:
        return lambda: None
    write(exact)
    return lambda: write(before)


def _exact_arithmetic() -> Undo:
    """Turn off TF32, bfloat16 matrix products and cuDNN's benchmark mode."""
    cudnn = torch.backends.cudnn
    precisions = [(switch, switch.fp32_precision) for switch in _precision_backends()]

    def flag(name: str, exact: bool) -> Undo:
        return _set_flag(lambda: getattr(cudnn, name), lambda v: setattr(cudnn, name, v), exact)

    undos = [
        _set_flag(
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
                switch.fp32_precision = "none"  # First try inheriting from the parent backend.
            if switch.fp32_precision != before:
                switch.fp32_precision = before

    return undo


def _evaluating(network: Network) -> Undo:
    if any(p.dtype != torch.float32 for p in islice(network.entropy_model.parameters(), 1)):
        raise UsageError("Coding needs float32 weights. For speed, pass precision='bfloat16'.")
    training = [module for module in network.modules() if module.training]
    if training:
        network.eval()

    def undo() -> None:
        for module in training:
            module.training = True

    return undo


def exact_arithmetic() -> contextlib.AbstractContextManager[None]:
    """Return a context in which a GPU computes deterministically and in full float32."""
    return _shared_change("arithmetic", _exact_arithmetic)


@contextlib.contextmanager
def coding_mode(network: Network) -> Iterator[None]:
    """Use evaluation mode and full float32 without gradients. Restore all settings on exit."""
    with (
        exact_arithmetic(),
        _shared_change(network, lambda: _evaluating(network)),
        # A latent refiner turns gradients on again, which inference mode would not allow.
        torch.inference_mode(False),
        torch.no_grad(),
        autocast(network.any_weight().device, enabled=False),
    ):
        yield
