"""TCM's slice attention, and the networks that read its output.

As in the authors' code, the input of such a network is called its *support*. The context outputs
two supports with equal channel counts: Sμ for the means and the latent residual prediction, and Sσ
for the scales.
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
    """The paper's Swin-transformer-based attention module, SWAtten.

        t = Conv1(x),  out = Conv1(t + a(t) ⊙ sigmoid(b(Swin(t))))

    Conv1 is a 1×1 convolution, Swin is two Swin blocks, and a and b are the two branches of
    `AttentionBlock`.
    """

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
        # With a hyperprior other than TCM's, the size may not be a multiple of the window.
        v = self.windows(F.pad(t, (0, -width % _WINDOW, 0, -height % _WINDOW)))
        gate = self.conv_b(v[:, :, :height, :width]).sigmoid()
        return self.out_conv(torch.addcmul(t, self.conv_a(t), gate))


class SliceAttentionContext(Context):
    """TCM's context model: window attention over the earlier slices and the hyperprior's features.

        [Hσ, Hμ] = hyper
        Sμ = SWAtten([Hμ, ŷ₀ … ŷᵢ₋₁]),  Sσ = SWAtten([Hσ, ŷ₀ … ŷᵢ₋₁]),  features = [Sμ, Sσ]

    Hσ and Hμ are the two halves of the hyperprior's features `hyper`, and ŷ₀ … ŷᵢ₋₁ are the earlier
    slices. Each SWAtten is a separate `SliceAttention` module.

    Shapes:
        Sμ and Sσ have the shapes of their inputs. With C_h channels in `hyper` and Cⱼ in slice j,
        the features are (B, C_h + 2 (C₀ + … + Cᵢ₋₁), H, W).

    Args:
        channels: The channel count inside SWAtten.
        head_width: The channel count of each attention head.
    """

    reads_spreads = False
    shared = True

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
    """Return networks that read one support, any other contexts, and optionally the slice."""

    def network(index: int, pass_index: int) -> nn.Module:
        support, slice_channels = _support_width(layout, index), layout.slices[index]
        if not 0 < 2 * support <= widths[index][pass_index]:
            raise RecipeError(
                "The parameters and the residual 'tcm' need 'slice_attention' as the first of "
                "entropy_model.contexts. Add it, or set both to 'convolutional'."
            )
        return stack(
            [
                widths[index][pass_index] - support + reads_values * slice_channels,
                *hidden,
                slice_channels,
            ],
            3,
        )

    return PerPass(layout, network)


def _split(layout: Layout, view: View, features: Tensor) -> list[Tensor]:
    """Return Sμ, Sσ and the features of any other contexts."""
    support = _support_width(layout, view.index)
    return list(features.split([support, support, features.shape[1] - 2 * support], dim=1))


class SupportParameters(Parameters):
    """TCM's entropy parameters networks.

        μ = f([Sμ, others]),  σ = g([Sσ, others])

    μ and σ are the means and scales. Sμ and Sσ come from the context `slice_attention`, and
    `others` are the features of any other contexts. f and g are stacks of 3×3 convolutions.

    Shapes:
        The inputs are (B, any, H, W). μ and σ are (B, Cᵢ, H, W) for slice i.

    Args:
        hidden: The channel counts of the hidden layers.
    """

    reads_spreads = False

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)
    ) -> None:
        super().__init__()
        self._layout = layout
        self.means = _networks(layout, widths, hidden, reads_values=False)
        self.scales = _networks(layout, widths, hidden, reads_values=False)

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        # Each network leaves out one of the two supports.
        first, start = f"{index}.{pass_index}.0", -_support_width(self._layout, index)
        return {self.means.get_submodule(first): start, self.scales.get_submodule(first): start}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        for_means, for_scales, others = _split(self._layout, view, features)
        return self.means(view, join(for_means, others)), self.scales(
            view, join(for_scales, others)
        )


class SupportResidual(Residual):
    """TCM's latent residual prediction.

        ŷᵢ ← ŷᵢ + ½ tanh(f([Sμ, others, ŷᵢ]))

    ŷᵢ is the decoded slice. Sμ comes from the context `slice_attention`, and `others` are the
    features of any other contexts. f is a stack of 3×3 convolutions.

    Shapes:
        ŷᵢ and its correction are (B, Cᵢ, H, W). The other inputs are (B, any, H, W).

    Args:
        hidden: The channel counts of the hidden layers.
    """

    reads_spreads = False

    def __init__(
        self, layout: Layout, widths: ContextWidths, *, hidden: Widths = (224, 128)
    ) -> None:
        super().__init__()
        self._layout = layout
        self.networks = _networks(layout, widths, hidden, reads_values=True)

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        first = self.networks.get_submodule(f"{index}.{pass_index}.0")
        return {first: -_support_width(self._layout, index)}

    def forward(self, view: View, features: Tensor, values: Tensor) -> Tensor:
        for_means, _, others = _split(self._layout, view, features)
        return self.networks(view, join(for_means, others, values)).tanh() / 2
