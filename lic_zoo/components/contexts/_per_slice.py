"""The base classes of context models with a network for each slice, and a helper for windows."""

from collections.abc import Callable, Iterable
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View
from lic_zoo.layers import Gate, LayerNorm2d, inverted_bottleneck

FeedForward = Literal["mlp", "gate"]


class PerSliceContext(Context):
    """A base class for context models that have a separate network for each slice.

    Call `serve` in your constructor to build the networks, and `network` in `forward` to get the
    current slice's network. This class implements `width` for you.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.networks = nn.ModuleDict()
        self._widths: dict[int, int] = {}

    def serve(
        self, indexes: Iterable[int], factor: int, build: Callable[[int, int], nn.Module]
    ) -> None:
        """Build a network for each slice that the context applies to.

        Args:
            indexes: The indexes of those slices.
            factor: The features of a slice have this many times as many channels as the slice.
            build: `build(index, width)` returns the network for slice `index`, whose output must
                have `width` channels.
        """
        for index in indexes:
            self._widths[index] = factor * self.layout.slices[index]
            self.networks[str(index)] = build(index, self._widths[index])

    def width(self, index: int) -> int:
        return self._widths.get(index, 0)

    def network(self, view: View) -> nn.Module:
        """Return the network for the current slice."""
        return self.networks[str(view.index)]


class AttentionContext(PerSliceContext):
    """A base class for attention contexts. Override `feed_forward` to replace their last layer."""

    def __init__(self, layout: Layout, feed_forward: FeedForward) -> None:
        super().__init__(layout)
        self.gated = feed_forward == "gate"

    def feed_forward(self, inputs: int, outputs: int) -> nn.Module:
        """Return a new feed-forward layer, which maps `inputs` channels to `outputs` channels.

        The layer's output is added to the attention's output.
        """
        if self.gated:
            return nn.Sequential(LayerNorm2d(inputs), Gate(inputs, outputs))
        return inverted_bottleneck(inputs, 2 * outputs, outputs)


def gather_windows(x: Tensor, centres: Tensor, side: int, cells: slice | None = None) -> Tensor:
    """Return the zero-padded window around each of N positions of `x`, which is (B, H, W, C).

    `centres` holds the indexes row · W + column. Each of a window's side² positions is called a
    cell, and `cells` selects some of them in raster order. The result is (B, N, cells, C).
    """
    width = x.shape[2]
    margin = side // 2
    stride = width + 2 * margin
    padded = F.pad(x, (0, 0, margin, margin, margin, margin)).flatten(1, 2)
    corners = centres // width * stride + centres % width
    steps = torch.arange(side, device=x.device)
    offsets = (steps[:, None] * stride + steps).flatten()
    count = side * side
    if cells is not None:
        offsets, count = offsets[cells], len(range(count)[cells])
    found = padded.index_select(1, (corners[:, None] + offsets).flatten())
    return found.unflatten(1, (centres.shape[0], count))
