"""Global contexts with a full attention map. Queries go in chunks, which bounds the memory."""

from torch import Tensor, nn

from lic_zoo.components.contexts._linear import LinearIntraContext
from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import GlobalAttention, QuadraticAttention
from lic_zoo.options import Depth, Heads


class QuadraticIntraContext(LinearIntraContext):
    """MLIC's intra-slice context: `linear_intra` with a full attention map.

        t = C5(softmax(Q Kᵀ / √d + mask) V),  features = t + FF(t)

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        As for `linear_intra`.

    Args:
        heads: Attention heads.
        exclude: Keys within this many rows and columns are left to the local context.
        feed_forward: FF: MLIC's `mlp`, or MLICv2's `gate`.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        heads: Heads = 2,
        exclude: Depth = 2,
        feed_forward: FeedForward = "mlp",
    ) -> None:
        self._exclude = exclude  # The base's constructor asks for the attention.
        super().__init__(layout, heads=heads, feed_forward=feed_forward)

    def attention(self) -> QuadraticAttention:
        return QuadraticAttention(self._exclude)


class QuadraticInterContext(AttentionContext):
    """MLIC+'s inter-slice context.

        t = C5(softmax(Q Kᵀ / √d) V),  features = t + FF(t)

    Q comes from this slice's anchors, and K and V from all of the previous slice. The convolution
    spreads the result to the non-anchors.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        (B, Cᵢ, H, W) and (B, Cᵢ₋₁, H, W) to (B, 2Cᵢ, H, W), for each slice i from 1, in every
        pass but the first.

    Args:
        heads: Attention heads.
        feed_forward: FF: MLIC's `mlp`, or MLICv2's `gate`.
    """

    passes = (1,)
    supports_channel_groups = False

    def __init__(
        self, layout: Layout, *, heads: Heads = 2, feed_forward: FeedForward = "mlp"
    ) -> None:
        super().__init__(layout, feed_forward)

        def build(index: int, width: int) -> nn.Module:
            previous = layout.slices[index - 1]
            sources = layout.slices[index], previous, previous
            tail = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, QuadraticAttention(), tail)

        self.serve(range(1, len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.anchors, view.slices[-1], view.slices[-1]
        return self.network(view)(sources, view.known_positions, probe=view.probe)
