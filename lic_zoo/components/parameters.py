"""Networks that predict a slice's means and scales."""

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

_MEAN_REACH = (0.5, 0.15)  # An output of 1 in spreads: in the first slice, and in the others.
_LOG_SCALE_LIMITS = (-20, 6)


class _Relative(nn.Module):
    """Turns a network's outputs into a mean and a scale, relative to each channel's spread."""

    def forward(self, view: View, mean: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        spread = view.spreads[view.index]
        mean = full_precision(mean) * (spread * _MEAN_REACH[min(view.index, 1)])
        ratio = (2 * full_precision(scale)).clamp(*_LOG_SCALE_LIMITS).exp()
        return mean, ratio * spread + MIN_SCALE


class _Head(Parameters):
    """Outputs that are the mean and the scale themselves, or relative to each channel's spread."""

    def __init__(self, layout: Layout, widths: ContextWidths, relative: bool) -> None:
        super().__init__()
        if not layout.hyper_channels and not all(width for row in widths for width in row):
            raise RecipeError(
                "entropy_model.parameters has nothing to read in some pass. Add a hyperprior, or "
                "set parameters to null for a factorised prior."
            )
        self._layout = layout
        self._relative = _Relative() if relative else None

    def _stack(self, widths: list[int], kernel: int, activation: Activation = "gelu") -> nn.Module:
        network = stack(widths, kernel, activation)
        if self._relative:
            zeroed(network[-1])
        return network

    def _finish(self, view: View, mean: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        return self._relative(view, mean, scale) if self._relative else (mean, scale)


class _Interpolation(nn.Module):
    """A linear prediction from the slice so far, for channels that are smooth like a thumbnail."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        channels, smooth = layout.slices[0], layout.smooth_channels
        self.filter = zeroed(nn.Conv2d(channels, channels, 5, bias=False))
        with torch.no_grad():
            self.filter.weight[:smooth, :smooth, 2, 2].fill_diagonal_(1)

    def forward(self, view: View) -> Tensor:
        # The gaps and the border are filled first, so that the filter sees no false edges.
        with no_autocast(view.anchors):
            around = F.avg_pool2d(view.anchors, 3, 1, 1)
            known_around = F.avg_pool2d(view.known, 3, 1, 1).clamp_min(0.01)
            filled = view.anchors + (1 - view.known) * around / known_around
            return self.filter(F.pad(filled, (2, 2, 2, 2), mode="replicate"))


class PointwiseParameters(_Head):
    """MLIC's entropy parameters: 1×1 convolutions, with a network for each pass.

        [σ, μ] = C1(G(… C1([contexts, hyper])))

    A network runs only at its own pass's positions.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.

    Shapes:
        (B, contexts + hyper, H, W) to two of (B, Cᵢ, H, W).

    Args:
        hidden: The widths of the hidden layers.
        relative: Predict relative to each channel's spread, as `linear` does, which learns far
            sooner. The papers' models set it to false.
        interpolate: Add a linear filter of the first slice's anchors to its means. A transform's
            smooth channels need more precision than the contexts' features keep.
        shared: Use one network for all the passes of a slice. Every context must then serve every
            pass.
        activation: G. MLIC has `gelu`, and CompressAI's serial models have `leaky_relu`.
    """

    reads_neighbours = False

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
                "serve only some of the passes. Set shared to false, or remove those contexts."
            )
        self._shared = shared
        self.networks = PerPass(replace(layout, passes=1) if shared else layout, network)
        later_passes = layout.passes - 1 if interpolate else 0
        self.interpolate = nn.ModuleList(_Interpolation(layout) for _ in range(later_passes))

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        where = view.positions
        if not len(where):  # A latent of one position has no anchor.
            return view.anchors, view.anchors
        inputs = join(take(features, where), take(view.hyper, where))
        outputs = self.networks(replace(view, pass_index=0) if self._shared else view, inputs)
        scale, mean = halves(put(outputs, where, features.shape[2:]))
        mean, scale = self._finish(view, mean, scale)
        if self.interpolate and view.index == 0 and view.pass_index > 0:
            mean = mean + self.interpolate[view.pass_index - 1](view)
        return mean, scale


class ConvolutionalParameters(_Head):
    """DCAE's entropy parameters: 3×3 convolutions, with a network each for the mean and the scale.

        μ = C3(G(… C3([hyper, slices, contexts]))),  and σ alike

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.

    Shapes:
        (B, hyper + C₀ + … + Cᵢ₋₁ + contexts, H, W) to two of (B, Cᵢ, H, W).

    Args:
        hidden: The widths of the hidden layers.
        relative: Predict relative to each channel's spread, as `linear` does, which learns far
            sooner. The papers' models set it to false.
    """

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

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        inputs = join(view.hyper, *view.slices, features)
        return self._finish(view, self.means(view, inputs), self.scales(view, inputs))


class LinearParameters(_Head):
    """The heads of `lite`: one 1×1 convolution on the contexts, or on the hyperprior without any.

        [m, s] = C1(contexts),  μ = m · spread · c,  σ = exp(2s) · spread + 0.11

    They start at zero. The first slice holds the block means, which need more precision than
    features keep, so its second pass also interpolates the anchors directly.

    Shapes:
        (B, contexts, H, W) to two of (B, Cᵢ, H, W).
    """

    reads_neighbours = False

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

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        head = self.heads[view.index * self._layout.passes + view.pass_index]
        mean, scale = self._finish(
            view, *halves(head(features if features.shape[1] else view.hyper))
        )
        if view.index > 0 or view.pass_index == 0:
            return mean, scale
        if self.interpolate is None:
            return mean + self.interpolations[view.pass_index - 1](view), scale
        with no_autocast(mean):
            return mean + self.interpolate(view.anchors), scale


class ScaleParameters(_Head):
    """No network of its own: the hyperprior's features are the scales, and then any means.

        [σ, μ] = hyper,  or σ = hyper and μ = 0

    With contexts, a 1×1 convolution of their features is added. It starts at zero.

    From "Variational Image Compression with a Scale Hyperprior", by Johannes Ballé, David Minnen,
    Saurabh Singh, Sung Jin Hwang and Nick Johnston: <https://arxiv.org/abs/1802.01436>.

    Shapes:
        (B, C or 2C, H, W), where C is the width of y, to two of (B, Cᵢ, H, W).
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
        served = [(i, p) for i, p in layout.places() if widths[i][p]]
        self.corrections = nn.ModuleDict(
            {f"{i}_{p}": zeroed(conv(widths[i][p], 2 * layout.slices[i])) for i, p in served}
        )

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
