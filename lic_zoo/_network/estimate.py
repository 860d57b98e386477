"""The coding loop's `Step`s for known latents, and the rate and distortion that follow from them.

`Estimate` quantizes the latents and estimates their likelihoods. Its subclasses here replace the
quantization with a differentiable relaxation.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from lic_zoo._bitstream.table import grid_step
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.passes import Prediction
from lic_zoo._network.serial import join_columns
from lic_zoo._utils.devices import autocast
from lic_zoo.interfaces import MIN_SCALE, Grid, Latents, Trellis
from lic_zoo.layers import join, lower_bound, take

_MIN_LIKELIHOOD = 1e-9

LikelihoodFunction = Callable[[Tensor], Tensor]
"""A function from offsets t from the mean to the probability of each interval t ± ½."""


class Estimate:
    """A `Step` that applies scalar quantization to known latents, with a straight-through gradient.

    Pass an instance to `walk`. It records the prediction and the symbols of every pass, so
    afterwards `likelihoods`, `symbols`, `means` and `scales` return those values for the whole
    latent. Subclasses override `choose` to select the symbols in another way, and
    `latent_likelihood` to change the values at which the likelihood is evaluated.

    Attributes:
        noise_draws: The number of samples of uniform noise over which `noisy_likelihood` averages.
        passes: The prediction and the symbols of each pass so far, in coding order.
        trellis: The settings of trellis-coded quantization, or None if it was not used.
    """

    trellis: Trellis | None = None

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        self.model = model
        self.latents = latents
        self.noise_draws = noise_draws
        # Split y once. If each pass indexed y instead, the backward pass would allocate a gradient
        # as large as the whole of y for each of them.
        parts = latents.y.permute(0, 2, 3, 1).split(model.layout.slices, dim=3)
        self._slices = {
            model.layout.before(index): part.permute(0, 3, 1, 2) for index, part in enumerate(parts)
        }
        self.passes: list[tuple[Prediction, Tensor]] = []

    def relaxed_y(self) -> Tensor | None:
        """Return what serial contexts read in place of ŷ, or None to run each wavefront in turn."""
        return None

    def offsets(self, prediction: Prediction) -> Tensor:
        """Return the latent minus the predicted means, for the current slice or wavefront."""
        if prediction.latent == "z":
            return self.latents.z - prediction.mean
        values = self._slices[prediction.channels.start]
        if prediction.wavefront is not None:
            values = take(values, prediction.wavefront.positions)
        return values - prediction.mean

    def __call__(self, prediction: Prediction) -> Tensor:
        coded = prediction.mask
        if prediction.keep is not None and self.model.recipe.skipping == "lossy":
            coded = coded * (prediction.keep > 0)
        symbols = self.choose(self.offsets(prediction), prediction, coded)
        self.passes.append((prediction.without_activations(), symbols))
        return symbols

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        """Return the symbols for the offsets of a pass, with 0 wherever the mask `coded` is 0."""
        symbols = self._quantize(offsets, prediction)
        if offsets.requires_grad:
            symbols = symbols + (offsets - offsets.detach())
        return symbols * coded

    def _quantize(self, offsets: Tensor, prediction: Prediction) -> Tensor:
        if prediction.view is None or self.latents.nearest:
            return offsets.detach().round()
        scale, extra = prediction.scale, prediction.extra
        with torch.no_grad():
            likelihood_of = None if scale is None else self.conditional_likelihood(scale, extra)
            return self.model.quantizer.quantize(prediction.view, offsets.detach(), likelihood_of)

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        """Return the likelihood of each element of the latent `y` or `z`."""
        return likelihood_of(self.symbols(latent))

    def noisy_likelihood(
        self, latent: str, likelihood_of: LikelihoodFunction, offsets: Tensor
    ) -> Tensor:
        """Return the geometric mean of the likelihood over samples of uniform noise.

        The geometric mean corresponds to the average number of bits. The samples are stratified and
        antithetic: each lies in its own part of the interval from −½ to ½, and every second sample
        is mirrored. This gives a much lower variance than independent samples would.
        """
        uniform, draws = torch.rand_like(offsets), self.noise_draws
        samples = [(part + (1 - uniform if part % 2 else uniform)) / draws for part in range(draws)]
        noisy = [self.model.quantizer.relax_for_rate(offsets, sample - 0.5) for sample in samples]
        if draws == 1:
            return likelihood_of(noisy[0])
        if latent in self.model.priors:  # A prior is the same for all images, so one call will do.
            likelihoods = likelihood_of(torch.cat(noisy)).unflatten(0, (draws, -1))
        else:
            likelihoods = torch.stack([likelihood_of(values) for values in noisy])
        return likelihoods.log().mean(0).exp()

    def gather(self, latent: str, part: Callable[[Prediction, Tensor], Tensor | None]) -> Tensor:
        """Assemble a tensor with the shape of a whole latent from values for each pass.

        `part(prediction, symbols)` returns the values for one pass, or None if it has none. Only
        the values inside that pass's mask are used.
        """
        found = [(p, part(p, symbols)) for p, symbols in self.passes if p.latent == latent]
        return assemble([(p, values * p.mask) for p, values in found if values is not None])

    def likelihoods(self) -> dict[str, Tensor]:
        """Return the probability of each element of y and z. Skipped elements get 1, for 0 bits."""
        latents = ("y", "z") if self.model.hyperprior else ("y",)
        with autocast(self.latents.y.device, enabled=False):
            result = {
                latent: self.latent_likelihood(latent, self._likelihood_function(latent))
                for latent in latents
            }
        if (skipped := self.skipped()) is not None:
            result["y"] = torch.where(skipped, 1.0, result["y"])
        return result

    def _likelihood_function(self, latent: str) -> LikelihoodFunction:
        if latent in self.model.priors:
            prior = self.model.prior(latent)
            return lambda offsets: lower_bound(prior.likelihood(offsets), _MIN_LIKELIHOOD)
        extra = [self._extra(number) for number in range(len(self.model.distribution.extra))]
        return self.conditional_likelihood(self.scales(), extra)

    def conditional_likelihood(self, scale: Tensor, extra: Sequence[Tensor]) -> LikelihoodFunction:
        """Return the likelihood under the model's `Distribution` with these parameters.

        The extra parameters are rounded to their grids, as they are when a file is coded. The
        scales' grid is so fine that they need no rounding. The scales and the likelihoods are
        bounded from below, as in CompressAI.
        """
        distribution = self.model.distribution
        extra = [_snap_to_grid(*pair) for pair in zip(extra, distribution.extra, strict=True)]

        def likelihood_of(offsets: Tensor) -> Tensor:
            mass = distribution.likelihood(offsets, lower_bound(scale, MIN_SCALE), extra)
            return lower_bound(mass, _MIN_LIKELIHOOD)

        return likelihood_of

    def _extra(self, number: int) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.extra[number])

    def symbols(self, latent: str = "y") -> Tensor:
        return assemble([(p, symbols) for p, symbols in self.passes if p.latent == latent])

    def means(self) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.mean)

    def scales(self) -> Tensor:
        return self.gather("y", lambda prediction, _: prediction.scale)

    def hyper(self) -> Tensor:
        """Return the hyperprior's features, which have 0 channels if the model has none."""
        views = ((p, p.view) for p, _ in self.passes if p.view is not None)
        return assemble([(p, v.hyper) for p, v in views if (v.index, v.pass_index) == (0, 0)])

    def keep(self) -> Tensor | None:
        """Return the `Skip` component's score for each element of y, or None if it did not run."""
        if self.passes[-1][0].keep is None:
            return None
        return self.gather("y", lambda prediction, _: prediction.keep)

    def skipped(self) -> Tensor | None:
        """Return True for each element that a file omits, or None if no `Skip` component ran."""
        keep = self.keep()
        return None if keep is None else (keep <= 0) & (self.symbols() == 0)

    def skip_loss(self) -> Tensor:
        """Return the `Skip` component's loss, for the symbols that y would have without it."""
        keep, skip = self.keep(), self.model.skip
        assert keep is not None and skip is not None
        return skip.loss(keep, self.gather("y", lambda p, _: self._quantize(self.offsets(p), p)))


def _snap_to_grid(values: Tensor, grid: Grid) -> Tensor:
    """Round to the nearest values of the grid, with a straight-through gradient."""
    place = (values.detach() - grid.low) / grid_step(grid)
    return values + (place.round() - place) * grid_step(grid)


def assemble(parts: list[tuple[Prediction, Tensor]]) -> Tensor:
    """Combine the values of all passes into one tensor with the shape of the latent.

    The values of each pass must be zero outside its mask. The passes over a slice are summed, and
    the slices are concatenated.
    """
    slices: dict[int, Tensor] = {}
    columns = []
    for prediction, values in parts:
        if prediction.wavefront is not None:
            columns.append(values)
            if not prediction.wavefront.is_last:
                continue
            values, columns = join_columns(columns, prediction.wavefront), []
        start = prediction.channels.start
        slices[start] = slices[start] + values if start in slices else values
    return join(*slices.values())


class TrainingEstimate(Estimate):
    """The usual `Step` for training, which uses the quantizer's `relax` and `relax_for_rate`."""

    def __init__(self, model: EntropyModel, latents: Latents, noise_draws: int = 1) -> None:
        super().__init__(model, latents, noise_draws)
        self._unrounded: list[tuple[Prediction, Tensor]] = []

    def relaxed_y(self) -> Tensor:
        """Relax y itself. The exact ŷ would need the means, which are not predicted yet."""
        return self.model.quantizer.relax(self.latents.y)

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        self._unrounded.append((prediction, offsets * coded))
        return self.model.quantizer.relax(offsets) * coded

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        offsets = assemble([(p, values) for p, values in self._unrounded if p.latent == latent])
        return self.noisy_likelihood(latent, likelihood_of, offsets)


class SymbolsEstimate(Estimate):
    """A `Step` for training on the rounded symbols, so the rate of y is evaluated without noise.

    Noise is still added to the rounded z for its rate. The prior of z is learned, and without noise
    it would concentrate on the integers, where its gradient no longer shows what a smaller z would
    save.
    """

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        if latent == "z":
            return self.noisy_likelihood(latent, likelihood_of, self.symbols("z"))
        return super().latent_likelihood(latent, likelihood_of)


def bits(likelihoods: Mapping[str, Tensor]) -> Tensor:
    return -torch.stack([p.log2().sum((1, 2, 3)) for p in likelihoods.values()]).sum(0)


def mse(x_hat: Tensor, x: Tensor) -> Tensor:
    return (x_hat - x).square().mean((1, 2, 3))


def psnr(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the RGB PSNR in dB. Identical images get 100 dB, because JSON cannot hold infinity."""
    return -10 * mse(x_hat, x).clamp_min(1e-10).log10()
