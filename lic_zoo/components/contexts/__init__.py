"""Context models, which compute features for a slice from what is already decoded."""

from lic_zoo.components.contexts._convolutional import (
    ChannelContext,
    CheckerboardContext,
    StackedCheckerboardContext,
)
from lic_zoo.components.contexts._dictionary import DictionaryContext
from lic_zoo.components.contexts._linear import (
    HyperGuidedContext,
    LinearInterContext,
    LinearIntraContext,
)
from lic_zoo.components.contexts._masked import MaskedContext
from lic_zoo.components.contexts._per_slice import AttentionContext, PerSliceContext
from lic_zoo.components.contexts._quadratic import QuadraticInterContext, QuadraticIntraContext
from lic_zoo.components.contexts._recurrent import RecurrentContext
from lic_zoo.components.contexts._spatial_prior import SpatialPriorContext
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
