"""Entropy parameters networks, which predict the means and scales of a slice."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import MIN_SCALE, ContextWidths, Layout, Parameters, View
from lic_zoo.layers import (
    PerPass,
    conv,
    full_precision,
    halves,
    join,
    no_autocast,
    put,
    stack,
    take,
    zeroed,
)
from lic_zoo.options import Activation, Widths

__all__ = ["ConvolutionalParameters", "LinearParameters", "PointwiseParameters", "ScaleParameters"]

# The mean that a network output of 1 stands for, as a fraction of the channel's spread. The first
# value is for slice 0, and the second for all later slices.
_MEAN_GAIN = (0.5, 0.15)
_LOG_SCALE_LIMITS = (-20, 6)


class _Head(Parameters):
    """The base of the built-in networks, with direct outputs or outputs relative to the spread."""

    def __init__(self, layout: Layout, widths: ContextWidths, relative: bool) -> None:
        super().__init__()
        if not layout.hyper_channels and not all(width for row in widths for width in row):
            raise RecipeError(
                "entropy_model.parameters has nothing to read in at least one pass: there is no "
                "hyperprior, and no context runs in that pass. Add a hyperprior, or set parameters "
                "to null for a factorized prior."
            )
        self._layout = layout
        self._relative = relative

    def _stack(self, widths: list[int], kernel: int, activation: Activation = "gelu") -> nn.Module:
        network = stack(widths, kernel, activation)
        if self._relative:
            zeroed(network[-1])
        return network

    def _to_mean_and_scale(self, view: View, mean: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Convert the outputs. Relative ones are in units of each channel's typical magnitude."""
        if not self._relative:
            return mean, scale
        spread = view.spreads[view.index]
        mean = full_precision(mean) * (spread * _MEAN_GAIN[min(view.index, 1)])
        ratio = (2 * full_precision(scale)).clamp(*_LOG_SCALE_LIMITS).exp()
        return mean, ratio * spread + MIN_SCALE


class _Interpolation(nn.Module):
    """Predicts the thumbnail-like channels of slice 0 by linear filtering of its decoded part."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        channels, smooth = layout.slices[0], layout.smooth_channels
        self.filter = zeroed(nn.Conv2d(channels, channels, 5, bias=False))
        with torch.no_grad():
            self.filter.weight[:smooth, :smooth, 2, 2].fill_diagonal_(1)

    def forward(self, view: View) -> Tensor:
        # Fill the undecoded positions and the border first, so that the filter sees no false edges.
        with no_autocast(view.anchors):
            around = F.avg_pool2d(view.anchors, 3, 1, 1)
            known_around = F.avg_pool2d(view.known, 3, 1, 1).clamp_min(0.01)
            filled = view.anchors + (1 - view.known) * around / known_around
            return self.filter(_with_border(filled))


def _with_border(x: Tensor) -> Tensor:
    """Repeat the outermost rows and columns twice."""
    if not x.requires_grad:
        return F.pad(x, (2, 2, 2, 2), mode="replicate")
    for axis in (2, 3):  # Inductor fails on the gradient of that padding if the channels are last.
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, -1, 1)
        x = torch.cat([first, first, x, last, last], axis)
    return x


class PointwiseParameters(_Head):
    """MLIC's entropy parameters network: 1×1 convolutions, with separate weights for each pass.

        [σ, μ] = f([features, hyper])

    μ and σ are the means and scales. `features` are the context features, `hyper` are the
    hyperprior's features, and f is a stack of 1×1 convolutions with activations between them. f is
    evaluated only at the positions that the pass codes.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        `features` and `hyper` are (B, any, H, W). μ and σ are (B, Cᵢ, H, W) for slice i.

    Args:
        hidden: The channel counts of the hidden layers.
        relative: If true, f predicts μ and σ relative to the typical magnitude of each channel,
            with the equations of `linear`. This learns much faster. The published models use false.
        interpolate: If true, the later passes of slice 0 add a linear filter of the already decoded
            positions to μ. This helps with thumbnail-like channels, whose means must be predicted
            more precisely than the context features allow.
        shared: If true, all the passes of a slice use the same network. Every context must then run
            in every pass.
        activation: The activation in f. MLIC uses `gelu`, and CompressAI's autoregressive models
            use `leaky_relu`.
    """

    reads_neighbours = False
    reads_spreads = "relative"

    def __init__(
        self,
        layout: Layout,
        widths: ContextWidths,
        *,
        hidden: Widths = (320, 256, 128),
        relative: bool = True,
        interpolate: bool = False,
        shared: bool = False,
        activation: Activation = "gelu",
    ) -> None:
        super().__init__(layout, widths, relative)

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = widths[index][pass_index] + layout.hyper_channels
            return self._stack([inputs, *hidden, 2 * layout.slices[index]], 1, activation)

        if shared and any(len(set(row)) > 1 for row in widths):
            raise RecipeError(
                "entropy_model.parameters.shared needs the same contexts in every pass, but some "
                "run in only some of the passes. Set shared to false, or remove those contexts."
            )
        self._shared = shared
        self.networks = PerPass(replace(layout, passes=1) if shared else layout, network)
        later_passes = layout.passes - 1 if interpolate else 0
        self.interpolate = nn.ModuleList(_Interpolation(layout) for _ in range(later_passes))

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        return {self.networks.get_submodule(f"{index}.{0 if self._shared else pass_index}.0"): 0}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where = view.positions
        if not len(where):  # A 1×1 latent has no anchor, so this pass is empty.
            return view.anchors, view.anchors
        inputs = join(take(features, where), take(view.hyper, where))
        outputs = self.networks(replace(view, pass_index=0) if self._shared else view, inputs)
        scale, mean = halves(put(outputs, where, features.shape[2:]))
        mean, scale = self._to_mean_and_scale(view, mean, scale)
        if self.interpolate and view.index == 0 and view.pass_index > 0:
            mean = mean + self.interpolate[view.pass_index - 1](view)
        return mean, scale


class ConvolutionalParameters(_Head):
    """DCAE's entropy parameters network: two stacks of 3×3 convolutions for each pass.

        μ = f([hyper, ŷ₀ … ŷᵢ₋₁, features]),  σ = g([hyper, ŷ₀ … ŷᵢ₋₁, features])

    μ and σ are the means and scales of slice i. `hyper` are the hyperprior's features, ŷ₀ … ŷᵢ₋₁
    are the earlier slices, and `features` are the context features. f and g are the two stacks,
    with GELU between their layers.

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        The inputs are (B, any, H, W). μ and σ are (B, Cᵢ, H, W).

    Args:
        hidden: The channel counts of the hidden layers.
        relative: If true, f and g predict μ and σ relative to the typical magnitude of each
            channel, with the equations of `linear`. This learns much faster. The published models
            use false.
    """

    reads_spreads = "relative"

    def __init__(
        self,
        layout: Layout,
        widths: ContextWidths,
        *,
        hidden: Widths = (224, 128),
        relative: bool = True,
    ) -> None:
        super().__init__(layout, widths, relative)

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = layout.hyper_channels + layout.before(index) + widths[index][pass_index]
            return self._stack([inputs, *hidden, layout.slices[index]], 3)

        self.means = PerPass(layout, network)
        self.scales = PerPass(layout, network)

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        start = self._layout.hyper_channels + self._layout.before(index)
        first = f"{index}.{pass_index}.0"
        return {self.means.get_submodule(first): start, self.scales.get_submodule(first): start}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        inputs = join(view.hyper, *view.slices, features)
        return self._to_mean_and_scale(view, self.means(view, inputs), self.scales(view, inputs))


class LinearParameters(_Head):
    """The entropy parameters network of `lite`: a single 1×1 convolution for each pass.

        [a, b] = Conv1(features),  μ = c · s · a,  σ = s · exp(2b) + 0.11

    μ and σ are the means and scales. `features` are the context features, or the hyperprior's
    features in a pass that has no context. s is the typical magnitude of each channel
    (`view.spreads`). The constant c is 0.5 for slice 0 and 0.15 for later slices. The convolution
    Conv1 is initialized to zero.

    With the `lapped` transform, slice 0 holds the mean colour of each block, which must be
    predicted more precisely than the features allow. The later passes of slice 0 therefore add a
    linear filter of the already decoded positions to μ.

    Shapes:
        `features` is (B, any, H, W). μ and σ are (B, Cᵢ, H, W) for slice i.
    """

    reads_neighbours = False
    reads_spreads = True

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__(layout, widths, relative=True)
        self.heads = nn.ModuleList(
            zeroed(
                conv(widths[index][pass_index] or layout.hyper_channels, 2 * layout.slices[index])
            )
            for index, pass_index in layout.places()
        )
        first = layout.slices[0]
        self.interpolate = zeroed(conv(first, first, 3)) if layout.passes == 2 else None
        later_passes = layout.passes - 1 if layout.passes > 2 else 0
        self.interpolations = nn.ModuleList(_Interpolation(layout) for _ in range(later_passes))

    def initialize(self) -> None:
        if self.interpolate is not None:
            neighbours = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
            for channel in range(min(self._layout.smooth_channels, self._layout.slices[0])):
                self.interpolate.weight[channel, channel] = neighbours

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        return {self.heads[index * self._layout.passes + pass_index]: 0}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        head = self.heads[view.index * self._layout.passes + view.pass_index]
        mean, scale = self._to_mean_and_scale(
            view, *halves(head(features if features.shape[1] else view.hyper))
        )
        if view.index > 0 or view.pass_index == 0:
            return mean, scale
        if self.interpolate is None:
            return mean + self.interpolations[view.pass_index - 1](view), scale
        with no_autocast(mean):
            return mean + self.interpolate(view.anchors), scale


class ScaleParameters(_Head):
    """Uses the hyperprior's features directly as the scales, or as the scales and the means.

        σ = hyper and μ = 0,  or  [σ, μ] = hyper

    μ and σ are the means and scales, and `hyper` are the hyperprior's features. The first form
    applies if `hyper` has as many channels as y, and the second if it has twice as many. If the
    recipe has contexts, a 1×1 convolution of their features is added to σ and μ. That convolution
    is initialized to zero.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        `hyper` is (B, C, H, W) or (B, 2C, H, W), where C is the channel count of y. μ and σ are (B,
        Cᵢ, H, W) for slice i.
    """

    reads_neighbours = False

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__(layout, widths, relative=False)
        channels = sum(layout.slices)
        if layout.hyper_channels not in (channels, 2 * channels):
            raise RecipeError(
                f"The parameters 'scale' need a hyperprior with {channels} or {2 * channels} "
                f"features, but this one has {layout.hyper_channels}. Try the hyperprior 'strided'."
            )
        with_contexts = [(i, p) for i, p in layout.places() if widths[i][p]]
        self.corrections = nn.ModuleDict(
            {f"{i}_{p}": zeroed(conv(widths[i][p], 2 * layout.slices[i])) for i, p in with_contexts}
        )

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        return {self.corrections[f"{index}_{pass_index}"]: 0}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        start = self._layout.before(view.index)
        own = slice(start, start + self._layout.slices[view.index])
        scales, *means = view.hyper.split(sum(self._layout.slices), dim=1)
        scale = scales[:, own]
        mean = means[0][:, own] if means else torch.zeros_like(scale)
        if not features.shape[1]:
            return mean, scale
        more_scale, more_mean = halves(
            self.corrections[f"{view.index}_{view.pass_index}"](features)
        )
        return mean + more_mean, scale + more_scale
