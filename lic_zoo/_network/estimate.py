"""The coding loop's `Step` for known latents: it quantizes them and estimates their likelihoods."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo._network.conditional import MIN_LIKELIHOOD, likelihood, snap_to_grid
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.state import Prediction
from lic_zoo._network.wavefronts import join_columns
from lic_zoo._utils.bounds import lower_bound
from lic_zoo._utils.devices import autocast
from lic_zoo.interfaces import Latents, Trellis
from lic_zoo.layers import join, take

LikelihoodFunction = Callable[[Tensor], Tensor]
"""A function from offsets t from the mean to the probability of each interval t ± ½."""


class Estimate:
    """A `Step` that applies scalar quantization to known latents, with a straight-through gradient.

    Pass an instance to `walk`. It records the prediction and the symbols of every pass, so
    afterwards `likelihoods`, `symbols`, `means` and `scales` return those values for the whole
    latent. Subclasses override `choose` to select the symbols in another way, and
    `latent_likelihood` to change the values at which the likelihood is evaluated.

    Attributes:
        passes: The prediction and the symbols of each pass so far, in coding order.
        trellis: The settings of trellis-coded quantization, or None if it was not used.
        snaps_extra_to_grid: If True, the distribution's extra parameters are rounded to their grids
            before the likelihood is evaluated, as they are when a file is coded.
    """

    trellis: Trellis | None = None
    snaps_extra_to_grid = True

    def __init__(self, model: EntropyModel, latents: Latents) -> None:
        self.model = model
        self.latents = latents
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
        symbols = self._quantize(offsets.detach(), prediction)
        if offsets.requires_grad:
            symbols = symbols + (offsets - offsets.detach())
        return symbols * coded

    @torch.no_grad()
    def _quantize(self, offsets: Tensor, prediction: Prediction) -> Tensor:
        if prediction.view is None or self.latents.nearest:
            return offsets.round()
        scale, extra = prediction.scale, prediction.extra
        likelihood_of = None if scale is None else self._conditional_likelihood(scale, extra)
        return self.model.quantizer.quantize(prediction.view, offsets, likelihood_of)

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        """Return the likelihood of each element of the latent `y` or `z`."""
        return likelihood_of(self.symbols(latent))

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
            return lambda offsets: lower_bound(prior.likelihood(offsets), MIN_LIKELIHOOD)
        count = len(self.model.distribution.extra)
        return self._conditional_likelihood(
            self.scales(), [self._extra(number) for number in range(count)]
        )

    def _conditional_likelihood(self, scale: Tensor, extra: Sequence[Tensor]) -> LikelihoodFunction:
        distribution = self.model.distribution
        if self.snaps_extra_to_grid:  # The scales' grid is so fine that they need no rounding.
            extra = [snap_to_grid(*pair) for pair in zip(extra, distribution.extra, strict=True)]
        return partial(likelihood, distribution, scale=scale, extra=extra)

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
        """Return MLICv2's loss for training the `Skip` component, a binary cross-entropy.

        For an element whose symbol without skipping is k, the target is 1 if k ≠ 0 and 0 otherwise,
        and the weight is |k| + 1.
        """
        keep = self.keep()
        assert keep is not None
        symbols = self.gather("y", lambda p, _: self._quantize(self.offsets(p), p))
        magnitude = symbols.detach().abs()
        return F.binary_cross_entropy_with_logits(
            keep, (magnitude > 0).to(keep.dtype), magnitude + 1
        )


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
