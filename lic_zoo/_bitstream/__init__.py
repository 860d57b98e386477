"""Reads and writes the bytes of a `.lic` file. This package uses NumPy and never imports PyTorch.

docs/reference/format.md specifies the format and defines the terms that are used here.
"""
