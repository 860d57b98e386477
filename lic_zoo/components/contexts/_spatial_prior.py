"""The context of the four-step prior, whose passes share one network."""

from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View
from lic_zoo.layers import GatedBlock, PerPass, conv, join
from lic_zoo.options import Depth, Width


class SpatialPriorContext(Context):
    """DCVC's spatial prior: a small adaptor for each pass, and one network that all passes share.

        features = Blocks(Aᵢₚ([hyper, ŷ₀ … ŷᵢ₋₁, anchors, known]))

    Aᵢₚ is a 1×1 convolution for pass p of slice i. `anchors` is the slice so far, and `known` marks
    the channel groups that are decoded at each position. The context works with any order.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        (B, hyper + C₀ + … + Cᵢ + groups, H, W) to (B, channels, H, W).

    Args:
        channels: The width of the shared network.
        depth: Its number of gated blocks, each with a 3×3 depthwise convolution.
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
