"""TCM's slice attention, and the networks that read it.

A *support* is what one of those networks reads. The context gives two, of the same width: Sμ for
the means and the residual, and Sσ for the scales.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, ContextWidths, Layout, Parameters, Residual, View
from lic_zoo.layers import AttentionBlock, PerPass, SwinBlock, conv, join, stack
from lic_zoo.options import Width, Widths

_WINDOW = 8


def _support_width(layout: Layout, index: int) -> int:
    return layout.hyper_channels // 2 + layout.before(index)


class SliceAttention(AttentionBlock):
    """The paper's SWAtten: t = C1 x, and the output is C1(t + a(t) ⊙ sigmoid(b(Swin²(t))))."""

    def __init__(self, outer: int, channels: int, head_width: int) -> None:
        super().__init__(channels)
        self.in_conv = conv(outer, channels)
        self.windows = nn.Sequential(
            *(SwinBlock(channels, head_width, _WINDOW, shifted) for shifted in (False, True))
        )
        self.out_conv = conv(channels, outer)

    def forward(self, x: Tensor) -> Tensor:
        t = self.in_conv(x)
        height, width = t.shape[2:]
        # TCM's own hyperprior makes the sides multiples of the window. Others need not.
        v = self.windows(F.pad(t, (0, -width % _WINDOW, 0, -height % _WINDOW)))
        gate = self.conv_b(v[:, :, :height, :width]).sigmoid()
        return self.out_conv(torch.addcmul(t, self.conv_a(t), gate))


class SliceAttentionContext(Context):
    """Window attention over the earlier slices and one half of the hyperprior's features.

        [Hσ, Hμ] = hyper,  Sμ = SWAtten([Hμ, ŷ₀ … ŷᵢ₋₁]),  Sσ alike,  features = [Sμ, Sσ]

    Shapes:
        To (B, hyper + 2 (C₀ + … + Cᵢ₋₁), H, W).

    Args:
        channels: The width inside.
        head_width: The width of an attention head.
    """

    shared = True
    reads_raw_slices = True

    def __init__(self, layout: Layout, *, channels: Width = 128, head_width: Width = 16) -> None:
        super().__init__()
        if layout.hyper_channels < 2:
            raise RecipeError("The context 'slice_attention' needs entropy_model.hyperprior.")
        self._layout = layout
        widths = [_support_width(layout, index) for index in range(len(layout.slices))]
        self.means = nn.ModuleList(SliceAttention(w, channels, head_width) for w in widths)
        self.scales = nn.ModuleList(SliceAttention(w, channels, head_width) for w in widths)

    def width(self, index: int) -> int:
        return 2 * _support_width(self._layout, index)

    def forward(self, view: View) -> Tensor:
        half = self._layout.hyper_channels // 2
        for_means = self.means[view.index](join(view.hyper[:, -half:], *view.slices))
        for_scales = self.scales[view.index](join(view.hyper[:, :half], *view.slices))
        return join(for_means, for_scales)


def _networks(layout: Layout, widths: ContextWidths, hidden: Widths, reads_values: bool) -> PerPass:
    """Return networks that read one support, any further contexts, and perhaps the slice."""

    def network(index: int, pass_index: int) -> nn.Module:
        support, own = _support_width(layout, index), layout.slices[index]
        if not 0 < 2 * support <= widths[index][pass_index]:
            raise RecipeError(
                "The parameters and the residual 'tcm' need 'slice_attention' as the first of "
                "entropy_model.contexts. Add it, or use 'convolutional' in their place."
            )
        return stack([widths[index][pass_index] - support + reads_values * own, *hidden, own], 3)

    return PerPass(layout, network)


def _split(layout: Layout, view: View, features: Tensor) -> list[Tensor]:
    """Return Sμ, Sσ and the features of any further contexts."""
    support = _support_width(layout, view.index)
    return list(features.split([support, support, features.shape[1] - 2 * support], dim=1))


class SupportParameters(Parameters):
    """μ = f([Sμ, further contexts]) and σ = g([Sσ, further contexts]), by 3×3 convolutions.

    Shapes:
        (B, contexts, H, W) to two of (B, Cᵢ, H, W).

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)
    ) -> None:
        super().__init__()
        self._layout = layout
        self.means = _networks(layout, widths, hidden, reads_values=False)
        self.scales = _networks(layout, widths, hidden, reads_values=False)

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        for_means, for_scales, further = _split(self._layout, view, features)
        return self.means(view, join(for_means, further)), self.scales(
            view, join(for_scales, further)
        )


class SupportResidual(Residual):
    """correction = ½ tanh(f([Sμ, further contexts, values])), by 3×3 convolutions.

    Shapes:
        (B, contexts, H, W) and (B, Cᵢ, H, W) to (B, Cᵢ, H, W).

    Args:
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)
    ) -> None:
        super().__init__()
        self._layout = layout
        self.networks = _networks(layout, widths, hidden, reads_values=True)

    def forward(self, view: View, features: Tensor, values: Tensor) -> Tensor:
        for_means, _, further = _split(self._layout, view, features)
        return self.networks(view, join(for_means, further, values)).tanh() / 2
