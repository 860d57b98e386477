"""MLICv2's transform."""

from typing import Literal

from torch import nn

from lic_zoo.components.transforms._residual import four_levels, four_levels_halo
from lic_zoo.interfaces import Transform
from lic_zoo.layers import TokenMixingBlock
from lic_zoo.options import Depth, Width


class TokenMixingTransform(Transform):
    """MLICv2's transform: `residual`, with token-mixing blocks in place of its residual blocks.

        t = u + Conv1(DWConv5(DepthRB(LN(u)))),  out = t + Gate(LN(t))

    These are the equations of one `TokenMixingBlock`, whose input is u. LN is layer normalization,
    DepthRB is an inverted bottleneck with a residual connection, DWConv5 is a depthwise 5×5
    convolution, Conv1 is a 1×1 convolution, and Gate is `layers.Gate`.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        channels: The channel count of the hidden layers, N.
        latent_channels: The channel count of the latent, M.
        depth: The number of token-mixing blocks that replace each residual block.
        feed_forward: The second half of each block: the paper's `gate`, or a two-layer `mlp`.
    """

    def __init__(
        self,
        *,
        channels: Width = 192,
        latent_channels: Width = 320,
        depth: Depth = 2,
        feed_forward: Literal["gate", "mlp"] = "gate",
    ) -> None:
        super().__init__()
        self._gated = feed_forward == "gate"

        def blocks(inputs: int, outputs: int) -> nn.Module:
            return nn.Sequential(*(self.block(outputs) for _ in range(depth)))

        self.latent_channels = latent_channels
        self.halo = four_levels_halo(depth * TokenMixingBlock.reach)
        self.analysis, self.synthesis = four_levels(
            blocks, channels, latent_channels, latent_channels
        )

    def block(self, channels: int) -> nn.Module:
        """Return a new token-mixing block. Override this to use another block."""
        return TokenMixingBlock(channels, self._gated)
