"""ELIC's order, channel-wise context and parameter aggregation.

Its spatial context is lic_zoo's built-in `checkerboard`.
"""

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
    """A checkerboard whose anchors are the positions where row + column is even.

        0 1
        1 0

    The diagram shows the pass number of each position in a 2×2 block.

    Shapes:
        The masks are (2, H, W).
    """

    def masks(self, height: int, width: int) -> Tensor:
        return super().masks(height, width).flip(0)


class ChannelContext(Context):
    """ELIC's channel-wise context model: 5×5 convolutions over earlier slices, with ReLU between.

    Shapes:
        The input is the concatenation of the slices that the context reads. The features for slice
        i are (B, 2Cᵢ, H, W), where Cᵢ is that slice's channel count. Slice 0 has no features.

    Args:
        hidden: The channel counts of the hidden layers.
        reads: Which earlier slices the context reads: `all`, as in the paper, or only the
            `first_and_last`, as in the public checkpoints.
    """

    reads_raw_slices = False
    reads_spreads = False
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
            stack(
                [sum(self._slices_to_read(self.slices[:index])), *hidden, self.width(index)],
                5,
                "relu",
            )
            for index in range(1, len(self.slices))
        )

    def _slices_to_read(self, earlier: Sequence[_Item]) -> Sequence[_Item]:
        return earlier if self._reads == "all" or len(earlier) < 2 else (earlier[0], earlier[-1])

    def width(self, index: int) -> int:
        return 2 * self.slices[index] if index else 0

    def forward(self, view: View) -> Tensor:
        return self.networks[view.index - 1](join(*self._slices_to_read(view.slices)))


class Aggregation(Parameters):
    """ELIC's parameter aggregation: one network for each slice, shared by all its passes.

        [σ, μ] = f([features, hyper])

    μ and σ are the means and scales. `features` are the context features, `hyper` are the
    hyperprior's features, and f is a stack of 1×1 convolutions with ReLU between them.

    The spatial context does not run in the anchor pass, so that pass has fewer features. They are
    padded with zeros at the front. In the recipe, list such contexts before the other contexts.

    Shapes:
        `features` and `hyper` are (B, any, H, W). μ and σ are (B, Cᵢ, H, W) for slice i.

    Args:
        hidden: The channel counts of the hidden layers. With `null`, there are two hidden layers
            whose channel counts decrease evenly, but not below the channel count of `hyper`.
    """

    reads_spreads = False
    reads_neighbours = False

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths | None = None
    ) -> None:
        super().__init__()
        self._widths = widths
        self.context_widths = [max(row) for row in widths]
        self.networks = nn.ModuleList()
        for channels, contexts in zip(layout.slices, self.context_widths, strict=True):
            first, last = contexts + layout.hyper_channels, 2 * channels
            even = [max(((3 - n) * first + n * last) // 3, layout.hyper_channels) for n in (1, 2)]
            self.networks.append(
                stack([first, *(even if hidden is None else hidden), last], 1, "relu")
            )

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        missing = self.context_widths[index] - self._widths[index][pass_index]
        return {self.networks.get_submodule(f"{index}.0"): missing}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where = view.positions
        if not len(where):  # In a 1×1 latent, one of the two passes is empty.
            return view.anchors, view.anchors
        missing = self.context_widths[view.index] - features.shape[1]
        inputs = join(take(features, where), take(view.hyper, where))
        outputs = self.networks[view.index](F.pad(inputs, (0, 0, 0, 0, missing, 0)))
        scale, mean = halves(put(outputs, where, features.shape[2:]))
        return mean, scale
