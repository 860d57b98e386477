"""Inference on large maps with little fresh memory.

The system hands out a large block anew each time, and touching its pages costs a CPU more than
most layers do. Blocks of a few megabytes are reused, and stay in the cache.
"""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._cpu.switch import can_use_inference_kernels

_STRIP_VALUES = 1 << 20  # 4 MB, so that the few maps of one strip fit a shared cache together.
_ROWS_PER_HALO_ROW = 16  # A strip is at least this tall, so that its halo adds at most an eighth.
_spare: ContextVar[list[np.ndarray] | None] = ContextVar("spare", default=None)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep the memory of each tensor from `empty` for a later one, until this context ends."""
    spare: list[np.ndarray] = []
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        spare.clear()


def empty(*shape: int) -> Tensor:
    """Return a tensor of float32 on the CPU, in memory that has been used before if any fits."""
    size, spare = math.prod(shape), _spare.get()
    if spare is None:
        spare = []
    if fitting := [(len(block), i) for i, block in enumerate(spare) if len(block) >= size]:
        block = spare.pop(min(fitting)[1])
    else:
        spare.clear()  # All are too small, and keeping them would raise the peak.
        block = np.empty(size, np.float32)  # NumPy asks the system for huge pages.
    values = block[:size].reshape(shape)
    weakref.finalize(values, spare.append, block)  # It lives as long as any view of the tensor.
    return torch.from_numpy(values)


def empty_map(batch: int, channels: int, height: int, width: int) -> Tensor:
    return empty(batch, height, width, channels).permute(0, 3, 1, 2)


def gelu_(x: Tensor) -> Tensor:
    """GELU that may overwrite its input."""
    return torch.ops.aten.gelu_(x) if can_use_inference_kernels(x) else F.gelu(x)


class GELU(nn.GELU):
    """For the place just after a convolution, whose output nothing else reads."""

    def forward(self, input: Tensor) -> Tensor:
        return gelu_(input)


# With gradients these make new tensors: autograd copies a view that is changed in place.


def relu_(x: Tensor) -> Tensor:
    return x.relu_() if can_use_inference_kernels(x) else x.relu()


def add_(x: Tensor, other: Tensor) -> Tensor:
    return x.add_(other) if can_use_inference_kernels(x) else x + other


def mul_(x: Tensor, other: Tensor) -> Tensor:
    return x.mul_(other) if can_use_inference_kernels(x) else x * other


def in_strips(
    function: Callable[[Tensor], Tensor], x: Tensor, reach: int, multiple: int = 1
) -> Tensor:
    """Return `function(x)`, which has the shape of `x` and looks `reach` rows up and down.

    The strips' heights are multiples of `multiple`.
    """
    if not can_use_inference_kernels(x) or x.numel() < 2 * _STRIP_VALUES:
        return function(x)
    out, height = empty_map(*x.shape), x.shape[2]
    rows = (
        max(_STRIP_VALUES * height // x.numel(), _ROWS_PER_HALO_ROW * reach, multiple)
        // multiple
        * multiple
    )
    for top in range(0, height, rows):
        above = min(top, reach)
        strip = function(x[:, :, top - above : top + rows + reach])
        out[:, :, top : top + rows] = strip[:, :, above : above + rows]
    return out
