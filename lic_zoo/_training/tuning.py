"""Process-wide settings that speed up training on a CPU."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

import numpy as np
import torch

# The options of glibc's mallopt, by number.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def keep_freed_memory() -> None:
    """Stop glibc from returning the memory of the activations to the system after every step."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(_TOP_PAD, 1 << 28)
        libc.mallopt(_MMAP_THRESHOLD, 1 << 25)


@contextlib.contextmanager
def without_denormals() -> Iterator[None]:
    """Flush denormal floats to zero. Distribution tails produce them, and they slow a CPU."""
    were_kept = sys.float_info.min / 2 > 0
    if were_kept:  # NumPy warns if it first inspects a type while denormals are flushed.
        np.finfo(np.float32), np.finfo(np.float64)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(not were_kept)
