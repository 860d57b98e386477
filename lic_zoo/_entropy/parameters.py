"""Networks that predict a slice's means and scales."""

import torch
from torch import Tensor, nn

from lic_zoo._entropy.priors import MIN_SCALE
from lic_zoo._layers.blocks import conv, join, stack, zeroed
from lic_zoo._layers.checkerboard import positions, put, take
from lic_zoo._layers.per_pass import ContextWidths, PerPass
from lic_zoo._layers.spread import typical_spread
from lic_zoo._recipe.fields import Widths
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Layout, Parameters, View


def _require_input(layout: Layout, widths: ContextWidths) -> None:
    if not layout.hyper_channels and not all(width for row in widths for width in row):
        raise RecipeError(
            "entropy_model.parameters has nothing to read in some pass. Add a hyperprior, or set "
            "parameters to null for a factorised prior."
        )


class PointwiseParameters(Parameters):
    """MLIC's entropy parameters (arXiv:2307.15421): 1×1 convolutions on [contexts, hyper].

    Each pass has its own network, which runs only at that pass's positions.

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (320, 256, 128)
    ) -> None:
        super().__init__()
        _require_input(layout, widths)

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = widths[index][pass_index] + layout.hyper_channels
            return stack([inputs, *hidden, 2 * layout.slices[index]], 1)

        self.networks = PerPass(layout, network)

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where = positions(view.mask)
        if not len(where):  # A latent of one position has no anchor.
            return view.anchors, view.anchors
        inputs = join(take(features, where), take(view.hyper, where))
        scale, mean = put(self.networks(view, inputs), where, features.shape[2:]).chunk(2, dim=1)
        return mean, scale


class ConvolutionalParameters(Parameters):
    """DCAE's entropy parameters (arXiv:2504.00496): 3×3 convolutions on [hyper, slices, contexts].

    The mean and the scale each have their own network.

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)
    ) -> None:
        super().__init__()
        _require_input(layout, widths)

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = layout.hyper_channels + layout.before(index) + widths[index][pass_index]
            return stack([inputs, *hidden, layout.slices[index]], 3)

        self.means, self.scales = PerPass(layout, network), PerPass(layout, network)

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        inputs = join(view.hyper, *view.slices, features)
        return self.means(view, inputs), self.scales(view, inputs)


class LinearParameters(Parameters):
    """The heads of `lite`: one 1×1 convolution on the contexts, or on the hyperprior without any.

    They predict the mean and the logarithm of the scale relative to each channel's usual spread,
    and start at zero. The first slice holds the block means, which need more precision than
    features keep, so its second pass also interpolates the anchors directly.
    """

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__()
        _require_input(layout, widths)
        self._layout = layout
        self.heads = nn.ModuleList(
            zeroed(conv(contexts or layout.hyper_channels, 2 * channels))
            for channels, row in zip(layout.slices, widths, strict=True)
            for contexts in row
        )
        first = layout.slices[0]
        self.interpolate = zeroed(conv(first, first, 3)) if layout.passes == 2 else None

    def initialize(self) -> None:
        if self.interpolate is not None:
            for channel in range(min(3, self._layout.slices[0])):
                self.interpolate.weight[channel, channel] = (
                    torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
                )

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        head = self.heads[view.index * self._layout.passes + view.pass_index]
        mean, log_scale = (
            head(features if features.shape[1] else view.hyper).float().chunk(2, dim=1)
        )
        spread = typical_spread(self._layout.before(view.index), mean.shape[1], view.rate)
        mean = mean * (spread * (0.15 if view.index else 0.5))
        if self.interpolate is not None and (view.index, view.pass_index) == (0, 1):
            mean = mean + self.interpolate(view.anchors)
        return mean, (2 * log_scale).clamp(-20, 6).exp() * spread + MIN_SCALE
