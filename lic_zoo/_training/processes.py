"""The processes of a run: their group under `torchrun`, their signals and their CPU settings."""

import atexit
import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")

# Processes wait while rank 0 validates. In a study, they wait for each other's entire runs.
_TIMEOUT = timedelta(days=30)

# The options of glibc's mallopt, by number.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


@dataclass(frozen=True)
class Group:
    """This process's device and rank, and the collective operations of its process group."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def sum_over_processes(self, tensor: Tensor) -> Tensor:
        """Replace a tensor by its sum over all processes, and return it."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def barrier(self) -> None:
        """Wait until every process has reached this point."""
        self.collect(None)

    def own_indexes(self, tensors: list[Tensor]) -> list[int]:
        """Return the indexes of the tensors that this process works on. The work is balanced."""
        by_size = sorted(range(len(tensors)), key=lambda index: tensors[index].numel())
        return by_size[self.rank :: self.size]

    def collect(self, value: _Value) -> list[_Value]:
        """Return the values of all processes, in the order of their ranks."""
        if self.size == 1:
            return [value]
        values = [value] * self.size
        dist.all_gather_object(values, value)
        return values

    def exchange(self, own: dict[Tensor, Tensor], parameters: list[Tensor]) -> dict[Tensor, Tensor]:
        """Combine the updates that each process has computed for its own parameters."""
        if self.size == 1 or not parameters:
            return own
        sizes = [parameter.numel() for parameter in parameters]
        flat = parameters[0].new_zeros(sum(sizes))
        updates = {
            p: part.view(p.shape) for p, part in zip(parameters, flat.split(sizes), strict=True)
        }
        if own:
            torch._foreach_copy_([updates[parameter] for parameter in own], list(own.values()))
        self.sum_over_processes(flat)
        return updates


def init_process_group(device: torch.device) -> Group:
    """Return the group of processes that `torchrun` started, and initialise it if necessary."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return Group(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
        dist.init_process_group(backend, timeout=_TIMEOUT)
        # Creating a second group on the same rendezvous can hang, so later runs reuse this group.
        atexit.register(_leave)
    return Group(device, dist.get_rank(), dist.get_world_size())


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM in a list, so that the current step can finish and be saved."""
    caught: list[int] = []
    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def keep_freed_memory() -> None:
    """Stop glibc from returning the memory of the activations to the system after every step."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(_TOP_PAD, 1 << 28)
        libc.mallopt(_MMAP_THRESHOLD, 1 << 25)


@contextlib.contextmanager
def without_denormals() -> Iterator[None]:
    """Flush denormal floats to zero. Distribution tails produce them, and they slow a CPU."""
    were_kept = sys.float_info.min / 2 > 0
    if were_kept:  # NumPy warns if it first inspects a type while denormals are flushed.
        np.finfo(np.float32), np.finfo(np.float64)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(not were_kept)
