"""The rate-distortion objective that latent refiners minimise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lic_zoo._network.estimate import Estimate
from lic_zoo._network.metrics import bits
from lic_zoo._network.network import Network, Quantized
from lic_zoo._network.relaxed import FractionalEstimate
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.progress import Progress
from lic_zoo._utils.tiles import Box
from lic_zoo.interfaces import LatentRefiner, Latents, Metric

_MARGIN = 2
"""The distortion includes this many latent positions around a tile, which prevents seams."""


class TileSearch:
    """Implements `Search` for one tile of the latent. The latent outside the tile is held fixed."""

    def __init__(
        self,
        network: Network,
        metric: Metric,
        window: Callable[[Box], Tensor],
        y: Tensor,
        box: Box,
        rate: Tensor,
        progress: Progress,
    ) -> None:
        self._network = network
        self._metric = metric
        self._rate = rate
        self._progress = progress
        self._lmbda = network.rates.lmbda(rate)
        # The synthesis needs a window aligned to its own multiple, which the tile may not be.
        unit = network.geometry.transform_multiple
        size = y.shape[2], y.shape[3]
        top, bottom, left, right = box.grown(_MARGIN, size)
        outer = Box(
            top // unit * unit, round_up(bottom, unit), left // unit * unit, round_up(right, unit)
        )
        self._around = outer.of(y)
        self._box = box.within(outer)
        self._x = window(outer)

    def loss(
        self,
        latents: Latents,
        rounding: Callable[[Tensor], Tensor] | None = None,
        indecision: float = 0.0,
    ) -> Tensor:
        if rounding is None:
            return self._cost(self._network.quantize(latents, self._rate, Estimate), indecision)
        relaxed = partial(FractionalEstimate, rounding=rounding)
        return self._cost(self._network.quantize(latents, self._rate, relaxed, False), indecision)

    def _cost(self, quantized: Quantized, indecision: float = 0.0) -> Tensor:
        network = self._network
        height, width = self._x.shape[2:]
        tile, estimate = quantized
        y_hat = self._around.clone()
        self._box.of(y_hat).copy_(tile)
        x_hat = network.synthesize(y_hat, self._rate)[..., :height, :width].clamp(0, 1)
        error = self._metric(x_hat, self._x)
        spent = bits(estimate.likelihoods())
        if indecision:
            part = estimate.symbols().frac().abs()
            spent = spent + indecision * (part * (1 - part)).sum()
        return (spent / (height * width) + self._lmbda * error).sum()

    @torch.no_grad()
    def predict(self, latents: Latents) -> tuple[Tensor, Tensor]:
        estimate = self._network.quantize(latents, self._rate, Estimate).estimate
        return estimate.means(), estimate.symbols()

    def report(self, done: int, total: int) -> None:
        self._progress("Refining", done, total)

    def improve(self, latents: Latents, refiners: Sequence[LatentRefiner]) -> Latents:
        """Run the refiners in turn, and keep each result that scores better.

        Refiners optimise for scalar quantization. If the model has a trellis, the best of three is
        returned: the refined latents with rounding, the refined latents on the trellis, and the
        original latents on the trellis.
        """
        if not self._x.numel():
            return latents
        original, best = latents, self.loss(latents)
        for refiner in refiners:
            with torch.enable_grad():
                found = refiner.refine(
                    self, Latents(latents.y.clone(), latents.z.clone(), latents.nearest)
                )
            found = Latents(found.y.detach(), found.z.detach(), found.nearest)
            if (score := self.loss(found)) < best:
                latents, best = found, score
        if self._network.entropy_model.quantizer.trellis is None or latents is original:
            return latents
        choices = original, replace(latents, nearest=False), replace(latents, nearest=True)
        return min(choices, key=lambda c: float(self._cost(self._network.quantize(c, self._rate))))
