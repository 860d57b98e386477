"""Transforms: pairs of an analysis transform g_a and a synthesis transform g_s."""

from lic_zoo.components.transforms._lapped import LappedTransform
from lic_zoo.components.transforms._papers import (
    GDNTransform,
    ResidualTransform,
    TokenMixingTransform,
    WindowAttentionTransform,
)

__all__ = [
    "GDNTransform",
    "LappedTransform",
    "ResidualTransform",
    "TokenMixingTransform",
    "WindowAttentionTransform",
]
