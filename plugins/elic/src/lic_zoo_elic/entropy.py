"""ELIC's order, channel context and parameter aggregation. Its spatial context is built in."""

from collections.abc import Sequence
from typing import Literal, TypeVar

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.components import CheckerboardOrder
from lic_zoo.interfaces import Context, ContextWidths, Layout, Parameters, View
from lic_zoo.layers import halves, join, put, stack, take
from lic_zoo.options import Widths

_Item = TypeVar("_Item")


class EvenCheckerboard(CheckerboardOrder):
    """A checkerboard whose anchors have an even sum of row and column.

        0 1
        1 0

    Shapes:
        Two masks of (H, W).
    """

    def masks(self, height: int, width: int) -> Tensor:
        return super().masks(height, width).flip(0)


class ChannelContext(Context):
    """5×5 convolutions over earlier slices, with ReLU between them.

    Shapes:
        The slices that it reads to (B, 2Cᵢ, H, W), for each slice i from 1.

    Args:
        hidden: The widths of the hidden layers.
        reads: `all` the earlier slices, as in the paper, or only the `first_and_last` of them, as
            the public checkpoints do.
    """

    shared = True

    def __init__(
        self,
        layout: Layout,
        *,
        hidden: Widths = (224, 128),
        reads: Literal["all", "first_and_last"] = "all",
    ) -> None:
        super().__init__()
        self.slices = layout.slices
        self._reads = reads
        self.networks = nn.ModuleList(
            stack([sum(self._chosen(self.slices[:index])), *hidden, self.width(index)], 5, "relu")
            for index in range(1, len(self.slices))
        )

    def _chosen(self, earlier: Sequence[_Item]) -> Sequence[_Item]:
        return earlier if self._reads == "all" or len(earlier) < 2 else (earlier[0], earlier[-1])

    def width(self, index: int) -> int:
        return 2 * self.slices[index] if index else 0

    def forward(self, view: View) -> Tensor:
        return self.networks[view.index - 1](join(*self._chosen(view.slices)))


class Aggregation(Parameters):
    """One network of 1×1 convolutions for all the passes of a slice.

        [σ, μ] = C1(ReLU(… C1([contexts, hyper])))

    The anchors' pass gets zeros for the contexts that it lacks, so list those contexts first.

    Shapes:
        (B, contexts + hyper, H, W) to two of (B, Cᵢ, H, W).

    Args:
        hidden: The widths of the hidden layers. With `null`, two layers narrow evenly, but not
            below the hyperprior's width.
    """

    reads_neighbours = False

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths | None = None
    ) -> None:
        super().__init__()
        self.context_widths = [max(row) for row in widths]
        self.networks = nn.ModuleList()
        for own, contexts in zip(layout.slices, self.context_widths, strict=True):
            first, last = contexts + layout.hyper_channels, 2 * own
            even = [max(((3 - n) * first + n * last) // 3, layout.hyper_channels) for n in (1, 2)]
            self.networks.append(
                stack([first, *(even if hidden is None else hidden), last], 1, "relu")
            )

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where = view.positions
        if not len(where):  # A latent of one position leaves a pass empty.
            return view.anchors, view.anchors
        lacking = self.context_widths[view.index] - features.shape[1]
        inputs = join(take(features, where), take(view.hyper, where))
        outputs = self.networks[view.index](F.pad(inputs, (0, 0, 0, 0, lacking, 0)))
        scale, mean = halves(put(outputs, where, features.shape[2:]))
        return mean, scale
