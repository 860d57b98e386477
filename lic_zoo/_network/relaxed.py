"""The `Step`s that stand in for quantization in training and in latent refinement."""

from collections.abc import Callable

import torch
from torch import Tensor

from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate, Mass, assemble
from lic_zoo._network.state import Prediction
from lic_zoo.interfaces import Latents


class TrainingEstimate(Estimate):
    """Uses the quantizer's relaxation. The rate is the mean over `noise_draws` draws of noise."""

    uses_table_grid = False

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        super().__init__(model, latents)
        self._draws = noise_draws
        self._unrounded: list[tuple[Prediction, Tensor]] = []

    def stand_in(self) -> Tensor:
        """ŷ depends on the means, which are not known yet, so y is relaxed without them."""
        return self.model.quantizer.relax(self.latents.y)

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        self._unrounded.append((prediction, offsets * coded))
        return self.model.quantizer.relax(offsets) * coded

    def rated(self, latent: str, mass: Mass) -> Tensor:
        offsets = assemble([(p, values) for p, values in self._unrounded if p.latent == latent])
        return _under_noise(self.model, latent, mass, offsets, self._draws)


class SymbolsEstimate(Estimate):
    """Trains on the encoder's own symbols. Only the rate of z is still taken under noise.

    Without noise, nothing would tell the hyperprior what a smaller z would save.
    """

    uses_table_grid = False

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        super().__init__(model, latents)
        self._draws = noise_draws

    def rated(self, latent: str, mass: Mass) -> Tensor:
        if latent == "z":
            return _under_noise(self.model, latent, mass, self.symbols("z"), self._draws)
        return super().rated(latent, mass)


class FractionalEstimate(Estimate):
    """Uses a latent refiner's own rounding, whose symbols need not be whole."""

    uses_table_grid = False

    def __init__(
        self, model: EntropyModel, latents: Latents, rounding: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(model, latents)
        self._rounding = rounding

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        return self._rounding(offsets) * coded

    def rated(self, latent: str, mass: Mass) -> Tensor:
        """Charge a fractional symbol the expected bits of choosing between its two neighbours.

        The bin around 0.4 holds nearly as much of a narrow distribution as the bin around 0, so
        its own mass would make values that no file can hold look free.
        """
        symbols = self.symbols(latent)
        floor = symbols.detach().floor()
        return torch.lerp(mass(floor).log(), mass(floor + 1).log(), symbols - floor).exp()


def _under_noise(
    model: EntropyModel, latent: str, mass: Mass, offsets: Tensor, draws: int
) -> Tensor:
    """Return the likelihood that gives the mean bits over several draws of uniform noise.

    Each draw has its own part of the interval, and they come in mirrored pairs. Their errors
    then mostly cancel, which those of independent draws would not.
    """
    uniform = torch.rand_like(offsets)
    places = [(part + (1 - uniform if part % 2 else uniform)) / draws for part in range(draws)]
    noisy = [model.quantizer.relax_for_rate(offsets, place - 0.5) for place in places]
    if draws == 1:
        return mass(noisy[0])
    if latent in model.priors:  # A prior has no per-image parameters, so one call takes all draws.
        masses = mass(torch.cat(noisy)).unflatten(0, (draws, -1))
    else:
        masses = torch.stack([mass(values) for values in noisy])
    return masses.log().mean(0).exp()
