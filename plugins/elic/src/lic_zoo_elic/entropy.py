"""ELIC's channel context and parameter aggregation. Its spatial context is `checkerboard`."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, Parameters, View


def _convolutions(widths: Sequence[int], kernel: int) -> nn.Module:
    layers = [
        part
        for a, b in pairwise(widths)
        for part in (nn.Conv2d(a, b, kernel, padding="same"), nn.ReLU())
    ]
    return nn.Sequential(*layers[:-1])


class ChannelContext(Context):
    """5×5 convolutions over all the earlier slices.

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(self, layout: Layout, *, hidden: tuple[int, ...] = (224, 128)) -> None:
        super().__init__()
        self.slices = layout.slices
        self.networks = nn.ModuleList(
            _convolutions([layout.before(index), *hidden, self.width(index)], 5)
            for index in range(1, len(layout.slices))
        )

    def width(self, index: int) -> int:
        return 2 * self.slices[index] if index else 0

    def forward(self, view: View) -> Tensor:
        return self.networks[view.index - 1](torch.cat(view.slices, dim=1))


class Aggregation(Parameters):
    """One network for both passes of a slice.

    Its layers narrow evenly, but not below the hyperprior's width. The anchors' pass gets zeros
    for the contexts that it lacks, so list those contexts first.
    """

    def __init__(self, layout: Layout, widths: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.context_widths = [max(row) for row in widths]
        self.networks = nn.ModuleList()
        for own, contexts in zip(layout.slices, self.context_widths, strict=True):
            first, last = contexts + layout.hyper_channels, 2 * own
            hidden = [max(((3 - n) * first + n * last) // 3, layout.hyper_channels) for n in (1, 2)]
            self.networks.append(_convolutions([first, *hidden, last], 1))

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        lacking = self.context_widths[view.index] - features.shape[1]
        inputs = F.pad(torch.cat([features, view.hyper], dim=1), (0, 0, 0, 0, lacking, 0))
        scale, mean = self.networks[view.index](inputs).chunk(2, dim=1)
        return mean, scale
