"""Skip components, which choose the elements of y that are left out of the bitstream."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces import MIN_SCALE, Layout, Skip, View
from lic_zoo.layers import PerPass, conv, join, zeroed
from lic_zoo.options import Positive, Width

__all__ = ["GuidedSkip", "ThresholdSkip"]

_LOG_ODDS = 3  # Scales ln(σ / threshold) to roughly the log-odds of a non-zero symbol.
_RESCUE_OFFSET = 4  # Before training, softplus(0 − 4) adds only 0.02 to the score.


class ThresholdSkip(Skip):
    """Skips every element whose predicted scale is below a threshold.

        score = ln(σ / threshold)

    σ is the predicted scale. An element is coded if its score is above 0.

    Shapes:
        σ and the score are both (B, Cᵢ, H, W) for slice i.

    Args:
        threshold: Elements with a scale above this value are coded.
    """

    reads_neighbours = False

    def __init__(self, layout: Layout, *, threshold: Positive = 0.15) -> None:
        super().__init__()
        self._threshold = threshold

    def forward(self, view: View, scale: Tensor) -> Tensor:
        return (scale.clamp_min(MIN_SCALE) / self._threshold).log()


class GuidedSkip(ThresholdSkip):
    """MLICv2's skip predictor: the `threshold` rule plus a learned correction.

        g = 3 ln(σ / threshold),  c = f([tanh(g), hyper, ln(1 + |k|)])
        score = g + softplus(c − 4)    if correction is rescue
        score = g + c                  if correction is free

    An element is coded if its score is above 0. σ is the predicted scale, `hyper` are the
    hyperprior's features, k are all the symbols decoded so far, and f is three convolutions. Before
    f is trained, the result is the `threshold` rule.

    f reads tanh(g) instead of a binary decision. With a binary input, a tiny floating-point
    difference between the encoder and the decoder could change the scores by a large amount.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        σ and the score are both (B, Cᵢ, H, W) for slice i.

    Args:
        threshold: The scale above which the rule alone would code an element.
        channels: The channel count of the hidden layers.
        correction: With `rescue`, f can only restore elements that the rule would skip. With
            `free`, it can also skip more. Its loss then teaches it to skip every element whose
            probability of being non-zero is below 1/3, and the added distortion far outweighs the
            bits that this saves.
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
