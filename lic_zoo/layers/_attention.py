"""Attention between the positions of a whole latent, as the global contexts use it."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import Probe
from lic_zoo.layers._convolutions import conv, depthwise
from lic_zoo.layers._maps import put, take

_MASK_ELEMENTS = 1 << 22  # Queries go in chunks, so that no mask is larger than 4 MB.
_LARGEST_BATCH = 65_535  # CUDA's fused kernels give each item of the batch one row of their grid.


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    """Return softmax(Q Kᵀ / √d + bias) V, for a batch of any size, such as one of windows.

    Q, K and V are (B, heads, N, d). The first axis of the bias has the size B or 1.
    """
    if len(query) <= _LARGEST_BATCH:
        return F.scaled_dot_product_attention(query, key, value, bias)
    whole = query, key, value, bias.expand(len(query), -1, -1, -1)
    parts = zip(*(tensor.split(_LARGEST_BATCH) for tensor in whole), strict=True)
    return torch.cat([F.scaled_dot_product_attention(*part) for part in parts])


class LinearAttention:
    """softmax_channels(Q) · (softmax_positions(K)ᵀ V), whose cost is linear in the positions.

    Q is (B, heads, N, d), K is (B, heads, M, d) and V is (B, heads, M, e). `asking` and `answering`
    are the rows and columns of those N and M positions, (N, 2) and (M, 2).
    """

    def __call__(
        self, query: Tensor, key: Tensor, value: Tensor, asking: Tensor, answering: Tensor
    ) -> Tensor:
        summary = key.softmax(2).transpose(2, 3) @ value  # (B, heads, d, e)
        return query.softmax(3) @ summary

    def weights(self, query: Tensor, key: Tensor, asking: Tensor, answering: Tensor) -> Tensor:
        """Return the attention map, (B, heads, N, M), which the call itself never forms."""
        return query.softmax(3) @ key.softmax(2).transpose(2, 3)


class QuadraticAttention:
    """softmax(Q Kᵀ / √d) V, with the shapes of `LinearAttention`.

    Args:
        exclude: Leave out the keys whose row and column are both within this of the query's.
            A query that has no key left gets 0.
    """

    def __init__(self, exclude: int | None = None) -> None:
        self.exclude = exclude

    def _allowed(self, asking: Tensor, answering: Tensor) -> Tensor:
        """Return (N, M)."""
        rows = (asking[:, None, 0] - answering[:, 0]).abs()
        columns = (asking[:, None, 1] - answering[:, 1]).abs()
        return torch.maximum(rows, columns) > (-1 if self.exclude is None else self.exclude)

    def __call__(
        self, query: Tensor, key: Tensor, value: Tensor, asking: Tensor, answering: Tensor
    ) -> Tensor:
        chunk = max(_MASK_ELEMENTS // max(len(answering), 1), 1)
        outputs = []
        for part, places in zip(query.split(chunk, 2), asking.split(chunk), strict=True):
            allowed = self._allowed(places, answering)
            some = allowed.any(1, keepdim=True)
            outputs.append(F.scaled_dot_product_attention(part, key, value, allowed | ~some) * some)
        return torch.cat(outputs, 2)

    def weights(self, query: Tensor, key: Tensor, asking: Tensor, answering: Tensor) -> Tensor:
        """Return the attention map, (B, heads, N, M)."""
        logits = query @ key.transpose(2, 3) / math.sqrt(query.shape[3])
        allowed = self._allowed(asking, answering)
        return logits.masked_fill(~allowed, -torch.inf).softmax(3).nan_to_num()


class GlobalAttention(nn.Module):
    """Attention from some positions of a latent to others, then a convolution and a tail.

        t = C(attention(E(sources[0]), E(sources[1]), E(sources[2])))
        out = t + feed_forward(t)

    Each E is a 1×1 and then a depthwise convolution, rounded up in width so that the heads divide
    it. The shortcut has a 1×1 convolution if `middle` is not `outputs`.

    Args:
        sources: The widths of the maps that the queries, keys and values come from.
        heads: Attention heads.
        middle: The width of t.
        outputs: The width of the result.
        attention: A `LinearAttention` or a `QuadraticAttention`.
        feed_forward: Maps `middle` channels to `outputs`.
        kernel: The side of C's kernel.
    """

    def __init__(
        self,
        sources: tuple[int, int, int],
        heads: int,
        middle: int,
        outputs: int,
        attention: LinearAttention | QuadraticAttention,
        feed_forward: nn.Module,
        kernel: int = 5,
    ) -> None:
        super().__init__()
        self.heads = heads
        self.attention = attention
        key_width, value_width = (math.ceil(width / heads) * heads for width in sources[1:])
        self.queries = nn.Sequential(conv(sources[0], key_width), depthwise(key_width))
        self.keys = nn.Sequential(conv(sources[1], key_width), depthwise(key_width))
        self.values = nn.Sequential(conv(sources[2], value_width), depthwise(value_width))
        self.reprojection = conv(value_width, middle, kernel)
        self.mlp = feed_forward
        self.skip = nn.Identity() if middle == outputs else conv(middle, outputs)

    def _tokens(self, x: Tensor, positions: Tensor | None) -> Tensor:
        """Return (B, heads, N, d), where each head has a contiguous run of the channels."""
        x = x if positions is None else take(x, positions)
        rows = x.permute(0, 2, 3, 1).flatten(1, 2)  # (B, N, heads·d)
        return rows.unflatten(2, (self.heads, -1)).transpose(1, 2)

    def forward(
        self,
        sources: Sequence[Tensor],
        asking: Tensor | None = None,
        answering: Tensor | None = None,
        probe: Probe | None = None,
    ) -> Tensor:
        """Attend from the flat positions `asking` to those `answering`. None is all of them."""
        batch, _, height, width = sources[0].shape
        query = self._tokens(self.queries(sources[0]), asking)  # (B, heads, N, d)
        key = self._tokens(self.keys(sources[1]), answering)  # (B, heads, M, d)
        value = self._tokens(self.values(sources[2]), answering)  # (B, heads, M, e)
        everywhere = torch.arange(height * width, device=query.device)
        keys_at = everywhere if answering is None else answering
        asks = _coordinates(everywhere if asking is None else asking, width)  # (N, 2)
        answers = _coordinates(keys_at, width)  # (M, 2)
        if probe is not None and len(asks) and len(answers):
            nearest = (asks - asks.new_tensor(probe.position)).abs().sum(1).argmin()[None]
            weights = self.attention.weights(query[:, :, nearest], key, asks[nearest], answers)
            column = weights.mean(1)[..., None]  # (B, 1, M, 1)
            probe.found["attention"] = put(column, keys_at, (height, width))[:, 0]
        found = self.attention(query, key, value, asks, answers)  # (B, heads, N, e)
        rows = found.transpose(1, 2).flatten(2)  # (B, N, heads·e)
        if asking is None:
            mixed = rows.view(batch, height, width, -1).permute(0, 3, 1, 2)
        else:
            mixed = put(rows.transpose(1, 2)[..., None], asking, (height, width))
        t = self.reprojection(mixed)
        return self.skip(t) + self.mlp(t)


def _coordinates(positions: Tensor, width: int) -> Tensor:
    return torch.stack([positions // width, positions % width], dim=1).int()
