"""Context models, which compute features for a slice from what is already decoded."""

from lic_zoo.components.contexts._convolutional import (
    ChannelContext,
    CheckerboardContext,
    MaskedContext,
    RecurrentContext,
    SpatialPriorContext,
    StackedCheckerboardContext,
)
from lic_zoo.components.contexts._global import (
    DictionaryContext,
    HyperGuidedContext,
    LinearInterContext,
    LinearIntraContext,
    QuadraticInterContext,
    QuadraticIntraContext,
)
from lic_zoo.components.contexts._per_slice import AttentionContext, PerSliceContext
from lic_zoo.components.contexts._window_attention import WindowAttentionContext

__all__ = [
    "AttentionContext",
    "ChannelContext",
    "CheckerboardContext",
    "DictionaryContext",
    "HyperGuidedContext",
    "LinearInterContext",
    "LinearIntraContext",
    "MaskedContext",
    "PerSliceContext",
    "QuadraticInterContext",
    "QuadraticIntraContext",
    "RecurrentContext",
    "SpatialPriorContext",
    "StackedCheckerboardContext",
    "WindowAttentionContext",
]
