"""Functions on feature maps, which keep them and their gradients channels-last in memory."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo._utils.devices import autocast


def full_precision(x: Tensor) -> Tensor:
    """Convert `x` to float32, unless it is float64.

    Use it under mixed precision for means, scales and pixels, for which 16 bits are too coarse.
    """
    return x if x.dtype == torch.float64 else x.float()


def join(*maps: Tensor) -> Tensor:
    """Concatenate feature maps along the channel axis."""
    if torch.jit.is_tracing():  # ONNX reads a size of 0 as "unchanged", so empty maps are left out.
        return torch.cat(tuple(x for x in maps if x.shape[1]) or maps, dim=1)
    return torch.cat([x.permute(0, 2, 3, 1) for x in maps], dim=3).permute(0, 3, 1, 2)


def halves(x: Tensor) -> tuple[Tensor, Tensor]:
    """Split a feature map into two halves along the channel axis."""
    if torch.jit.is_tracing():  # An exported graph uses the channels-first layout.
        first, second = x.split((int(x.shape[1]) + 1) // 2, dim=1)
        return first, second
    first, second = x.permute(0, 2, 3, 1).chunk(2, dim=3)
    return first.permute(0, 3, 1, 2), second.permute(0, 3, 1, 2)


def shuffle(x: Tensor, factor: int) -> Tensor:
    """Return `pixel_shuffle(x, factor)`, with a gradient that stays channels-last."""
    if not x.requires_grad:
        return F.pixel_shuffle(x, factor)
    batch, _, height, width = x.shape
    cells = x.permute(0, 2, 3, 1).unflatten(3, (-1, factor, factor))  # (B, H, W, C, f, f)
    rows = cells.permute(0, 1, 4, 2, 5, 3)  # (B, H, f, W, f, C)
    return rows.reshape(batch, height * factor, width * factor, -1).permute(0, 3, 1, 2)


def take(x: Tensor, positions: Tensor) -> Tensor:
    """Select N positions of a (B, C, H, W) tensor, and return them as (B, C, N, 1).

    `positions` holds the indexes row · W + column, as `view.positions` does.
    """
    rows = x.permute(0, 2, 3, 1).flatten(1, 2)  # (B, H·W, C)
    return rows.index_select(1, positions)[:, :, None].permute(0, 3, 1, 2)


def put(column: Tensor, positions: Tensor, size: Sequence[int]) -> Tensor:
    """Invert `take`: return (B, C, *size) with `column` at `positions` and zeros elsewhere."""
    batch, channels = column.shape[:2]
    rows = column.new_zeros(batch, size[0] * size[1], channels)
    rows = rows.index_copy_(1, positions, column.permute(0, 2, 3, 1).flatten(1, 2))
    return rows.view(batch, *size, channels).permute(0, 3, 1, 2)


def no_autocast(x: Tensor) -> AbstractContextManager[object]:
    """Return a context manager that disables mixed precision on the device of `x`."""
    return autocast(x.device, enabled=False)


# Power laws in the channel number, fitted to block transforms of photographs at rate setting 0. The
# first three channels are the DC coefficients. Checkpoints depend on these exact values.
_DC_CHANNELS = 3
_DC_SIZE, _DC_EXPONENT = 25, -1.65
_DETAIL_SIZE, _DETAIL_EXPONENT = 6, -0.7


def ranked_spread(channels: int, rate: Tensor) -> Tensor:
    """Return the typical magnitude of each channel of a sorted latent, (B, channels, 1, 1).

    The result is in quantization steps. It falls as a power of the channel number, and grows as
    exp(rate / 2), where `rate` is the rate setting, (B,). A network that predicts its outputs
    relative to these magnitudes starts training with roughly the right distribution.
    """
    rank = torch.arange(1, channels + 1, device=rate.device, dtype=rate.dtype)
    means = _DC_SIZE * rank**_DC_EXPONENT
    detail = _DETAIL_SIZE * rank**_DETAIL_EXPONENT
    spread = torch.where(rank <= _DC_CHANNELS, means, detail)
    return (spread * (rate[:, None] / 2).exp())[:, :, None, None]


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
