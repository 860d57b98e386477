"""The network that predicts a distribution's parameters other than the mean and the scale."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lic_zoo._utils.bounds import bounded
from lic_zoo.interfaces import MIN_SCALE, ContextWidths, Grid, Layout, View
from lic_zoo.layers import PerPass, full_precision, join, put, stack, take, zeroed

_HIDDEN = 24


class ExtraParameters(nn.Module):
    """Predicts the extra parameters of a `Distribution`, such as a shape, for each element.

        θ = f([features, hyper]) + a · tanh(ln σ)

    θ is an extra parameter, which is then limited to the range of its grid. f is two 1×1
    convolutions with a GELU between them, applied to the context features and the hyperprior's
    features. σ is the predicted scale, and a is learned for each channel. θ is 0 at initialization.

    This network is separate from the `Parameters` component, so that every `Parameters` component
    works with every distribution.
    """

    def __init__(self, layout: Layout, widths: ContextWidths, grids: Sequence[Grid]) -> None:
        super().__init__()
        self._grids = grids

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = widths[index][pass_index] + layout.hyper_channels
            layers = stack([inputs, _HIDDEN, len(grids) * layout.slices[index]], 1)
            zeroed(layers[-1])
            return layers

        self.networks = PerPass(layout, network)
        self.slopes = nn.ParameterList(
            torch.zeros(len(grids) * width, 1, 1) for width in layout.slices
        )

    def forward(self, view: View, features: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        where = view.positions
        if not len(where):
            return tuple(torch.zeros_like(scale) for _ in self._grids)
        inputs = join(take(features, where), take(view.hyper, where))
        size = take(scale, where).detach().clamp_min(MIN_SCALE).log().tanh()
        values = full_precision(self.networks(view, inputs))
        values = values + self.slopes[view.index] * join(*(size for _ in self._grids))
        return tuple(
            put(bounded(part, grid.low, grid.high), where, scale.shape[2:])
            for part, grid in zip(values.chunk(len(self._grids), 1), self._grids, strict=True)
        )
