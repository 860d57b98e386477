"""Clamping with a gradient that can still move a clamped value back into range."""

from typing import Any

import torch
from torch import Tensor


class _LowerBound(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, bound: Any) -> Tensor:
        ctx.save_for_backward(x - bound)
        return x.clamp_min(bound)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (excess,) = ctx.saved_tensors
        (gradient,) = gradients
        # This is the gradient where x ≥ bound, and 0 elsewhere. Boolean masks are slow on a CPU.
        above = torch.ops.aten.threshold_backward(gradient, excess, -torch.finfo(excess.dtype).tiny)
        return torch.minimum(gradient, above), None


def lower_bound(x: Tensor, bound: float | Tensor) -> Tensor:
    """Return max(x, bound), with a gradient that lets `x` recover from below the bound.

    `torch.clamp` has no gradient where x < bound. Here the gradient passes at such elements if a
    descent step would increase x, and is 0 otherwise.
    """
    return _LowerBound.apply(x, bound) if x.requires_grad else x.clamp_min(bound)
