"""Transforms: pairs of an analysis transform g_a and a synthesis transform g_s."""

from lic_zoo.components.transforms._gdn import GDNTransform
from lic_zoo.components.transforms._lapped import LappedTransform
from lic_zoo.components.transforms._residual import ResidualTransform
from lic_zoo.components.transforms._token_mixing import TokenMixingTransform
from lic_zoo.components.transforms._window_attention import WindowAttentionTransform

__all__ = [
    "GDNTransform",
    "LappedTransform",
    "ResidualTransform",
    "TokenMixingTransform",
    "WindowAttentionTransform",
]
