"""The layers that the built-in components are made of, for use in your own components.

Unless stated otherwise, a layer takes and returns feature maps of shape (B, C, H, W). The layers
are fastest in the channels-last memory format, which every model uses.

In the equations, Conv1 and Conv3 are 1×1 and 3×3 convolutions, DWConv is a depthwise convolution,
LN is layer normalization over the channels, [a, b] is concatenation along the channels, and ⊙ is
elementwise multiplication.
"""

from lic_zoo.layers._attention import GlobalAttention, LinearAttention, QuadraticAttention, attend
from lic_zoo.layers._blocks import (
    Blocks,
    ConvolutionalGLU,
    Gate,
    GatedBlock,
    LayerNorm2d,
    PerPass,
    Shortcut,
    TokenMixingBlock,
    activation_layer,
    inverted_bottleneck,
    stack,
    zeroed,
)
from lic_zoo.layers._convolutions import conv, depthwise, subpixel, transposed
from lic_zoo.layers._cpu import in_strips
from lic_zoo.layers._maps import (
    full_precision,
    halves,
    join,
    lower_bound,
    no_autocast,
    put,
    ranked_spread,
    shuffle,
    take,
)
from lic_zoo.layers._residual import GDN, AttentionBlock, Bottleneck, ResampleBlock, ResidualBlock
from lic_zoo.layers._windows import SwinBlock, WindowStage

__all__ = [
    "GDN",
    "AttentionBlock",
    "Blocks",
    "Bottleneck",
    "ConvolutionalGLU",
    "Gate",
    "GatedBlock",
    "GlobalAttention",
    "LayerNorm2d",
    "LinearAttention",
    "PerPass",
    "QuadraticAttention",
    "ResampleBlock",
    "ResidualBlock",
    "Shortcut",
    "SwinBlock",
    "TokenMixingBlock",
    "WindowStage",
    "activation_layer",
    "attend",
    "conv",
    "depthwise",
    "full_precision",
    "halves",
    "in_strips",
    "inverted_bottleneck",
    "join",
    "lower_bound",
    "no_autocast",
    "put",
    "ranked_spread",
    "shuffle",
    "stack",
    "subpixel",
    "take",
    "transposed",
    "zeroed",
]
