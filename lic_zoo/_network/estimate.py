"""The `Step` for known latents, with the symbols that scalar quantization gives them."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo._network.conditional import MIN_LIKELIHOOD, likelihood, snapped
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.state import Prediction
from lic_zoo._network.wavefronts import join_columns
from lic_zoo._utils.bounds import lower_bound
from lic_zoo._utils.devices import autocast
from lic_zoo.interfaces import Latents, Trellis
from lic_zoo.layers import join, take

Mass = Callable[[Tensor], Tensor]
"""Gives the mass of the unit bin around each offset from the mean."""


class Estimate:
    """Quantizes known latents, with a straight-through gradient, and keeps what the walk found.

    Subclasses change how symbols are chosen and where their likelihood is taken.

    Attributes:
        passes: Each prediction with its symbols, in coding order.
        trellis: The settings of the trellis, if the symbols went through one.
    """

    trellis: Trellis | None = None
    uses_table_grid = True
    """Whether extra parameters move to the nearest values that have tables, as in a file."""

    def __init__(self, model: EntropyModel, latents: Latents) -> None:
        self.model = model
        self.latents = latents
        # One split has one backward step, where a slice for each pass would fill a whole latent.
        parts = latents.y.permute(0, 2, 3, 1).split(model.layout.slices, dim=3)
        self._slices = {
            model.layout.before(index): part.permute(0, 3, 1, 2) for index, part in enumerate(parts)
        }
        self.passes: list[tuple[Prediction, Tensor]] = []

    def stand_in(self) -> Tensor | None:
        """Return what serial contexts read in place of ŷ, or None to go through the wavefronts."""
        return None

    def offsets(self, prediction: Prediction) -> Tensor:
        """Return the latent's offsets from the means of a pass."""
        if prediction.latent == "z":
            return self.latents.z - prediction.mean
        values = self._slices[prediction.channels.start]
        if prediction.front is not None:
            values = take(values, prediction.front.positions)
        return values - prediction.mean

    def __call__(self, prediction: Prediction) -> Tensor:
        coded = prediction.mask
        if prediction.keep is not None and self.model.recipe.skipping == "lossy":
            coded = coded * (prediction.keep > 0)
        symbols = self.choose(self.offsets(prediction), prediction, coded)
        self.passes.append((prediction.without_activations(), symbols))
        return symbols

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        """Return the symbols of a pass, which are 0 wherever `coded` is."""
        symbols = self._quantize(offsets.detach(), prediction)
        if offsets.requires_grad:
            symbols = symbols + (offsets - offsets.detach())
        return symbols * coded

    @torch.no_grad()
    def _quantize(self, offsets: Tensor, prediction: Prediction) -> Tensor:
        if prediction.view is None or self.latents.nearest:
            return offsets.round()
        scale, extra = prediction.scale, prediction.extra
        mass = None if scale is None else self._conditional(scale, extra)
        return self.model.quantizer.quantize(prediction.view, offsets, mass)

    def rated(self, latent: str, mass: Mass) -> Tensor:
        """Return the likelihood of each element of a latent."""
        return mass(self.symbols(latent))

    def gather(self, latent: str, part: Callable[[Prediction, Tensor], Tensor | None]) -> Tensor:
        """Assemble a whole latent from `part(prediction, symbols)`, masked to each pass."""
        found = [(p, part(p, symbols)) for p, symbols in self.passes if p.latent == latent]
        return assemble([(p, values * p.mask) for p, values in found if values is not None])

    def likelihoods(self) -> dict[str, Tensor]:
        """Return the probability of each element. A skipped one costs nothing."""
        latents = ("y", "z") if self.model.hyperprior else ("y",)
        with autocast(self.latents.y.device, enabled=False):
            result = {latent: self.rated(latent, self._mass(latent)) for latent in latents}
        if (skipped := self.skipped()) is not None:
            result["y"] = torch.where(skipped, 1.0, result["y"])
        return result

    def _mass(self, latent: str) -> Mass:
        if latent in self.model.priors:
            prior = self.model.prior(latent)
            return lambda offsets: lower_bound(prior.likelihood(offsets), MIN_LIKELIHOOD)
        count = len(self.model.distribution.extra)
        return self._conditional(self.scales(), [self._extra(number) for number in range(count)])

    def _conditional(self, scale: Tensor, extra: Sequence[Tensor]) -> Mass:
        distribution = self.model.distribution
        if self.uses_table_grid:  # A grid can be coarse, unlike the scales.
            extra = [snapped(*pair) for pair in zip(extra, distribution.extra, strict=True)]
        return partial(likelihood, distribution, scale=scale, extra=extra)

    def _extra(self, number: int) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.extra[number])

    def symbols(self, latent: str = "y") -> Tensor:
        return assemble([(p, symbols) for p, symbols in self.passes if p.latent == latent])

    def means(self) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.mean)

    def scales(self) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.scale)

    def keep(self) -> Tensor | None:
        """Return the skip component's scores, if it ran."""
        if self.passes[-1][0].keep is None:
            return None
        return self.gather("y", lambda prediction, _: prediction.keep)

    def skipped(self) -> Tensor | None:
        """Return which elements a file leaves out, if the skip component ran."""
        keep = self.keep()
        return None if keep is None else (keep <= 0) & (self.symbols() == 0)

    def skip_loss(self) -> Tensor:
        """Return MLICv2's cross-entropy: the target is 1[k ≠ 0] and the weight is |k| + 1."""
        keep = self.keep()
        assert keep is not None
        size = self.gather("y", lambda p, _: self._quantize(self.offsets(p), p)).detach().abs()
        return F.binary_cross_entropy_with_logits(keep, (size > 0).to(keep.dtype), size + 1)


def assemble(parts: list[tuple[Prediction, Tensor]]) -> Tensor:
    """Add up each slice's passes, and join the slices."""
    slices: dict[int, Tensor] = {}
    columns = []
    for prediction, values in parts:
        if prediction.front is not None:
            columns.append(values)
            if not prediction.front.is_last:
                continue
            values, columns = join_columns(columns, prediction.front), []
        start = prediction.channels.start
        slices[start] = slices[start] + values if start in slices else values
    return join(*slices.values())
