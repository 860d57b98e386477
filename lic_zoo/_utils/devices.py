"""Choosing a device, and checking what its hardware supports."""

import contextlib
import os

import torch

from lic_zoo.errors import UsageError

ASYNCHRONOUS = {"cuda"}
"""The device types on which a non-blocking copy keeps its source alive. MPS does not."""


def _mps_is_usable() -> bool:
    """Return True from PyTorch 2.8 on. Earlier versions lack `erfc` and `index_copy` on MPS."""
    return torch.__version__ >= "2.8"


def _best_available() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() and _mps_is_usable() else "cpu"


def choose_device(name: str | torch.device | None) -> torch.device:
    """Test and return the named device. None selects this process's GPU, or else the CPU."""
    try:
        device = torch.device(name or _best_available())
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as cause:
        reason = str(cause).splitlines()[0]
        raise UsageError(f"The device '{name}' cannot be used: {reason}") from cause
    if device.type == "mps" and not _mps_is_usable():
        raise UsageError(f"MPS needs PyTorch 2.8 or later, but this is {torch.__version__}.")
    return device


def has_bfloat16(device: torch.device) -> bool:
    """Return True if the hardware supports bfloat16 natively. Emulation is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, name, bool)() for name in probes)


def autocast(device: torch.device, enabled: bool) -> contextlib.AbstractContextManager[object]:
    """Return a context manager that turns bfloat16 autocast on or off, on any device."""
    if enabled:
        return torch.autocast(device.type, torch.bfloat16)
    # PyTorch 2.11 cannot compile `is_autocast_available`, which is False for the meta device.
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def to_device(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a CPU tensor to a device, without blocking on devices where that is safe."""
    return tensor.to(device, non_blocking=device.type in ASYNCHRONOUS)


def has_fused_adam(device: torch.device) -> bool:
    """Return True if PyTorch can take Adam's whole step in one kernel on this device."""
    return device.type in ("cpu", "cuda")
