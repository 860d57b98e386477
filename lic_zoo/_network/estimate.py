"""Walking over known latents: for training, estimating, refining and encoding."""

import enum
from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo._network.conditional import likelihood, snapped
from lic_zoo._network.walk import EntropyModel, Prediction
from lic_zoo._utils.devices import autocast
from lic_zoo.interfaces import Latents
from lic_zoo.layers import join


class RoundingMode(enum.Enum):
    """How offsets from the mean become symbols."""

    NOISE = enum.auto()
    """The papers' training. The rate is taken at the offset plus uniform noise, and everything
    else gets the nearest symbol with a straight-through gradient."""

    STRAIGHT = enum.auto()
    """The encoder's symbols, with a straight-through gradient."""

    SYMBOLS = enum.auto()
    """The same for training, where z still takes its rate at the offset plus noise."""


Rounding = RoundingMode | Callable[[Tensor], Tensor]
"""A mode, or a function from offsets to symbols, which need not be whole."""


def _between(mass: Callable[[Tensor], Tensor], symbols: Tensor) -> Tensor:
    """Charge a fractional symbol the expected bits of choosing between the two whole ones.

    The bin around 0.4 holds nearly as much of a narrow distribution as that around 0, so its own
    mass would make values that no file can hold look free.
    """
    floor = symbols.detach().floor()
    return torch.lerp(mass(floor).log(), mass(floor + 1).log(), symbols - floor).exp()


def _under_noise(mass: Callable[[Tensor], Tensor], offsets: Tensor, draws: int) -> Tensor:
    """Return the likelihood that gives the mean bits over several draws of uniform noise.

    Each draw has its own part of the interval, and they come in mirrored pairs. Their errors
    then mostly cancel, which those of independent draws would not.
    """
    uniform = torch.rand_like(offsets)
    if draws == 1:
        return mass(offsets + uniform - 0.5)
    places = [(part + (1 - uniform if part % 2 else uniform)) / draws for part in range(draws)]
    return torch.stack([mass(offsets + place - 0.5).log() for place in places]).mean(0).exp()


class Estimate:
    """The `Step` that rounds known latents. Afterwards it holds what the walk found."""

    def __init__(self, model: EntropyModel, latents: Latents, rounding: Rounding) -> None:
        self._model = model
        self._latents = latents
        self._rounding = rounding
        self._rated: list[Tensor] = []
        # One split has one backward step, where a slice for each pass would fill a whole latent.
        parts = latents.y.permute(0, 2, 3, 1).split(model.layout.slices, dim=3)
        self._slices = {
            model.layout.before(index): part.permute(0, 3, 1, 2) for index, part in enumerate(parts)
        }
        self.passes: list[tuple[Prediction, Tensor]] = []
        """Each prediction with its symbols, in coding order."""

    def _offsets(self, prediction: Prediction) -> Tensor:
        if prediction.latent == "z":
            return self._latents.z - prediction.mean
        return self._slices[prediction.channels.start] - prediction.mean

    def __call__(self, prediction: Prediction) -> Tensor:
        offsets = self._offsets(prediction)
        coded = prediction.mask
        if prediction.keep is not None and self._model.recipe.skipping == "lossy":
            coded = coded * (prediction.keep > 0)
        if callable(self._rounding):
            rated = symbols = self._rounding(offsets) * coded
        else:
            symbols = self._round(offsets.detach(), prediction) * coded
            if offsets.requires_grad:
                symbols = symbols + (offsets - offsets.detach()) * coded
            rated = offsets * coded if self._rounding is RoundingMode.NOISE else symbols
        self.passes.append((prediction, symbols))
        self._rated.append(rated)
        return symbols

    @torch.no_grad()
    def _round(self, offsets: Tensor, prediction: Prediction) -> Tensor:
        """Round to the nearest symbol, or one nearer to 0 where the bits are worth the error."""
        weight = self._model.recipe.rate_weight
        plain = self._latents.nearest or self._rounding is RoundingMode.NOISE
        if not weight or prediction.scale is None or plain:
            return offsets.round()
        distance = offsets.abs()
        nearest = distance.round()
        lower = (nearest - 1).clamp_min(0)
        mass = self._conditional(prediction.scale, prediction.extra)
        saving = (mass(lower.copysign(offsets)) / mass(nearest.copysign(offsets))).log2()
        harm = 2 * (distance - nearest) + 1  # The squared error that one step down adds.
        return torch.where(harm < weight * saving, lower, nearest).copysign(offsets)

    def gather(self, latent: str, part: Callable[[Prediction, Tensor], Tensor | None]) -> Tensor:
        """Assemble a whole latent from `part(prediction, symbols)`, masked to each pass."""
        found = [(p, part(p, symbols)) for p, symbols in self.passes if p.latent == latent]
        return _assemble([(p, values * p.mask) for p, values in found if values is not None])

    def likelihoods(self, noise_draws: int = 1) -> dict[str, Tensor]:
        """Return the probability of each element. A skipped one costs nothing."""
        with autocast(self._latents.y.device, enabled=False):
            result = {"y": self._likelihood("y", noise_draws)}
            if self._model.hyperprior:
                result["z"] = self._likelihood("z", noise_draws)
        if (skipped := self.skipped()) is not None:
            result["y"] = torch.where(skipped, 1.0, result["y"])
        return result

    def _likelihood(self, latent: str, noise_draws: int) -> Tensor:
        pairs = zip(self.passes, self._rated, strict=True)
        rated = _assemble([(p, values) for (p, _), values in pairs if p.latent == latent])
        mass: Callable[[Tensor], Tensor]
        if latent in self._model.priors:
            mass = self._model.prior(latent).likelihood
        else:
            count = len(self._model.distribution.extra)
            mass = self._conditional(
                self.scales(), [self._extra(number) for number in range(count)]
            )
        # Only noise tells the hyperprior what a smaller z would save.
        noisy = (
            (RoundingMode.NOISE, RoundingMode.SYMBOLS) if latent == "z" else (RoundingMode.NOISE,)
        )
        if self._rounding in noisy:
            return _under_noise(mass, rated, noise_draws)
        return _between(mass, rated) if callable(self._rounding) else mass(rated)

    def _conditional(self, scale: Tensor, extra: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        distribution = self._model.distribution
        if self._rounding is RoundingMode.STRAIGHT:  # A grid can be coarse, unlike the scales.
            extra = [snapped(*pair) for pair in zip(extra, distribution.extra, strict=True)]
        return partial(likelihood, distribution, scale=scale, extra=extra)

    def _extra(self, number: int) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.extra[number])

    def symbols(self) -> Tensor:
        return self.gather("y", lambda _, symbols: symbols)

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
        size = self.gather("y", lambda p, _: self._round(self._offsets(p), p)).detach().abs()
        return F.binary_cross_entropy_with_logits(keep, (size > 0).to(keep.dtype), size + 1)


def _assemble(parts: list[tuple[Prediction, Tensor]]) -> Tensor:
    """Add up each slice's passes, and join the slices."""
    slices: dict[int, Tensor] = {}
    for prediction, values in parts:
        start = prediction.channels.start
        slices[start] = slices[start] + values if start in slices else values
    return join(*slices.values())
