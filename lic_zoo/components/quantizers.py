"""Quantizers, which convert the latent's offsets from the predicted means to symbols."""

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
    """Scalar quantization by rounding, optionally with rate-distortion optimisation (RDOQ).

        k = argmin (t − k)² + rate_weight · bits(k)

    t is an element's offset from its predicted mean, and k is its symbol. The candidates for k are
    the nearest integer and the next integer towards 0.

    Training replaces rounding with one of these relaxations. u is uniform noise from −½ to ½, and
    STE is rounding with a straight-through gradient.

        relaxation         for the rate   for the synthesis and the contexts
        mixed              t + u          STE(t)
        noise              t + u          t + u
        straight_through   STE(t)         STE(t)
        soft               s(t) + u       s(s(t) + u)

    s is soft rounding, whose sharpness is α:

        s(t) = ⌊t⌋ + ½ + tanh(α (t − ⌊t⌋ − ½)) / (2 tanh(α / 2))

    Soft rounding is from "Universally Quantized Neural Compression", by Eirikur Agustsson and Lucas
    Theis: <https://arxiv.org/abs/2006.09952>.

    Shapes:
        The offsets and the symbols are both (B, Cᵢ, H, W) for slice i.

    Args:
        rate_weight: The increase in squared error that the encoder accepts to save one bit. With 0,
            it always rounds to the nearest integer.
        relaxation: The replacement for rounding during training. The published models use `mixed`.
        sharpness: α. Soft rounding is nearly the identity for α near 0, and close to hard rounding
            for α above 12.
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
        if type(self) in (RoundingQuantizer, TrellisQuantizer):  # A subclass may relax otherwise.
            self.straight_through = relaxation in ("mixed", "straight_through")

    def quantize(
        self, view: View, offsets: Tensor, likelihood: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        if not self._rate_weight or likelihood is None:
            return offsets.round()
        distance = offsets.abs()
        nearest = distance.round()
        lower = (nearest - 1).clamp_min(0)
        ratio = likelihood(lower.copysign(offsets)) / likelihood(nearest.copysign(offsets))
        added_error = 2 * (distance - nearest) + 1  # From moving one step towards 0.
        step_down = (self._rate_weight * ratio.log2() - added_error).sign().clamp_min(0)
        return (nearest - step_down).clamp_min(0).copysign(offsets)

    def _soft_round(self, x: Tensor) -> Tensor:
        middle = x.detach().floor() + 0.5
        steep = (self._sharpness * (x - middle)).tanh()
        return middle + steep / (2 * math.tanh(self._sharpness / 2))

    def relax(self, offsets: Tensor) -> Tensor:
        if self._relaxation in ("mixed", "straight_through"):
            return super().relax(offsets)
        noisy = self.relax_for_rate(offsets, torch.rand_like(offsets) - 0.5)
        return self._soft_round(noisy) if self._relaxation == "soft" else noisy

    def relax_for_rate(self, offsets: Tensor, noise: Tensor) -> Tensor:
        if self._relaxation == "straight_through":
            return super().relax(offsets)
        return (self._soft_round(offsets) if self._relaxation == "soft" else offsets) + noise


class TrellisQuantizer(RoundingQuantizer):
    """Trellis-coded quantization with 8 states. It works on a trained model without retraining.

        Q0 = {0, ±2Δ, ±4Δ, …},  Q1 = {0, ±Δ, ±3Δ, …}

    Q0 and Q1 are the reconstruction points of two scalar quantizers, and Δ is the step. The
    parities of the preceding quantization indexes determine which quantizer an element uses. For
    each pass, a Viterbi search finds the indexes that minimize the squared error plus `rate_weight`
    times the bits. Elements with narrow distributions gain nothing from the trellis, so they are
    rounded. Training, and validation during training, round all elements.

    From "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources", by Michael Marcellin
    and Thomas Fischer: <https://doi.org/10.1109/26.46532>.

    Shapes:
        The offsets and the symbols are both (B, Cᵢ, H, W) for slice i.

    Args:
        step: Δ, with at most two decimals. Ordinary rounding has a step of 1.
        zero_probability: An element bypasses the trellis if its probability of rounding to 0 is
            higher than this value, which has at most two decimals.
        inner_offset: Moves the points ±Δ away from 0 by this fraction of an ordinary rounding step,
            with at most two decimals. This compensates for a synthesis transform that was trained
            on rounded values and therefore shrinks small ones.
        rate_weight: The increase in squared error that the encoder accepts to save one bit.
        relaxation: The replacement for rounding during training, as described under `rounding`.
        sharpness: The sharpness of the `soft` relaxation, as described under `rounding`.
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
