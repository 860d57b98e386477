"""The local context of MLIC+, MLIC++ and MLICv2."""

import math
from typing import Annotated, Literal

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import AttentionContext, FeedForward
from lic_zoo.interfaces import Layout, View
from lic_zoo.layers import Gate, LayerNorm2d, attend, conv, full_precision, no_autocast, put, stack

_MASKED = -100.0  # Finite, as in the published model.
_ROPE_BASE = 10000


def _windows(x: Tensor, centres: Tensor, side: int) -> Tensor:
    """Return the zero-padded window around N flat positions of (B, H, W, C): (B, N, side², C)."""
    width = x.shape[2]
    margin = side // 2
    stride = width + 2 * margin
    padded = F.pad(x, (0, 0, margin, margin, margin, margin)).flatten(1, 2)
    corners = centres // width * stride + centres % width
    steps = torch.arange(side, device=x.device)
    cells = (steps[:, None] * stride + steps).flatten()
    found = padded.index_select(1, (corners[:, None] + cells).flatten())
    return found.unflatten(1, (centres.shape[0], side * side))


def _weights(query: Tensor, key: Tensor, bias: Tensor) -> Tensor:
    return (query @ key.transpose(2, 3) / math.sqrt(query.shape[3]) + bias).softmax(3)


def _attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    if not (query.is_cpu and query.requires_grad):
        return attend(query, key, value, bias)
    # The CPU's fused kernel is slow to differentiate such small windows, most of all in bfloat16.
    with no_autocast(query):
        found = _weights(full_precision(query), full_precision(key), bias) @ full_precision(value)
    return found.to(value.dtype)


class _LocalAttention(nn.Module):
    def __init__(
        self, channels: int, outputs: int, heads: int, side: int, rope: bool, tail: nn.Module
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
        self.mlp = tail

    def _rotate(self, x: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Turn pair p of each cell by column · θx^(−2p/d) + row · θy^(−2p/d)."""
        pairs = torch.arange(0, x.shape[-1], 2, device=x.device) / x.shape[-1]
        speeds = (-self.log_bases[:, None] * pairs).exp()  # (2, d/2)
        angle = column[:, None] * speeds[0] + row[:, None] * speeds[1]  # (cells, d/2)
        cos, sin = angle.cos().to(x.dtype), angle.sin().to(x.dtype)
        # Pair p is the channels p and p + d/2, so the roll brings each one's partner.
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
        """Return every cell's result in the window around each centre, (B, N, cells · inner)."""
        batch, side = len(view.anchors), self._side
        qkv = self.qkv(self.norm1(view.anchors)).permute(0, 2, 3, 1)  # (B, H, W, 3 · d · heads)
        # The published weights interleave the heads. Sorting them here is cheaper than in windows.
        qkv = qkv.unflatten(3, (3, -1, self._heads)).transpose(4, 5)  # (B, H, W, 3, heads, d)
        # Scores depend only on relative positions, so training rotates the map and not each window.
        # Inference does not, because the rounding error would grow with the image's size.
        rotates_map = self._rope and self.training
        query, key, value = (
            _windows(part.flatten(3), centres, side)  # (B, N, cells, heads · d)
            .flatten(0, 1)
            .unflatten(2, (self._heads, -1))
            .transpose(1, 2)  # (B · N, heads, cells, d)
            for part in (self._rotate_map(qkv) if rotates_map else qkv.unbind(3))
        )
        # An anchor attends to anchors. The published mask lowers every other row evenly, so those
        # attend to the whole window.
        is_anchor = _windows(view.known.permute(0, 2, 3, 1), centres, side)[0]  # (N, cells, 1)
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
            self._show(view, centres, query, key, bias)
        found = _attention(query, key, value, bias)
        return found.transpose(1, 2).flatten(1).unflatten(0, (batch, centres.shape[0]))

    def _show(self, view: View, centres: Tensor, query: Tensor, key: Tensor, bias: Tensor) -> None:
        """Record the mean attention that each cell gets in the window nearest to the probe."""
        assert view.probe is not None
        batch, _, height, width = view.anchors.shape
        row, column = view.probe.position
        number = int(((centres // width - row).abs() + (centres % width - column).abs()).argmin())
        own = slice(number, None, len(centres))
        received = _weights(query[own], key[own], bias[own]).mean((1, 2))  # (B, cells)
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
    """Attention among the anchors in the window around each position.

        t = C1(Fuse(softmax(Q Kᵀ / √d + position + mask) V)),  features = t + FF(LN t)

    Fuse is one linear layer over all the cells of a window.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        (B, Cᵢ, H, W) to (B, 2Cᵢ, H, W), in every pass but the first.

    Args:
        position: A learned `table` of relative positions, or MLICv2's two-dimensional `rope`.
        window: The side of the window.
        heads: Attention heads.
        feed_forward: FF: MLIC++'s `mlp`, or MLICv2's `gate`.
        centres: Have a window around `all` positions, or only around those being `coded`, which
            halves the work. It matters only if a gate, a wrapper or the head reads neighbours.
    """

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
            tail = self.feed_forward(width, width)
            channels = layout.slices[index]
            return _LocalAttention(channels, width, heads, window, position == "rope", tail)

        self.serve(range(len(layout.slices)), 2, build)

    def feed_forward(self, inputs: int, outputs: int) -> nn.Module:
        return Gate(inputs, outputs) if self.gated else stack([inputs, 2 * outputs, outputs], 1)

    def forward(self, view: View) -> Tensor:
        # The gate reads neighbours, and so might a subclass.
        unread = view.sparse and not self.gated and type(self) is WindowAttentionContext
        return self.network(view)(view, self._only_coded or unread)
