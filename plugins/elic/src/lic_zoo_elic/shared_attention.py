"""MLIC-EX's global context (arXiv:2211.07273, appendix C)."""

import torch
from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View


class SharedAttentionContext(Context):
    """An intra-slice global context whose attention map is computed once, from slice 0.

        A = softmax(Q Kᵀ / √d + mask),  features = f(A V)

    The queries Q and the keys K are computed from the non-anchors and the anchors of slice 0, which
    has d channels. `mask` hides the keys near each query. The values V come from the anchors of the
    current slice, and f is a 5×5 and a 1×1 convolution. The context runs for every slice after
    slice 0, in the non-anchor pass.

    Shapes:
        The anchors of slice i are (B, Cᵢ, H, W). The features are (B, 2Cᵢ, H, W).

    Args:
        exclude: Anchors at most this many rows and columns away from the query are masked, because
            the local context model covers them.
    """

    reads_raw_slices = False
    reads_spreads = False
    passes = (1,)

    def __init__(self, layout: Layout, *, exclude: int = 2) -> None:
        super().__init__()
        self.slices, self.exclude = layout.slices, exclude
        first, *later = layout.slices
        self.queries, self.keys = nn.Linear(first, first), nn.Linear(first, first)
        self.values = nn.ModuleList(nn.Linear(channels, channels) for channels in later)
        self.refine = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(channels, 2 * channels, 5, padding=2),
                nn.GELU(),
                nn.Conv2d(2 * channels, 2 * channels, 1),
            )
            for channels in later
        )

    def width(self, index: int) -> int:
        return 2 * self.slices[index] if index else 0

    def attention_map(self, view: View) -> Tensor:
        """Return A, (B, non-anchors, anchors). A query whose keys are all masked gets zeros."""
        is_query, first = view.mask[0, 0] > 0, view.slices[0].permute(0, 2, 3, 1)
        logits = self.queries(first[:, is_query]) @ self.keys(first[:, ~is_query]).transpose(1, 2)
        near = (
            torch.cdist(is_query.nonzero().float(), (~is_query).nonzero().float(), torch.inf)
            <= self.exclude
        )
        return (logits / first.shape[3] ** 0.5).masked_fill(near, -1e4).softmax(2) * ~near

    def forward(self, view: View) -> Tensor:
        if self not in view.scratch:
            view.scratch[self] = self.attention_map(view)
        is_query, anchors = view.mask[0, 0] > 0, view.anchors.permute(0, 2, 3, 1)
        attended = view.scratch[self] @ self.values[view.index - 1](anchors[:, ~is_query])
        scattered = attended.new_zeros(anchors.shape)
        scattered[:, is_query] = attended
        return self.refine[view.index - 1](scattered.permute(0, 3, 1, 2))
