"""Global context models whose cost is linear in the number of pixels."""

from typing import Literal

from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import GlobalAttention, LinearAttention, QuadraticAttention, join
from lic_zoo.options import Heads, Ratio


class LinearIntraContext(AttentionContext):
    """MLIC++'s intra-slice global context model, with linear attention.

        t = Conv5(softmax(Q) · softmax(K)ᵀ V),  features = t + FF(t)

    The queries Q are computed from the previous slice at the non-anchor positions, and the keys K
    from the previous slice at the anchor positions. The values V come from the anchors of the
    current slice. The previous slice thus shows which anchors each non-anchor resembles. Conv5 is a
    5×5 convolution, and FF is a feed-forward layer. The context runs for every slice except slice
    0, in every pass except the first.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        The previous slice is (B, Cᵢ₋₁, H, W), and the current slice i is (B, Cᵢ, H, W). The
        features are (B, 2Cᵢ, H, W).

    Args:
        heads: The number of attention heads.
        feed_forward: The type of FF: `mlp` as in MLIC++, or `gate` as in MLICv2.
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
            feed_forward_layer = self.feed_forward(width, width)
            return GlobalAttention(
                sources, heads, width, width, self.attention(), feed_forward_layer
            )

        self.serve(range(1, len(layout.slices)), 2, build)

    def attention(self) -> LinearAttention | QuadraticAttention:
        """Return the attention function. Override this to use a different one."""
        return LinearAttention()

    def forward(self, view: View) -> Tensor:
        previous = view.slices[-1]
        sources = previous * view.mask, previous * view.known, view.anchors
        return self.network(view)(sources, view.positions, view.known_positions, view.probe)


class LinearInterContext(AttentionContext):
    """MLIC++'s inter-slice global context model: linear self-attention over all earlier slices.

        t = Conv(softmax(Q) · softmax(K)ᵀ V),  features = t + FF(t)

    The queries Q, keys K and values V are all computed from the concatenated earlier slices, with
    one attention head for each earlier slice. Conv is a convolution, and FF is a feed-forward
    layer. The context runs for every slice except slice 0.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        The input for slice i is (B, C₀ + … + Cᵢ₋₁, H, W). The features are (B, 2Cᵢ, H, W).

    Args:
        expansion: The channel count of t, as a multiple of Cᵢ.
        feed_forward: The type of FF: `mlp` as in MLIC++, or `gate` as in MLICv2.
        kernel: The kernel size of Conv.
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
            feed_forward_layer = self.feed_forward(middle, width)
            sources = before, before, before
            return GlobalAttention(
                sources, index, middle, width, LinearAttention(), feed_forward_layer, kernel
            )

        self.serve(range(1, len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        earlier = join(*view.slices)
        return self.network(view)((earlier, earlier, earlier), probe=view.probe)


class HyperGuidedContext(AttentionContext):
    """MLICv2's global context model for slice 0, which has no previous slice to guide attention.

        t = Conv5(softmax(Q) · softmax(K)ᵀ V),  features = t + Gate(LN(t))

    The queries Q are computed from the hyperprior's features at the non-anchor positions, and the
    keys K from those features at the anchor positions. The values V come from the anchors of slice
    0. Conv5 is a 5×5 convolution, LN is layer normalization, and Gate is `layers.Gate`. The context
    runs in every pass of slice 0 except the first.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        The hyperprior's features are (B, any, H, W), and slice 0 is (B, C₀, H, W). The context's
        features are (B, 2C₀, H, W).

    Args:
        heads: The number of attention heads.
    """

    passes = (1,)
    supports_channel_groups = False

    def __init__(self, layout: Layout, *, heads: Heads = 2) -> None:
        super().__init__(layout, "gate")
        if not layout.hyper_channels:
            raise RecipeError("The context hyper_guided needs entropy_model.hyperprior.")

        def build(index: int, width: int) -> nn.Module:
            sources = layout.hyper_channels, layout.hyper_channels, layout.slices[index]
            feed_forward_layer = self.feed_forward(width, width)
            return GlobalAttention(
                sources, heads, width, width, LinearAttention(), feed_forward_layer
            )

        self.serve([0], 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.hyper, view.hyper, view.anchors
        return self.network(view)(sources, view.positions, view.known_positions, view.probe)
