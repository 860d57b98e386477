"""MLICv2's transform."""

from typing import Literal

from torch import nn

from lic_zoo.components.transforms._residual import four_levels, four_levels_halo
from lic_zoo.interfaces import Transform
from lic_zoo.layers import TokenMixingBlock
from lic_zoo.options import Depth, Width


class TokenMixingTransform(Transform):
    """The `residual` transform with simple token mixing for its residual blocks.

        x' = x + C1(DW5(DepthRB(LN x))),  out = x' + Gate(LN x')

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        (B, 3, H, W) to (B, latent_channels, H/16, W/16), and back.

    Args:
        channels: The width of the hidden layers, N.
        latent_channels: The width of the latent, M.
        depth: Token-mixing blocks in the place of each residual block.
        feed_forward: The second half of a block: the paper's `gate`, or a plain `mlp`.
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
        """Return a new token-mixing block."""
        return TokenMixingBlock(channels, self._gated)
