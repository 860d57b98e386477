"""Differentiable relaxations of quantization: the `Step`s for training and latent refinement."""

from collections.abc import Callable

import torch
from torch import Tensor

from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate, LikelihoodFunction, assemble
from lic_zoo._network.state import Prediction
from lic_zoo.interfaces import Latents


class TrainingEstimate(Estimate):
    """The usual `Step` for training, which uses the quantizer's `relax` and `relax_for_rate`.

    The rate is averaged over `noise_draws` samples of uniform noise.
    """

    snaps_extra_to_grid = False

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        super().__init__(model, latents)
        self._draws = noise_draws
        self._unrounded: list[tuple[Prediction, Tensor]] = []

    def relaxed_y(self) -> Tensor:
        """Relax y itself. The exact ŷ would need the means, which are not predicted yet."""
        return self.model.quantizer.relax(self.latents.y)

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        self._unrounded.append((prediction, offsets * coded))
        return self.model.quantizer.relax(offsets) * coded

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        offsets = assemble([(p, values) for p, values in self._unrounded if p.latent == latent])
        return _noisy_likelihood(self.model, latent, likelihood_of, offsets, self._draws)


class SymbolsEstimate(Estimate):
    """A `Step` for training on the rounded symbols, so the rate of y is evaluated without noise.

    Noise is still added to the rounded z for its rate. The prior of z is learned, and without noise
    it would concentrate on the integers, where its gradient no longer shows what a smaller z would
    save.
    """

    snaps_extra_to_grid = False

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        super().__init__(model, latents)
        self._draws = noise_draws

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        if latent == "z":
            symbols = self.symbols("z")
            return _noisy_likelihood(self.model, latent, likelihood_of, symbols, self._draws)
        return super().latent_likelihood(latent, likelihood_of)


class FractionalEstimate(Estimate):
    """A `Step` for latent refinement, with a `rounding` function that may return fractions."""

    snaps_extra_to_grid = False

    def __init__(
        self, model: EntropyModel, latents: Latents, rounding: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(model, latents)
        self._rounding = rounding

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        return self._rounding(offsets) * coded

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        """For a symbol n + f (0 ≤ f < 1), the cost is (1 − f) · bits(n) + f · bits(n + 1).

        Evaluating the likelihood at n + f itself would underestimate the rate. Under a narrow
        distribution, the interval 0.4 ± ½ is almost as probable as 0 ± ½, so the value 0.4 would
        seem to cost nothing, although no bitstream can represent it.
        """
        symbols = self.symbols(latent)
        floor = symbols.detach().floor()
        return torch.lerp(
            likelihood_of(floor).log(), likelihood_of(floor + 1).log(), symbols - floor
        ).exp()


def _noisy_likelihood(
    model: EntropyModel, latent: str, likelihood_of: LikelihoodFunction, offsets: Tensor, draws: int
) -> Tensor:
    """Return the geometric mean of the likelihood over `draws` samples of uniform noise.

    The geometric mean corresponds to the average number of bits. The samples are stratified and
    antithetic: each lies in its own part of the interval from −½ to ½, and every second sample is
    mirrored. This gives a much lower variance than independent samples would.
    """
    uniform = torch.rand_like(offsets)
    samples = [(part + (1 - uniform if part % 2 else uniform)) / draws for part in range(draws)]
    noisy = [model.quantizer.relax_for_rate(offsets, sample - 0.5) for sample in samples]
    if draws == 1:
        return likelihood_of(noisy[0])
    if latent in model.priors:  # A prior has no per-image parameters, so one call takes all draws.
        likelihoods = likelihood_of(torch.cat(noisy)).unflatten(0, (draws, -1))
    else:
        likelihoods = torch.stack([likelihood_of(values) for values in noisy])
    return likelihoods.log().mean(0).exp()
