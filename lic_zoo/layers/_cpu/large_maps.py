"""Reduces memory allocation during inference on large feature maps.

The operating system maps fresh pages for every large allocation, and on a CPU the page faults take
longer than most layers do. So this module reuses large blocks, works in place, and processes a map
in strips of a few megabytes, which the allocator reuses and which stay in the CPU cache.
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

_STRIP_VALUES = 1 << 20  # 4 MB, so that a strip's few intermediate maps fit in the CPU cache.
_ROWS_PER_HALO_ROW = 16  # The overlap between strips then adds at most an eighth to the work.
_free_blocks: ContextVar[list[np.ndarray] | None] = ContextVar("free", default=None)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Within this context, `empty` reuses the memory of its earlier tensors once they are freed."""
    free: list[np.ndarray] = []
    token = _free_blocks.set(free)
    try:
        yield
    finally:
        _free_blocks.reset(token)
        free.clear()


def empty(*shape: int) -> Tensor:
    """Return an uninitialized float32 CPU tensor, in a freed block if one is large enough."""
    size, free = math.prod(shape), _free_blocks.get()
    if free is None:
        free = []
    if fitting := [(len(block), i) for i, block in enumerate(free) if len(block) >= size]:
        block = free.pop(min(fitting)[1])
    else:
        free.clear()  # All are too small, and keeping them would raise the peak memory.
        block = np.empty(size, np.float32)  # NumPy asks the system for huge pages.
    values = block[:size].reshape(shape)
    weakref.finalize(values, free.append, block)  # Runs once no view of the tensor is left.
    return torch.from_numpy(values)


def empty_map(batch: int, channels: int, height: int, width: int) -> Tensor:
    """Return an uninitialized (B, C, H, W) tensor in the channels-last memory format."""
    return empty(batch, height, width, channels).permute(0, 3, 1, 2)


def gelu_(x: Tensor) -> Tensor:
    """Return GELU(x). During inference on a CPU, this overwrites `x`."""
    return torch.ops.aten.gelu_(x) if can_use_inference_kernels(x) else F.gelu(x)


class GELU(nn.GELU):
    """A GELU that may work in place. Use it only on a tensor that nothing else reads."""

    def forward(self, input: Tensor) -> Tensor:
        return gelu_(input)


# These work in place only during inference. With gradients that would save nothing, because
# autograd copies a view that is modified in place.


def relu_(x: Tensor) -> Tensor:
    return x.relu_() if can_use_inference_kernels(x) else x.relu()


def add_(x: Tensor, other: Tensor) -> Tensor:
    return x.add_(other) if can_use_inference_kernels(x) else x + other


def mul_(x: Tensor, other: Tensor) -> Tensor:
    return x.mul_(other) if can_use_inference_kernels(x) else x * other


def in_strips(
    function: Callable[[Tensor], Tensor], x: Tensor, reach: int, multiple: int = 1
) -> Tensor:
    """Return `function(x)`, computed in horizontal strips if that is faster.

    Strips are used only for large feature maps during inference on a CPU.

    Args:
        function: A function whose output has the same shape as its input.
        x: The input, (B, C, H, W).
        reach: The number of rows above and below an output row that `function` reads.
        multiple: The height of each strip is a multiple of this number.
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
