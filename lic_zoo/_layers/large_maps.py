"""Inference on large maps with little fresh memory.

The system hands out a large block anew each time, and touching its pages costs a CPU more than
most layers do. Blocks of a few megabytes are reused, and stay in the cache.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_STRIP_VALUES = 1 << 20


def plain_inference(x: Tensor) -> bool:
    """Say whether `x` is a batch in float32 on a CPU, with nothing recording what happens to it."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return (
        x.is_cpu
        and x.ndim == 4
        and x.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
    )


def empty_map(batch: int, channels: int, height: int, width: int) -> Tensor:
    """Return a channels-last map from NumPy, which asks the system for huge pages."""
    values = np.empty((batch, height, width, channels), np.float32)
    return torch.from_numpy(values).permute(0, 3, 1, 2)


def gelu_(x: Tensor) -> Tensor:
    """GELU that may overwrite its input."""
    return torch.ops.aten.gelu_(x) if plain_inference(x) else F.gelu(x)


def in_strips(
    function: Callable[[Tensor], Tensor], x: Tensor, reach: int, multiple: int = 1
) -> Tensor:
    """Return `function(x)`, which has the shape of `x` and looks `reach` rows up and down.

    The strips' heights are multiples of `multiple`.
    """
    if not plain_inference(x) or x.numel() < 4 * _STRIP_VALUES:
        return function(x)
    out, height = empty_map(*x.shape), x.shape[2]
    rows = max(_STRIP_VALUES * height // x.numel(), 16 * reach, multiple) // multiple * multiple
    for top in range(0, height, rows):
        above = min(top, reach)
        strip = function(x[:, :, top - above : top + rows + reach])
        out[:, :, top : top + rows] = strip[:, :, above : above + rows]
    return out
