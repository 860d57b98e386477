"""Weights on disk: our own format, shipped weights and published files."""
