"""Choosing the elements that need no coding."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import MIN_SCALE, Layout, Skip, View
from lic_zoo.layers import PerPass, conv, join, zeroed
from lic_zoo.options import Positive, Width

__all__ = ["GuidedSkip", "ThresholdSkip"]

_LOG_ODDS = 3  # Turns ln(σ / threshold) into about the log-odds of a symbol other than 0.
_RESCUE_OFFSET = 4  # An untrained rescue then adds 0.02, which is next to nothing.


class ThresholdSkip(Skip):
    """Skips every element whose scale is below a threshold.

        score = ln(σ / threshold)

    Shapes:
        (B, Cᵢ, H, W) to the same.

    Args:
        threshold: The lowest scale that is coded.
    """

    reads_neighbours = False

    def __init__(self, layout: Layout, *, threshold: Positive = 0.15) -> None:
        super().__init__()
        self._threshold = threshold

    def forward(self, view: View, scale: Tensor) -> Tensor:
        return (scale.clamp_min(MIN_SCALE) / self._threshold).log()


class GuidedSkip(ThresholdSkip):
    """MLICv2's predictor: the threshold rule plus a learned correction.

        g = 3 ln(σ / threshold),  c = f([tanh g, hyper, ln(1 + |symbols so far|)])
        score = g + softplus(c − 4) to rescue, or else g + c

    The guess g enters as a smooth step, because a hard one would turn a small drift into a large
    one. Until it has been trained, it is the threshold rule.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        (B, Cᵢ, H, W), the hyperprior's features and the symbols so far, to (B, Cᵢ, H, W).

    Args:
        threshold: The scale at which the first guess changes.
        channels: The width of the hidden layers.
        correction: `rescue` can only keep elements that the rule would skip. `free` can also skip
            more, and its loss then skips whatever is under a third likely to be other than 0,
            which costs far more than the bits that it saves.
    """

    reads_neighbours = True

    def __init__(
        self,
        layout: Layout,
        *,
        threshold: Positive = 0.15,
        channels: Width = 32,
        correction: Literal["free", "rescue"] = "rescue",
    ) -> None:
        super().__init__(layout, threshold=threshold)
        self._rescue = correction == "rescue"

        def network(index: int, pass_index: int) -> nn.Module:
            width = layout.slices[index]
            symbols = layout.before(index + 1 if pass_index else index)
            inputs = width + layout.hyper_channels + symbols
            hidden = conv(inputs, channels), nn.GELU(), conv(channels, channels, 3), nn.GELU()
            return nn.Sequential(*hidden, zeroed(conv(channels, width, 3)))

        self.networks = PerPass(layout, network)

    def forward(self, view: View, scale: Tensor) -> Tensor:
        guess = _LOG_ODDS * super().forward(view, scale)
        symbols = (*view.symbols, view.anchor_symbols) if view.pass_index else view.symbols
        magnitudes = (part.abs().log1p() for part in symbols)
        correction = self.networks(view, join(guess.tanh() * view.mask, view.hyper, *magnitudes))
        return guess + (F.softplus(correction - _RESCUE_OFFSET) if self._rescue else correction)
