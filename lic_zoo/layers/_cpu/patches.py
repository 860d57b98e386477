"""Runs a chain of cheap layers on a large feature map, one patch at a time.

Such layers are limited by memory bandwidth. A patch stays in the CPU cache from the first layer to
the last, in both the forward and the backward pass.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lic_zoo._utils.tiles import Box, tiles
from lic_zoo.layers._cpu.large_maps import empty_map
from lic_zoo.layers._cpu.switch import can_use_float32_kernels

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
