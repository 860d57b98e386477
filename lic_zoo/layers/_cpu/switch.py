"""Decides whether the custom CPU kernels may be used. Each test includes the previous one."""

import os

import torch
from torch import Tensor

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
