"""How offsets from the mean become symbols."""

import math
from collections.abc import Callable
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from lic_zoo.interfaces import Layout, Quantizer, Trellis, View
from lic_zoo.options import Share

__all__ = ["RoundingQuantizer", "TrellisQuantizer"]

RateWeight = Annotated[float, Field(ge=0, le=0.5)]
Relaxation = Literal["mixed", "noise", "straight_through", "soft"]
Sharpness = Annotated[float, Field(ge=0.01, le=100)]


class RoundingQuantizer(Quantizer):
    """Rounds each offset x from the mean to the nearest symbol, or one step towards 0 if that pays.

        k = argmin (x − k)² + rate_weight · bits(k)

    Training replaces rounding by a relaxation. With u as uniform noise in ±½, and s as soft
    rounding, the rate and the rest of the network get these values:

        mixed:             x + u,     round(x) with a straight-through gradient
        noise:             x + u,     x + u
        straight_through:  round(x) with a straight-through gradient, for both
        soft:              s(x) + u,  s(s(x) + u)

        s(x) = ⌊x⌋ + ½ + tanh(α (x − ⌊x⌋ − ½)) / (2 tanh(α / 2))

    Soft rounding is from "Universally Quantized Neural Compression", by Eirikur Agustsson and Lucas
    Theis: <https://arxiv.org/abs/2006.09952>.

    Shapes:
        (B, Cᵢ, H, W) to the same.

    Args:
        rate_weight: The squared error that one bit is worth. With 0 the nearest symbol is taken.
        relaxation: What stands in for rounding in training. The papers' models use `mixed`.
        sharpness: α. Near 0, soft rounding does nothing, and above 12 it is close to rounding.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        rate_weight: RateWeight = 0.0,
        relaxation: Relaxation = "mixed",
        sharpness: Sharpness = 4.0,
    ) -> None:
        super().__init__(layout)
        self._rate_weight = rate_weight
        self._relaxation = relaxation
        self._sharpness = sharpness

    def quantize(
        self, view: View, offsets: Tensor, likelihood: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        if not self._rate_weight or likelihood is None:
            return offsets.round()
        distance = offsets.abs()
        nearest = distance.round()
        lower = (nearest - 1).clamp_min(0)
        ratio = likelihood(lower.copysign(offsets)) / likelihood(nearest.copysign(offsets))
        harm = 2 * (distance - nearest) + 1  # The squared error that one step down adds.
        step_down = (self._rate_weight * ratio.log2() - harm).sign().clamp_min(0)
        return (nearest - step_down).clamp_min(0).copysign(offsets)

    def _soft(self, x: Tensor) -> Tensor:
        middle = x.detach().floor() + 0.5
        steep = (self._sharpness * (x - middle)).tanh()
        return middle + steep / (2 * math.tanh(self._sharpness / 2))

    def relax(self, offsets: Tensor) -> Tensor:
        if self._relaxation in ("mixed", "straight_through"):
            return super().relax(offsets)
        noisy = self.relax_for_rate(offsets, torch.rand_like(offsets) - 0.5)
        return self._soft(noisy) if self._relaxation == "soft" else noisy

    def relax_for_rate(self, offsets: Tensor, noise: Tensor) -> Tensor:
        if self._relaxation == "straight_through":
            return super().relax(offsets)
        return (self._soft(offsets) if self._relaxation == "soft" else offsets) + noise


class TrellisQuantizer(RoundingQuantizer):
    """Trellis-coded quantization with 8 states. It needs no training.

        Q0 = {0, ±2Δ, ±4Δ, …},  Q1 = {0, ±Δ, ±3Δ, …}

    Each element uses one of these two quantizers, depending on the parities of the indexes before
    it. For each pass, a Viterbi search finds the indexes that minimise the squared error plus
    `rate_weight` times the bits. Elements with narrow distributions gain nothing from the trellis,
    and are rounded. Training and its validation use rounding for all elements.

    From "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources", by Michael Marcellin
    and Thomas Fischer: <https://doi.org/10.1109/26.46532>.

    Shapes:
        (B, Cᵢ, H, W) to the same.

    Args:
        step: Δ, where rounding has a step of 1. It has at most two decimals.
        zero_probability: An element is rounded if its probability of rounding to 0 is higher than
            this. It has at most two decimals.
        inner_offset: Moves the points ±Δ this far from 0, with at most two decimals. A synthesis
            that was trained on rounded values shrinks small ones, and this makes up for that.
        rate_weight: The squared error that one bit is worth.
        relaxation: As for `rounding`.
        sharpness: As for `rounding`.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        step: Annotated[float, Field(ge=0.25, le=1)] = 0.63,
        zero_probability: Share = 0.8,
        inner_offset: Annotated[float, Field(ge=0, le=0.12)] = 0.07,
        rate_weight: RateWeight = 0.05,
        relaxation: Relaxation = "mixed",
        sharpness: Sharpness = 4.0,
    ) -> None:
        super().__init__(
            layout, rate_weight=rate_weight, relaxation=relaxation, sharpness=sharpness
        )
        self.trellis = Trellis(step, zero_probability, inner_offset, rate_weight)
