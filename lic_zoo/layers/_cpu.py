"""Decides when the custom CPU kernels may be used, and splits large feature maps for the cache.

A chain of cheap layers is limited by memory bandwidth, and by the page faults of large allocations.
A strip or a patch of a few megabytes stays in the CPU cache from the first layer to the last.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lic_zoo._utils.tiles import Box, tiles

VARIABLE = "LIC_ZOO_PLAIN"
"""Set this environment variable to 1 to disable the custom kernels and use PyTorch's own."""


def kernels_enabled(x: Tensor) -> bool:
    """Return True if `x` is a 4-D tensor on the CPU and `LIC_ZOO_PLAIN` is not set."""
    return x.is_cpu and x.ndim == 4 and os.environ.get(VARIABLE, "0") in ("", "0")


def can_use_kernels(x: Tensor) -> bool:
    """Return True if the kernels are enabled and the call is not being traced or compiled."""
    return not torch.compiler.is_compiling() and not torch.jit.is_tracing() and kernels_enabled(x)


def can_use_float32_kernels(x: Tensor) -> bool:
    """Return True if the kernels can be used, `x` is float32 and autocast is off."""
    return can_use_kernels(x) and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def can_use_inference_kernels(x: Tensor) -> bool:
    """Return True if the float32 kernels can be used and gradients are disabled."""
    return not torch.is_grad_enabled() and can_use_float32_kernels(x)


_STRIP_VALUES = 1 << 20  # 4 MB, so that a strip's few intermediate maps fit in the CPU cache.
_ROWS_PER_HALO_ROW = 16  # The overlap between strips then adds at most an eighth to the work.


def empty(*shape: int) -> Tensor:
    """Return an uninitialized float32 CPU tensor. NumPy asks the system for huge pages."""
    return torch.from_numpy(np.empty(shape, np.float32))


def empty_map(batch: int, channels: int, height: int, width: int) -> Tensor:
    """Return an uninitialized (B, C, H, W) tensor in the channels-last memory format."""
    return empty(batch, height, width, channels).permute(0, 3, 1, 2)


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


_PATCH_VALUES = 1 << 19  # 2 MB, so that a chain's wider intermediate maps fit in the cache.
_SHORTEST_SIDE = 32  # Below this, the margins cost more than the cache saves.


class _Patch(NamedTuple):
    image: int
    box: Box
    with_margin: Box

    def cut(self, x: Tensor) -> Tensor:
        part = self.with_margin.of(x[self.image, None])
        return part.contiguous(memory_format=torch.channels_last)

    def without_margin(self, part: Tensor) -> Tensor:
        return self.box.within(self.with_margin).of(part[0])


class _Cut(torch.autograd.Function):
    """Cuts a map into patches. Slicing would give each patch a gradient as large as the map."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, patches: list[_Patch]) -> tuple[Tensor, ...]:
        ctx.patches = patches
        ctx.shape = x.shape
        return tuple(patch.cut(x) for patch in patches)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        whole = empty_map(*ctx.shape).zero_()
        for patch, gradient in zip(ctx.patches, gradients, strict=True):
            patch.with_margin.of(whole[patch.image]).add_(gradient[0])
        return whole, None


class _Paste(torch.autograd.Function):
    """Assembles a map from patches, without their margins."""

    @staticmethod
    def forward(ctx: Any, shape: torch.Size, patches: list[_Patch], *parts: Tensor) -> Tensor:
        ctx.patches = patches
        whole = empty_map(*shape)
        for patch, part in zip(patches, parts, strict=True):
            patch.box.of(whole[patch.image]).copy_(patch.without_margin(part))
        return whole

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (whole,) = gradients
        parts = []
        for patch in ctx.patches:
            part = whole.new_zeros(1, *patch.with_margin.size, whole.shape[1]).permute(0, 3, 1, 2)
            patch.without_margin(part).copy_(patch.box.of(whole[patch.image]))
            parts.append(part)
        return None, None, *parts


def in_patches(function: Callable[[Tensor], Tensor], x: Tensor, reach: int) -> Tensor:
    """Return `function(x)`, computed patch by patch if `x` is a large float32 tensor on the CPU.

    `function` must keep the shape, and read at most `reach` positions to each side of an output.
    """
    if not can_use_float32_kernels(x) or x.shape[1:].numel() < 2 * _PATCH_VALUES:
        return function(x)
    size = x.shape[2], x.shape[3]
    side = max(math.isqrt(_PATCH_VALUES // x.shape[1]), _SHORTEST_SIDE)
    patches = [
        _Patch(image, box, box.grown(reach, size))
        for image in range(len(x))
        for box in tiles(size, side, 1)
    ]
    if torch.is_grad_enabled():
        return _Paste.apply(x.shape, patches, *map(function, _Cut.apply(x, patches)))
    whole = empty_map(*x.shape)
    for patch in patches:
        patch.box.of(whole[patch.image]).copy_(patch.without_margin(function(patch.cut(x))))
    return whole
