"""The one switch for all the hand-written CPU paths."""

import os

import torch
from torch import Tensor

VARIABLE = "LIC_ZOO_PLAIN"
"""With this environment variable set to 1, every layer is torch's own."""


def kernels_enabled(x: Tensor) -> bool:
    """Say whether `x` is a batch on a CPU, and the switch is not off."""
    return x.is_cpu and x.ndim == 4 and os.environ.get(VARIABLE, "0") in ("", "0")


def can_use_kernels(x: Tensor) -> bool:
    """Say whether, besides, no compiler is following the call."""
    return not torch.compiler.is_compiling() and not torch.jit.is_tracing() and kernels_enabled(x)


def can_use_float32_kernels(x: Tensor) -> bool:
    """Say whether, besides, the arithmetic is in float32."""
    return can_use_kernels(x) and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def can_use_inference_kernels(x: Tensor) -> bool:
    """Say whether, besides, nothing records what happens to `x`."""
    return not torch.is_grad_enabled() and can_use_float32_kernels(x)
