"""Global context models: attention over a whole slice, or over a learned dictionary."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, Probe, View
from lic_zoo.layers import (
    ConvolutionalGLU,
    GlobalAttention,
    LayerNorm2d,
    LinearAttention,
    QuadraticAttention,
    Shortcut,
    conv,
    inverted_bottleneck,
    join,
)
from lic_zoo.options import Depth, Heads, Ratio, Width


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

    reads_raw_slices = False
    passes = (1,)
    supports_channel_groups = False

    def __init__(
        self, layout: Layout, *, heads: Heads = 2, feed_forward: FeedForward = "mlp"
    ) -> None:
        super().__init__(layout, feed_forward)

        def build(index: int, width: int) -> nn.Module:
            previous = layout.slices[index - 1]
            sources = previous, previous, layout.slices[index]
            layer = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, self.attention(), layer)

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

    reads_raw_slices = False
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
            layer = self.feed_forward(middle, width)
            sources = before, before, before
            return GlobalAttention(sources, index, middle, width, LinearAttention(), layer, kernel)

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

    reads_raw_slices = False
    passes = (1,)
    supports_channel_groups = False

    def __init__(self, layout: Layout, *, heads: Heads = 2) -> None:
        super().__init__(layout, "gate")
        if not layout.hyper_channels:
            raise RecipeError("The context hyper_guided needs entropy_model.hyperprior.")

        def build(index: int, width: int) -> nn.Module:
            sources = layout.hyper_channels, layout.hyper_channels, layout.slices[index]
            layer = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, LinearAttention(), layer)

        self.serve([0], 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.hyper, view.hyper, view.anchors
        return self.network(view)(sources, view.positions, view.known_positions, view.probe)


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

    reads_raw_slices = False
    passes = (1,)
    supports_channel_groups = False

    def __init__(
        self, layout: Layout, *, heads: Heads = 2, feed_forward: FeedForward = "mlp"
    ) -> None:
        super().__init__(layout, feed_forward)

        def build(index: int, width: int) -> nn.Module:
            previous = layout.slices[index - 1]
            sources = layout.slices[index], previous, previous
            layer = self.feed_forward(width, width)
            return GlobalAttention(sources, heads, width, width, QuadraticAttention(), layer)

        self.serve(range(1, len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        sources = view.anchors, view.slices[-1], view.slices[-1]
        return self.network(view)(sources, view.known_positions, probe=view.probe)


class _Aggregation(nn.Module):
    """Multi-scale feature aggregation: features of growing receptive field, with a spatial gate."""

    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        self.norm = LayerNorm2d(channels)
        self.stem = conv(channels, channels)
        self.units = nn.ModuleList(
            inverted_bottleneck(channels, channels, channels) for _ in range(depth)
        )
        self.project = conv((depth + 1) * channels, channels)
        self.gate = nn.Conv2d(2, 1, 7, padding=3, bias=False)
        self.shortcut = Shortcut(channels)

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.stem(self.norm(x))]
        for unit in self.units:
            levels.append(unit(F.gelu(levels[-1])))
        joined = self.project(join(*levels))
        summary = join(joined.mean(1, keepdim=True), joined.amax(1, keepdim=True))
        return self.shortcut(joined * self.gate(summary).sigmoid(), x)


class _Lookup(nn.Module):
    """The cross-attention network of one slice."""

    def __init__(
        self,
        inputs: int,
        channels: int,
        heads: int,
        outputs: int,
        depth: int | None,
        feed_forward: nn.Module,
    ) -> None:
        super().__init__()
        self.stem = conv(inputs, channels)
        self.aggregation = nn.Identity() if depth is None else _Aggregation(channels, depth)
        self.query_norm = LayerNorm2d(channels)
        self.queries = conv(channels, channels)
        self.entry_norm = LayerNorm2d(channels)
        self.keys = conv(channels, channels)
        self.sharpness = nn.Parameter(torch.ones(heads, 1, 1))
        self.project = conv(channels, channels)
        self.shortcut2 = Shortcut(channels)
        self.glu_norm = LayerNorm2d(channels)
        self.glu = feed_forward
        self.shortcut3 = Shortcut(channels)
        self.head = conv(channels, outputs)

    def _split_heads(self, x: Tensor) -> Tensor:
        """Reshape (B, C, H, W) to (B, heads, H·W, C / heads)."""
        rows = x.permute(0, 2, 3, 1).flatten(1, 2)
        return rows.unflatten(2, (len(self.sharpness), -1)).transpose(1, 2)

    def forward(self, x: Tensor, dictionary: Tensor, probe: Probe | None) -> Tensor:
        t = self.aggregation(self.stem(x))
        query = self._split_heads(self.queries(self.query_norm(t)))  # (B, heads, H·W, d)
        entries = self.entry_norm(dictionary[None, :, None].permute(0, 3, 1, 2))  # (1, C, N, 1)
        key = self._split_heads(self.keys(entries)) * self.sharpness  # (1, heads, N, d)
        value = self._split_heads(entries)
        key, value = (part.to(query.dtype).expand(len(x), -1, -1, -1) for part in (key, value))
        if probe is not None:
            probe.found["entries"] = (query @ key.transpose(2, 3)).softmax(3).mean((1, 2))
        found = F.scaled_dot_product_attention(query, key, value, scale=1.0)
        rows = found.transpose(1, 2).flatten(2)  # (B, H·W, C)
        t = self.shortcut2(self.project(rows.unflatten(1, t.shape[2:]).permute(0, 3, 1, 2)), t)
        return self.head(self.shortcut3(self.glu(self.glu_norm(t)), t))


class DictionaryContext(Context):
    """DCAE's context model: cross-attention to a learned dictionary that all slices share.

        t = MSFA(Conv1([hyper, ŷ₀ … ŷᵢ₋₁]))
        u = t + Conv1(softmax(τ · Q Kᵀ) D)
        features = Conv1(u + FF(LN(u)))

    `hyper` are the hyperprior's features, and ŷ₀ … ŷᵢ₋₁ are the earlier slices. MSFA is the paper's
    multi-scale feature aggregation. D is the dictionary, the queries Q are computed from t, the
    keys K are computed from D, and τ is learned for each head. Conv1 is a 1×1 convolution, LN is
    layer normalization, and FF is a `ConvolutionalGLU`.

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        The inputs are (B, any, H, W), and D is (`entries`, `channels`). The features are (B, C, H,
        W), where C is the channel count of the whole latent y.

    Args:
        entries: The number of entries in the dictionary.
        channels: The channel count of an entry, and of t and u.
        head_width: The channel count of each attention head.
        multi_scale: If false, MSFA is left out.
        depth: The number of convolutional units in MSFA.
    """

    reads_raw_slices = False
    shared = True

    def __init__(
        self,
        layout: Layout,
        *,
        entries: Width = 128,
        channels: Width = 640,
        head_width: Width = 32,
        multi_scale: bool = True,
        depth: Depth = 3,
    ) -> None:
        super().__init__()
        if not layout.hyper_channels:
            raise RecipeError("The context dictionary needs entropy_model.hyperprior.")
        if channels % head_width:
            raise RecipeError(
                f"The dictionary's {channels} channels cannot be split into heads of {head_width}."
            )
        self._outputs = sum(layout.slices)
        heads = channels // head_width
        self.dictionary = nn.Parameter(torch.randn(entries, channels))
        self.networks = nn.ModuleList(
            _Lookup(
                layout.hyper_channels + layout.before(index),
                channels,
                heads,
                self._outputs,
                depth if multi_scale else None,
                self.feed_forward(channels, channels),
            )
            for index in range(len(layout.slices))
        )

    def feed_forward(self, inputs: int, outputs: int) -> nn.Module:
        """Return a new feed-forward layer FF. `inputs` and `outputs` both equal `channels`."""
        return ConvolutionalGLU(inputs)

    def width(self, index: int) -> int:
        return self._outputs

    def forward(self, view: View) -> Tensor:
        inputs = join(view.hyper, *view.slices)
        return self.networks[view.index](inputs, self.dictionary, view.probe)
