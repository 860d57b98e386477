"""Networks that predict a slice's means and scales."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lic_zoo._entropy.priors import MIN_SCALE
from lic_zoo._layers.blocks import conv, stack, zeroed
from lic_zoo._layers.checkerboard import positions, put, take
from lic_zoo._layers.spread import typical_spread
from lic_zoo._recipe.fields import Widths
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Layout, Parameters, View

ContextWidths = Sequence[Sequence[int]]


def _passes(layout: Layout, widths: ContextWidths) -> list[tuple[int, int, int]]:
    """Return each pass's slice index, that slice's width, and the width of its contexts."""
    if not layout.hyper_channels and not all(width for row in widths for width in row):
        raise RecipeError(
            "entropy_model.parameters has nothing to read in some pass. Add a hyperprior, or set "
            "parameters to null for a factorised prior."
        )
    return [(i, layout.slices[i], width) for i, row in enumerate(widths) for width in row]


class PointwiseParameters(Parameters):
    """MLIC's entropy parameters (arXiv:2307.15421): 1×1 convolutions on [contexts, hyper].

    Each pass has its own network, which runs only at that pass's positions.

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (320, 256, 128)) -> None:
        super().__init__()
        self._passes = layout.passes
        self.networks = nn.ModuleList(
            stack([contexts + layout.hyper_channels, *hidden, 2 * channels], 1)
            for _, channels, contexts in _passes(layout, widths)
        )

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where, network = positions(view.mask), self.networks[view.index * self._passes + view.pass_index]
        if not len(where):  # A latent of one position has no anchor.
            return view.anchors, view.anchors
        inputs = torch.cat([take(features, where), take(view.hyper, where)], dim=1)
        scale, mean = put(network(inputs), where, features.shape[2:]).chunk(2, dim=1)
        return mean, scale


class ConvolutionalParameters(Parameters):
    """DCAE's entropy parameters (arXiv:2504.00496): 3×3 convolutions on [hyper, slices, contexts].

    The mean and the scale each have their own network.

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)) -> None:
        super().__init__()
        self._passes = layout.passes
        sizes = [
            [layout.hyper_channels + layout.before(index) + contexts, *hidden, channels]
            for index, channels, contexts in _passes(layout, widths)
        ]
        self.means = nn.ModuleList(stack(size, 3) for size in sizes)
        self.scales = nn.ModuleList(stack(size, 3) for size in sizes)

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        number = view.index * self._passes + view.pass_index
        inputs = torch.cat([view.hyper, *view.slices, features], dim=1)
        return self.means[number](inputs), self.scales[number](inputs)


class LinearParameters(Parameters):
    """The heads of `lite`: one 1×1 convolution on the contexts, or on the hyperprior without any.

    They predict the mean and the logarithm of the scale relative to each channel's usual spread,
    and start at zero. The first slice holds the block means, which need more precision than
    features keep, so its second pass also interpolates the anchors directly.
    """

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__()
        self._layout = layout
        self.heads = nn.ModuleList(
            zeroed(conv(contexts or layout.hyper_channels, 2 * channels))
            for _, channels, contexts in _passes(layout, widths)
        )
        first = layout.slices[0]
        self.interpolate = zeroed(conv(first, first, 3)) if layout.passes == 2 else None

    def initialize(self) -> None:
        if self.interpolate is not None:
            for channel in range(min(3, self._layout.slices[0])):
                self.interpolate.weight[channel, channel] = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        head = self.heads[view.index * self._layout.passes + view.pass_index]
        mean, log_scale = head(features if features.shape[1] else view.hyper).float().chunk(2, dim=1)
        spread = typical_spread(self._layout.before(view.index), mean.shape[1], view.rate)
        mean = mean * (spread * (0.15 if view.index else 0.5))
        if self.interpolate is not None and (view.index, view.pass_index) == (0, 1):
            mean = mean + self.interpolate(view.anchors)
        return mean, (2 * log_scale).clamp(-20, 6).exp() * spread + MIN_SCALE
