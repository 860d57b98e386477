"""Global contexts whose cost is linear in the size of the picture."""

from typing import Literal

from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import GlobalAttention, LinearAttention, QuadraticAttention, join
from lic_zoo.options import Heads, Ratio


class LinearIntraContext(AttentionContext):
    """MLIC++'s intra-slice context.

        t = C5(softmax(Q) · softmax(K)ᵀ V),  features = t + FF(t)

    Q comes from the previous slice's non-anchors, K from its anchors, and V from this slice's
    anchors. So the previous slice shows which anchors each non-anchor resembles.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        (B, Cᵢ₋₁, H, W) and (B, Cᵢ, H, W) to (B, 2Cᵢ, H, W), for each slice i from 1, in every
        pass but the first.

    Args:
        heads: Attention heads.
        feed_forward: FF: MLIC++'s `mlp`, or MLICv2's `gate`.
    """

    passes = (1,)
    supports_channel_groups = False

    def __init__(
        self, layout: Layout, *, heads: Heads = 2, feed_forward: FeedForward = "mlp"
    ) -> None:
        super().__init__(layout, feed_forward)

        def build(index: int, width: int) -> nn.Module:
            previous = layout.slices[index - 1]
            sources = previous, previous, layout.slices[index]
            tail = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, self.attention(), tail)

        self.serve(range(1, len(layout.slices)), 2, build)

    def attention(self) -> LinearAttention | QuadraticAttention:
        """Return the kind of attention."""
        return LinearAttention()

    def forward(self, view: View) -> Tensor:
        previous = view.slices[-1]
        sources = previous * view.mask, previous * view.known, view.anchors
        return self.network(view)(sources, view.positions, view.known_positions, view.probe)


class LinearInterContext(AttentionContext):
    """MLIC++'s inter-slice context: self-attention over all earlier slices, with a head for each.

        t = Conv(softmax(Q) · softmax(K)ᵀ V),  features = t + FF(t)

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        (B, C₀ + … + Cᵢ₋₁, H, W) to (B, 2Cᵢ, H, W), for each slice i from 1.

    Args:
        expansion: The width of t, as a multiple of the slice's.
        feed_forward: FF: MLIC++'s `mlp`, or MLICv2's `gate`.
        kernel: The side of the convolution's kernel.
    """

    shared = True

    def __init__(
        self,
        layout: Layout,
        *,
        expansion: Ratio = 3,
        feed_forward: FeedForward = "mlp",
        kernel: Literal[1, 3, 5] = 5,
    ) -> None:
        super().__init__(layout, feed_forward)

        def build(index: int, width: int) -> nn.Module:
            before = layout.before(index)
            middle = expansion * layout.slices[index]
            tail = self.feed_forward(middle, width)
            sources = before, before, before
            return GlobalAttention(sources, index, middle, width, LinearAttention(), tail, kernel)

        self.serve(range(1, len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        earlier = join(*view.slices)
        return self.network(view)((earlier, earlier, earlier), probe=view.probe)


class HyperGuidedContext(AttentionContext):
    """MLICv2's context for slice 0, which has no previous slice.

        t = C5(softmax(Q) · softmax(K)ᵀ V),  features = t + Gate(LN t)

    Q and K come from the hyperprior's features at the non-anchors and at the anchors, and V from
    the slice's anchors.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        (B, hyper, H, W) and (B, C₀, H, W) to (B, 2C₀, H, W), in every pass but the first.

    Args:
        heads: Attention heads.
    """

    passes = (1,)
    supports_channel_groups = False

    def __init__(self, layout: Layout, *, heads: Heads = 2) -> None:
        super().__init__(layout, "gate")
        if not layout.hyper_channels:
            raise RecipeError("The context hyper_guided needs entropy_model.hyperprior.")

        def build(index: int, width: int) -> nn.Module:
            sources = layout.hyper_channels, layout.hyper_channels, layout.slices[index]
            tail = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, LinearAttention(), tail)

        self.serve([0], 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.hyper, view.hyper, view.anchors
        return self.network(view)(sources, view.positions, view.known_positions, view.probe)
