"""Latent residual prediction."""

from typing import Literal

from torch import Tensor, nn

from lic_zoo.interfaces import ContextWidths, Layout, Residual, View
from lic_zoo.layers import PerPass, join, stack
from lic_zoo.options import Widths

__all__ = ["ConvolutionalResidual"]


class ConvolutionalResidual(Residual):
    """Latent residual prediction (LRP): predicts the rounding error of the values just decoded.

        ŷᵢ ← ŷᵢ + ½ tanh(f([hyper, ŷ₀ … ŷᵢ₋₁, features, ŷᵢ]))

    ŷᵢ is the decoded part of the current slice, and ŷ₀ … ŷᵢ₋₁ are the earlier slices. `hyper` are
    the hyperprior's features, and `features` are the context features, which are optional. f is a
    stack of 3×3 convolutions, with separate weights for each pass. Rounding moves a value by at
    most ½, hence the bound. The decoder already has every input, so the correction costs no bits.

    From "Channel-wise Autoregressive Entropy Models for Learned Image Compression", by David Minnen
    and Saurabh Singh: <https://arxiv.org/abs/2007.08739>.

    Shapes:
        ŷᵢ and its correction are (B, Cᵢ, H, W). The other inputs are (B, any, H, W).

    Args:
        hidden: The channel counts of the hidden layers. With `null`, f has four layers whose
            channel counts decrease evenly, as in the 2023 version of MLIC++.
        hyper: Which of the hyperprior's feature channels f reads. MLIC reads only the
            `second_half`.
        contexts: If true, f also reads the context features, as in DCAE.
    """

    def __init__(
        self,
        layout: Layout,
        widths: ContextWidths,
        *,
        hidden: Widths | None = (224, 128),
        hyper: Literal["all", "second_half"] = "all",
        contexts: bool = False,
    ) -> None:
        super().__init__()
        self._first_hyper = 0 if hyper == "all" else layout.hyper_channels // 2
        self._layout = layout
        self._contexts = contexts
        self.reads_neighbours = contexts

        def network(index: int, pass_index: int) -> nn.Module:
            outputs = layout.slices[index]
            inputs = layout.hyper_channels - self._first_hyper + layout.before(index) + outputs
            if contexts:
                inputs += widths[index][pass_index]
            even = [inputs - (inputs - outputs) * step // 4 for step in (1, 2, 3)]
            return stack([inputs, *(even if hidden is None else hidden), outputs], 3)

        self.networks = PerPass(layout, network)

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        start = self._layout.hyper_channels - self._first_hyper + self._layout.before(index)
        first = self.networks.get_submodule(f"{index}.{pass_index}.0")
        return {first: start} if self._contexts else {}

    def forward(self, view: View, features: Tensor, values: Tensor) -> Tensor:
        known = [view.hyper[:, self._first_hyper :], *view.slices]
        if self._contexts:
            known.append(features)
        return self.networks(view, join(*known, values)).tanh() / 2
