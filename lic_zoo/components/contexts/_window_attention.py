"""The local attention context model of MLIC+, MLIC++ and MLICv2."""

import math
from typing import Annotated, Literal

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward, gather_windows
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import Gate, LayerNorm2d, attend, conv, full_precision, no_autocast, put, stack

_MASKED = -100.0  # Finite, as in the published model.
_ROPE_BASE = 10000


def _weights(query: Tensor, key: Tensor, bias: Tensor) -> Tensor:
    return (query @ key.transpose(2, 3) / math.sqrt(query.shape[3]) + bias).softmax(3)


def _attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    if not (query.is_cpu and query.requires_grad):
        return attend(query, key, value, bias)
    # The fused CPU kernel has a slow backward pass for such small windows, especially in bfloat16.
    with no_autocast(query):
        found = _weights(full_precision(query), full_precision(key), bias) @ full_precision(value)
    return found.to(value.dtype)


class _LocalAttention(nn.Module):
    def __init__(
        self,
        channels: int,
        outputs: int,
        heads: int,
        side: int,
        rope: bool,
        feed_forward: nn.Module,
    ) -> None:
        super().__init__()
        self._heads = heads
        self._side = side
        self._rope = rope
        unit = 2 * heads if rope else heads
        inner = math.ceil(channels / unit) * unit
        self.norm1 = LayerNorm2d(channels)
        self.norm2 = LayerNorm2d(outputs)
        self.qkv = conv(channels, 3 * inner)
        if rope:
            self.log_bases = nn.Parameter(torch.full((2,), math.log(_ROPE_BASE)))
        else:
            table = torch.empty((2 * side - 1) ** 2, heads).uniform_(-0.03, 0.03)
            self.position = nn.Parameter(table)
        self.fusion = nn.Conv2d(inner, outputs, side)
        self.project = conv(outputs, outputs)
        self.mlp = feed_forward

    def _rotate(self, x: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Apply the two-dimensional rotary position embedding (RoPE).

        Channel pair p of a cell is rotated by the angle column · θx^(−2p/d) + row · θy^(−2p/d),
        where d is the channel count of a head, and the bases θx and θy are learned.
        """
        pairs = torch.arange(0, x.shape[-1], 2, device=x.device) / x.shape[-1]
        frequencies = (-self.log_bases[:, None] * pairs).exp()  # (2, d/2)
        angle = column[:, None] * frequencies[0] + row[:, None] * frequencies[1]  # (cells, d/2)
        cos, sin = angle.cos().to(x.dtype), angle.sin().to(x.dtype)
        # Pair p consists of the channels p and p + d/2, so the roll swaps the two.
        partner = x.roll(x.shape[-1] // 2, -1)
        return torch.addcmul(x * torch.cat([cos, cos], 1), partner, torch.cat([-sin, sin], 1))

    def _rotate_map(self, qkv: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split (B, H, W, 3, heads, d), and rotate queries and keys by their place in the map."""
        height, width = qkv.shape[1:3]
        pair, value = qkv.split(2, dim=3)
        cells = torch.arange(height * width, device=qkv.device)
        rotated = self._rotate(pair.flatten(1, 2).movedim(1, 3), cells // width, cells % width)
        query, key = rotated.movedim(3, 1).unflatten(1, (height, width)).unbind(3)
        return query, key, value

    def _attend(self, view: View, centres: Tensor) -> Tensor:
        """Return the output at every cell of each centre's window, (B, N, cells · inner)."""
        batch, side = len(view.anchors), self._side
        qkv = self.qkv(self.norm1(view.anchors)).permute(0, 2, 3, 1)  # (B, H, W, 3 · d · heads)
        # The published weights interleave the heads. Reorder them before the windows multiply them.
        qkv = qkv.unflatten(3, (3, -1, self._heads)).transpose(4, 5)  # (B, H, W, 3, heads, d)
        # Scores depend only on relative positions, so training rotates the map and not each window.
        # Inference does not, because the rounding error would grow with the image's size.
        rotates_map = self._rope and self.training
        query, key, value = (
            gather_windows(part.flatten(3), centres, side)  # (B, N, cells, heads · d)
            .flatten(0, 1)
            .unflatten(2, (self._heads, -1))
            .transpose(1, 2)  # (B · N, heads, cells, d)
            for part in (self._rotate_map(qkv) if rotates_map else qkv.unbind(3))
        )
        # An anchor attends only to anchors. For a non-anchor, the published mask lowers all the
        # logits equally, so it attends to the whole window.
        known = view.known.permute(0, 2, 3, 1)
        is_anchor = gather_windows(known, centres, side)[0]  # (N, cells, 1)
        bias = (is_anchor * (_MASKED * (1 - is_anchor)).transpose(1, 2))[:, None]
        cells = torch.arange(side * side, device=centres.device)
        row, column = cells // side, cells % side
        if self._rope and not rotates_map:
            query = self._rotate(query, row, column)
            key = self._rotate(key, row, column)
        elif not self._rope:
            down = row[:, None] - row + side - 1
            across = column[:, None] - column + side - 1
            bias = bias + self.position.T[:, down * (2 * side - 1) + across]
        bias = bias.to(query.dtype).repeat(batch, 1, 1, 1)  # (B · N, 1 or heads, cells, cells)
        if view.probe is not None and len(centres):
            self._record_attention(view, centres, query, key, bias)
        found = _attention(query, key, value, bias)
        return found.transpose(1, 2).flatten(1).unflatten(0, (batch, centres.shape[0]))

    def _record_attention(
        self, view: View, centres: Tensor, query: Tensor, key: Tensor, bias: Tensor
    ) -> None:
        """Record the mean attention that each cell receives, in the window nearest to the probe."""
        assert view.probe is not None
        batch, _, height, width = view.anchors.shape
        row, column = view.probe.position
        number = int(((centres // width - row).abs() + (centres % width - column).abs()).argmin())
        of_window = slice(number, None, len(centres))
        received = _weights(query[of_window], key[of_window], bias[of_window]).mean((1, 2))
        weights = received.view(batch, self._side, self._side)
        top, left = divmod(int(centres[number]), width)
        margin = self._side // 2
        edges = left - margin, width - 1 - left - margin, top - margin, height - 1 - top - margin
        view.probe.found["attention"] = F.pad(weights, edges)

    def forward(self, view: View, only_coded: bool) -> Tensor:
        height, width = view.anchors.shape[2:]
        everywhere = torch.arange(height * width, device=view.anchors.device)
        centres = view.positions if only_coded else everywhere
        weight = self.fusion.weight.permute(0, 2, 3, 1).flatten(1)
        fused = F.linear(self._attend(view, centres), weight, self.fusion.bias)  # (B, N, outputs)
        t = self.project(put(fused.transpose(1, 2)[..., None], centres, (height, width)))
        return t + self.mlp(self.norm2(t))


class WindowAttentionContext(AttentionContext):
    """MLIC++'s local context model: attention among the anchors in a window around each position.

        t = Conv1(Fuse(softmax(Q Kᵀ / √d + bias + mask) V)),  features = t + FF(LN(t))

    The queries Q, keys K and values V are computed from the anchors of the current slice, and d is
    the channel count of a head. `bias` encodes the relative position, and `mask` hides the
    non-anchors. Fuse is a linear layer over all positions of a window. Conv1 is a 1×1 convolution,
    LN is layer normalization, and FF is a feed-forward layer. The context runs in every pass except
    the first.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        The anchors are (B, Cᵢ, H, W) for slice i. The features are (B, 2Cᵢ, H, W).

    Args:
        position: The position encoding. `table` is a learned bias for each relative position.
            `rope` is MLICv2's two-dimensional rotary embedding of Q and K, in place of the bias.
        window: The window size.
        heads: The number of attention heads.
        feed_forward: The type of FF: `mlp` as in MLIC++, or `gate` as in MLICv2.
        centres: Where windows are computed: around `all` positions, or only around the positions
            being `coded`, which halves the work. The two give different results only if the `gate`
            layer, a wrapper or the `parameters` network reads neighbouring positions.
    """

    reads_raw_slices = False
    passes = (1,)
    supports_channel_groups = False

    def __init__(
        self,
        layout: Layout,
        *,
        position: Literal["table", "rope"] = "table",
        window: Literal[3, 5, 7] = 5,
        heads: Annotated[int, Field(ge=1, le=8)] = 2,
        feed_forward: FeedForward = "mlp",
        centres: Literal["all", "coded"] = "all",
    ) -> None:
        super().__init__(layout, feed_forward)
        self._only_coded = centres == "coded"

        def build(index: int, width: int) -> nn.Module:
            feed_forward = self.feed_forward(width, width)
            channels = layout.slices[index]
            return _LocalAttention(channels, width, heads, window, position == "rope", feed_forward)

        self.serve(range(len(layout.slices)), 2, build)

    def feed_forward(self, inputs: int, outputs: int) -> nn.Module:
        return Gate(inputs, outputs) if self.gated else stack([inputs, 2 * outputs, outputs], 1)

    def forward(self, view: View) -> Tensor:
        # The gate layer reads neighbouring positions, and a subclass's layer might too.
        others_unused = view.sparse and not self.gated and type(self) is WindowAttentionContext
        return self.network(view)(view, self._only_coded or others_unused)
