"""DCAE's context model: cross-attention to a learned dictionary."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, Probe, View
from lic_zoo.layers import ConvolutionalGLU, LayerNorm2d, Shortcut, conv, inverted_bottleneck, join
from lic_zoo.options import Depth, Width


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
