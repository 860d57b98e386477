"""The context model of the four-step prior, whose passes share one network."""

from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View
from lic_zoo.layers import GatedBlock, PerPass, conv, join
from lic_zoo.options import Depth, Width


class SpatialPriorContext(Context):
    """DCVC's spatial prior: a small adaptor for each pass, followed by one shared network.

        features = Blocks(Aᵢₚ([hyper, ŷ₀ … ŷᵢ₋₁, anchors, known]))

    `hyper` are the hyperprior's features, and ŷ₀ … ŷᵢ₋₁ are the earlier slices. `anchors` is the
    decoded part of the current slice i, and `known` marks the channel groups that are decoded at
    each position. The adaptor Aᵢₚ is a 1×1 convolution for pass p of slice i. Blocks is a sequence
    of `GatedBlock` layers that all passes and slices share. The context works with any order.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        The inputs are (B, any, H, W). The features are (B, `channels`, H, W).

    Args:
        channels: The channel count of the shared network.
        depth: The number of gated blocks. Each has one depthwise 3×3 convolution.
    """

    def __init__(self, layout: Layout, *, channels: Width = 128, depth: Depth = 2) -> None:
        super().__init__()
        self._channels = channels

        def adaptor(index: int, pass_index: int) -> nn.Module:
            own = layout.slices[index] if pass_index else 0
            inputs = layout.hyper_channels + layout.before(index) + own + layout.groups
            return conv(inputs, channels)

        self.adaptors = PerPass(layout, adaptor)
        self.blocks = nn.ModuleList(GatedBlock(channels) for _ in range(depth))

    def width(self, index: int) -> int:
        return self._channels

    def forward(self, view: View) -> Tensor:
        own = [view.anchors] if view.pass_index else []
        known = view.known_groups.expand(len(view.hyper), -1, -1, -1)
        features = self.adaptors(view, join(view.hyper, *view.slices, *own, known))
        for block in self.blocks:
            features = block(features, view.rate)
        return features
