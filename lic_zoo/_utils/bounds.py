"""Limits that do not stop a value from learning its way back inside them."""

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
    """Return max(x, bound), whose gradient still passes where it would lift x towards the bound."""
    return _LowerBound.apply(x, bound) if x.requires_grad else x.clamp_min(bound)


def bounded(x: Tensor, low: float, high: float) -> Tensor:
    return -lower_bound(-lower_bound(x, low), -high)
