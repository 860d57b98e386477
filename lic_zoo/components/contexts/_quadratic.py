"""Global context models with full softmax attention, computed in chunks to limit memory use."""

from torch import Tensor, nn

from lic_zoo.components.contexts._linear import LinearIntraContext
from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import GlobalAttention, QuadraticAttention
from lic_zoo.options import Depth, Heads


class QuadraticIntraContext(LinearIntraContext):
    """MLIC's intra-slice global context model: `linear_intra` with full softmax attention.

        t = Conv5(softmax(Q Kᵀ / √d + mask) V),  features = t + FF(t)

    The queries Q and the keys K are computed from the previous slice, at the non-anchor and the
    anchor positions respectively. The values V come from the anchors of the current slice. d is the
    channel count of a head, and `mask` hides the keys near each query. Conv5 is a 5×5 convolution,
    and FF is a feed-forward layer. The context runs for every slice except slice 0, in every pass
    except the first.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        The previous slice is (B, Cᵢ₋₁, H, W), and the current slice i is (B, Cᵢ, H, W). The
        features are (B, 2Cᵢ, H, W).

    Args:
        heads: The number of attention heads.
        exclude: Keys at most this many rows and columns away from the query are masked, because the
            local context model covers them.
        feed_forward: The type of FF: `mlp` as in MLIC, or `gate` as in MLICv2.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        heads: Heads = 2,
        exclude: Depth = 2,
        feed_forward: FeedForward = "mlp",
    ) -> None:
        self._exclude = exclude  # Set first, because the base constructor calls `attention`.
        super().__init__(layout, heads=heads, feed_forward=feed_forward)

    def attention(self) -> QuadraticAttention:
        return QuadraticAttention(self._exclude)


class QuadraticInterContext(AttentionContext):
    """MLIC+'s inter-slice global context model, with full softmax attention.

        t = Conv5(softmax(Q Kᵀ / √d) V),  features = t + FF(t)

    The queries Q are computed from the anchors of the current slice. The keys K and the values V
    come from every position of the previous slice, and d is the channel count of a head. The 5×5
    convolution Conv5 carries the result from the anchors to the non-anchors, and FF is a
    feed-forward layer. The context runs for every slice except slice 0, in every pass except the
    first.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        The previous slice is (B, Cᵢ₋₁, H, W), and the current slice i is (B, Cᵢ, H, W). The
        features are (B, 2Cᵢ, H, W).

    Args:
        heads: The number of attention heads.
        feed_forward: The type of FF: `mlp` as in MLIC, or `gate` as in MLICv2.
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
            feed_forward_layer = self.feed_forward(width, width)
            return GlobalAttention(
                sources, heads, width, width, QuadraticAttention(), feed_forward_layer
            )

        self.serve(range(1, len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.anchors, view.slices[-1], view.slices[-1]
        return self.network(view)(sources, view.known_positions, probe=view.probe)
