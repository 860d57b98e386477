"""MLIC-EX's global context (arXiv:2211.07273, appendix C)."""

import torch
from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View


class SharedAttentionContext(Context):
    """An intra-slice context with one attention map, from slice 0, for all the later slices.

    Args:
        exclude: Anchors within this many rows and columns are left to the local context.
    """

    passes = (1,)

    def __init__(self, layout: Layout, *, exclude: int = 2) -> None:
        super().__init__()
        self.slices, self.exclude = layout.slices, exclude
        first, *later = layout.slices
        self.queries, self.keys = nn.Linear(first, first), nn.Linear(first, first)
        self.values = nn.ModuleList(nn.Linear(own, own) for own in later)
        self.refine = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(own, 2 * own, 5, padding=2), nn.GELU(), nn.Conv2d(2 * own, 2 * own, 1)
            )
            for own in later
        )

    def width(self, index: int) -> int:
        return 2 * self.slices[index] if index else 0

    def attention_map(self, view: View) -> Tensor:
        """Return (B, non-anchors, anchors). A row with no anchor to attend to is zero."""
        asking, first = view.mask[0, 0] > 0, view.slices[0].permute(0, 2, 3, 1)
        logits = self.queries(first[:, asking]) @ self.keys(first[:, ~asking]).transpose(1, 2)
        near = (
            torch.cdist(asking.nonzero().float(), (~asking).nonzero().float(), torch.inf)
            <= self.exclude
        )
        return (logits / first.shape[3] ** 0.5).masked_fill(near, -1e4).softmax(2) * ~near

    def forward(self, view: View) -> Tensor:
        if self not in view.scratch:
            view.scratch[self] = self.attention_map(view)
        asking, anchors = view.mask[0, 0] > 0, view.anchors.permute(0, 2, 3, 1)
        found = view.scratch[self] @ self.values[view.index - 1](anchors[:, ~asking])
        spread = found.new_zeros(anchors.shape)
        spread[:, asking] = found
        return self.refine[view.index - 1](spread.permute(0, 3, 1, 2))
