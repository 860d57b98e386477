"""Attention across all positions of a latent, for the global context models."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import Probe
from lic_zoo.layers._convolutions import conv, depthwise
from lic_zoo.layers._maps import put, take

_MASK_ELEMENTS = 1 << 22  # Queries are processed in chunks, so that no mask exceeds 4 MB.
_TRACED_CHUNKS = 8
_LARGEST_BATCH = 65_535  # CUDA's fused attention kernels cannot launch a larger batch.


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    """Return softmax(Q Kᵀ / √d + bias) V, even for batches too large for CUDA's fused kernels.

    The queries Q, keys K and values V are (B, heads, N, d). The bias is (B, heads, N, N), or (1,
    heads, N, N). In window attention, B is the number of windows.
    """
    if len(query) <= _LARGEST_BATCH:
        return F.scaled_dot_product_attention(query, key, value, bias)
    whole = query, key, value, bias.expand(len(query), -1, -1, -1)
    parts = zip(*(tensor.split(_LARGEST_BATCH) for tensor in whole), strict=True)
    return torch.cat([F.scaled_dot_product_attention(*part) for part in parts])


class LinearAttention:
    """Attention whose cost is linear in the number of positions.

        out = softmax_channels(Q) · (softmax_positions(K)ᵀ V)

    Call an instance with the queries Q, the keys K, the values V, `asking` and `answering`. The
    last two hold the row and column of each query and of each key. This class ignores them.

    Shapes:
        Q is (B, heads, N, d), K is (B, heads, M, d), V is (B, heads, M, e), `asking` is (N, 2) and
        `answering` is (M, 2). The result is (B, heads, N, e).
    """

    def __call__(
        self, query: Tensor, key: Tensor, value: Tensor, asking: Tensor, answering: Tensor
    ) -> Tensor:
        summary = key.softmax(2).transpose(2, 3) @ value  # (B, heads, d, e)
        return query.softmax(3) @ summary

    def weights(self, query: Tensor, key: Tensor, asking: Tensor, answering: Tensor) -> Tensor:
        """Return the attention weights, (B, heads, N, M), which the call itself never computes."""
        return query.softmax(3) @ key.softmax(2).transpose(2, 3)


class QuadraticAttention:
    """Standard softmax attention, with the same call arguments and shapes as `LinearAttention`.

        out = softmax(Q Kᵀ / √d) V

    Q, K and V are the queries, keys and values, and d is the channel count of a head.

    Args:
        exclude: Mask out every key that is at most this many rows and columns away from the query.
            A query with no keys left gets the result 0. With None, no key is masked.
    """

    def __init__(self, exclude: int | None = None) -> None:
        self.exclude = exclude

    def _allowed(self, asking: Tensor, answering: Tensor) -> Tensor:
        """Return True for each pair of a query and a key that is not excluded, (N, M)."""
        rows = (asking[:, None, 0] - answering[:, 0]).abs()
        columns = (asking[:, None, 1] - answering[:, 1]).abs()
        return torch.maximum(rows, columns) > (-1 if self.exclude is None else self.exclude)

    def __call__(
        self, query: Tensor, key: Tensor, value: Tensor, asking: Tensor, answering: Tensor
    ) -> Tensor:
        if torch.jit.is_tracing():  # A traced graph needs a fixed number of chunks for all sizes.
            edges = [asking.shape[0] * i // _TRACED_CHUNKS for i in range(_TRACED_CHUNKS + 1)]
            chunks = [(query[:, :, a:b], asking[a:b]) for a, b in pairwise(edges)]
        else:
            chunk = max(_MASK_ELEMENTS // max(len(answering), 1), 1)
            chunks = list(zip(query.split(chunk, 2), asking.split(chunk), strict=True))
        outputs = []
        for part, places in chunks:
            allowed = self._allowed(places, answering)
            has_keys = allowed.any(1, keepdim=True)
            outputs.append(
                F.scaled_dot_product_attention(part, key, value, allowed | ~has_keys) * has_keys
            )
        return torch.cat(outputs, 2)

    def weights(self, query: Tensor, key: Tensor, asking: Tensor, answering: Tensor) -> Tensor:
        """Return the attention weights, (B, heads, N, M)."""
        logits = query @ key.transpose(2, 3) / math.sqrt(query.shape[3])
        allowed = self._allowed(asking, answering)
        return logits.masked_fill(~allowed, -torch.inf).softmax(3).nan_to_num()


class GlobalAttention(nn.Module):
    """Attention between two sets of positions, followed by a convolution and a feed-forward layer.

        t = Conv(attention(E_q(sources[0]), E_k(sources[1]), E_v(sources[2])))
        out = t + feed_forward(t)

    E_q, E_k and E_v compute the queries, keys and values. Each is a 1×1 convolution followed by a
    depthwise 3×3 convolution, and its channel count is rounded up to a multiple of `heads`. If
    `middle` differs from `outputs`, the shortcut t passes through a 1×1 convolution.

    Args:
        sources: The channel counts of the three inputs, for the queries, keys and values.
        heads: The number of attention heads.
        middle: The channel count of t.
        outputs: The channel count of the result.
        attention: A `LinearAttention` or a `QuadraticAttention`.
        feed_forward: A module that maps `middle` channels to `outputs` channels.
        kernel: The kernel size of Conv.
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
        """Return the values at `positions` as (B, heads, N, d). A head has consecutive channels."""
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
        """Return the result, (B, `outputs`, H, W).

        Args:
            sources: Three feature maps, for the queries, the keys and the values.
            asking: The indexes row · W + column of the queries, or None for all positions.
            answering: The indexes of the keys and values, or None for all positions.
            probe: Pass `view.probe`, so that `Model.inspect` can show the attention weights.
        """
        batch, _, height, width = sources[0].shape
        query = self._tokens(self.queries(sources[0]), asking)  # (B, heads, N, d)
        key = self._tokens(self.keys(sources[1]), answering)  # (B, heads, M, d)
        value = self._tokens(self.values(sources[2]), answering)  # (B, heads, M, e)
        everywhere = torch.arange(height * width, device=query.device)
        key_positions = everywhere if answering is None else answering
        queries_at = _coordinates(everywhere if asking is None else asking, width)  # (N, 2)
        keys_at = _coordinates(key_positions, width)  # (M, 2)
        if probe is not None and len(queries_at) and len(keys_at):
            distances = (queries_at - queries_at.new_tensor(probe.position)).abs().sum(1)
            nearest = distances.argmin()[None]
            weights = self.attention.weights(
                query[:, :, nearest], key, queries_at[nearest], keys_at
            )
            column = weights.mean(1)[..., None]  # (B, 1, M, 1)
            probe.found["attention"] = put(column, key_positions, (height, width))[:, 0]
        attended = self.attention(query, key, value, queries_at, keys_at)  # (B, heads, N, e)
        rows = attended.transpose(1, 2).flatten(2)  # (B, N, heads·e)
        if asking is None:
            mixed = rows.view(batch, height, width, -1).permute(0, 3, 1, 2)
        else:
            mixed = put(rows.transpose(1, 2)[..., None], asking, (height, width))
        t = self.reprojection(mixed)
        return self.skip(t) + self.mlp(t)


def _coordinates(positions: Tensor, width: int) -> Tensor:
    return torch.stack([positions // width, positions % width], dim=1).int()
