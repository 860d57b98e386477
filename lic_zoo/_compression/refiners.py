"""Chooses the refiners to run, and gives latent and image refiners the loss that they lower."""

import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.payload import Sections
from lic_zoo._bitstream.sections import fit_image_sections
from lic_zoo._network.elements import TrellisEstimate, as_coded
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate, LikelihoodFunction, assemble, bits
from lic_zoo._network.network import Network, Quantization, Quantized
from lic_zoo._network.passes import Prediction
from lic_zoo._recipe.components import Node, component_class, create
from lic_zoo._utils.devices import to_device
from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo._utils.progress import Progress
from lic_zoo._utils.tiles import Box, tiles
from lic_zoo.components.refiners import ADDED_BY
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import (
    ImageRefiner,
    LatentRefiner,
    Latents,
    Metric,
    Refiner,
    TableRefiner,
    Trellis,
)

_MARGIN = 2
"""The distortion includes this many latent positions around a tile, which prevents seams."""

_NOISE_IN_STEPS = 1.3
"""Uniform noise as wide as this many of the trellis's steps has about the trellis's error."""

_REFINED_ZERO_PROBABILITY = 0.5
"""A refiner chooses a symbol better than the trellis does, if 0 is more probable than this."""

_FIRST_SEED = 1 << 30  # Far from the seeds that a refiner is likely to use for its own noise.
_METRIC_TILE = 1024

_TOP_FIDELITY, _QUALITY_PER_DOUBLING = 0.5, 2.5
"""The weight of MSE at quality 100 for a model of another metric, and how fast it falls below."""

_MSE_SHARE = 1 / 8
"""Such a model has more MSE by design, so image refiners get only this share of its λ."""


Choice = tuple[Latents, Quantization]
"""The latents of a tile, and how to quantize them."""


def build_refiner(name: str) -> Refiner:
    """Return a refiner with its default options, as the decoder uses it."""
    return create("refiner", {"type": name})


def _listed(network: Network, kind: type) -> list[Node]:
    nodes = network.resolved.refiners
    return [node for node in nodes if issubclass(component_class("refiner", node), kind)]


def table_refiners(network: Network) -> list[Node]:
    return _listed(network, TableRefiner)


def latent_refiners(network: Network, refine: int | None) -> list[Node]:
    """Return the recipe nodes of the latent refiners to run.

    `refine` sets the option `steps` of every refiner that has this option. If no refiner has it,
    the default refiner is added.
    """
    nodes = _listed(network, LatentRefiner)
    if refine is None:
        return nodes
    if not isinstance(refine, numbers.Integral) or isinstance(refine, bool) or refine < 0:
        raise UsageError(f"refine must be a number of steps, 0 or more, but is {refine!r}.")
    if not refine:
        return []
    if not any("steps" in node for node in nodes):
        nodes.append({"type": ADDED_BY["refine"], "steps": refine})
    return [node | {"steps": int(refine)} if "steps" in node else node for node in nodes]


def image_refiners(network: Network, enhance: bool | None) -> list[Node]:
    """Return the recipe nodes of the image refiners to run.

    `enhance=True` adds the enhancement layer, if the model's λ is known. `enhance=False` removes
    the layer, and None follows the recipe.
    """
    if enhance not in (True, False, None):
        raise UsageError(f"enhance must be True or False, but is {enhance!r}.")
    nodes = _listed(network, ImageRefiner)
    others = [node for node in nodes if node["type"] != ADDED_BY["enhance"]]
    if enhance and network.rates.span is not None and others == nodes:
        return [*nodes, {"type": ADDED_BY["enhance"]}]
    return nodes if enhance or enhance is None else others


def _distortion(metric: Metric, x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the metric of two images, which are repeated if they are too small for it."""
    if min(x.shape[2:]) < metric.min_side:
        copies = [divide_up(metric.min_side, side) for side in x.shape[2:]]
        x_hat, x = x_hat.repeat(1, 1, *copies), x.repeat(1, 1, *copies)
    return metric(x_hat, x)


def as_array(image: Tensor, grey: bool) -> np.ndarray:
    """Convert (C, H, W) to the float array (H, W, C) that image refiners take."""
    image = image.detach().cpu()
    image = image / 255 if image.dtype == torch.uint8 else image.float()
    return (image.mean(0, keepdim=True) if grey else image).permute(1, 2, 0).numpy()


def as_tensor(image: np.ndarray) -> Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)


def fit_to_image(
    network: Network, nodes: list[Node], x: Tensor, x_hat: Tensor, quality: float | None, grey: bool
) -> Sections:
    """Fit image refiners to one image, (C, H, W), and return the sections that lower the loss.

        loss = bpp + λ · D + fidelity · MSE

    D is the model's metric. Most metrics other than MSE hardly notice some errors, such as those of
    small coloured text, so they would leave a ceiling on the quality. For them, `fidelity` rises
    steeply over the highest qualities, and is too small to spend bits on PSNR at ordinary ones.
    The refiners themselves minimise bpp plus a multiple of MSE, which is at least `fidelity`.
    """
    rate = network.rate_settings(quality)
    lmbda, node = float(network.rates.lmbda(rate)), network.resolved.metric
    fidelity, for_mse = 0.0, lmbda
    if node["type"] != "mse":
        if quality is not None:
            fidelity = _TOP_FIDELITY * 2 ** ((quality - 100) / _QUALITY_PER_DOUBLING)
        scale = create("metric", node).lmbda_scale
        for_mse = max(_MSE_SHARE * lmbda / scale, fidelity) if scale else fidelity or lmbda
    original, new_metric = as_array(x, grey), functools.cache(network.new_metric)

    def distortion(image: np.ndarray) -> float:
        metric = new_metric()
        boxes = list(tiles((x.shape[1], x.shape[2]), max(_METRIC_TILE, 2 * metric.min_side), 1))
        pair = [as_tensor(each).expand_as(x)[None] for each in (image, original)]
        parts = (_distortion(metric, *(box.of(t).to(rate.device) for t in pair)) for box in boxes)
        return sum(map(float, parts)) / len(boxes)

    def squared_error(image: np.ndarray) -> float:
        return 255**2 * float(np.square(image - original).mean())

    def pays(before: np.ndarray, after: np.ndarray, bpp: float) -> bool:
        if fidelity:
            bpp -= fidelity * (squared_error(before) - squared_error(after))
        return bpp < 0 or bpp < lmbda * (distortion(before) - distortion(after))

    refiners = [(node["type"], create("refiner", node)) for node in nodes]
    decoded = as_array(x_hat, grey)
    fit = functools.partial(fit_image_sections, refiners, build_refiner, original, decoded, pays)
    sections = fit(for_mse)
    # Without the second try, the file's size would jump at the quality where `fidelity` takes over.
    return fit(fidelity) if not sections and for_mse / 16 < fidelity < for_mse else sections


class _RelaxedEstimate(Estimate):
    """The coding loop's `Step` for a refiner's `rounding` function, which may return fractions.

    The trellis does not round its elements, so `rounding` cannot choose their symbols. They get
    uniform noise in its place. An odd `draw` has the noise of the draw before it with the opposite
    sign, so most of the noise cancels in an optimiser's momentum.
    """

    def __init__(
        self,
        model: EntropyModel,
        latents: Latents,
        rounding: Callable[[Tensor], Tensor],
        trellis: Trellis | None,
        draw: int,
    ) -> None:
        super().__init__(model, latents)
        self._rounding, self.trellis = rounding, trellis
        self._random = torch.Generator("cpu").manual_seed(_FIRST_SEED + draw // 2)
        self._width = (-1) ** draw * _NOISE_IN_STEPS
        self._on_trellis: list[tuple[Prediction, Tensor]] = []

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        symbols, trellis = self._rounding(offsets), self.trellis
        if trellis is None or prediction.latent == "z":
            return symbols * coded
        is_wide = self._zero_probability(prediction) <= trellis.zero_probability
        self._on_trellis.append((prediction.without_activations(), is_wide * coded))
        noise = torch.empty_like(offsets, device="cpu").uniform_(-0.5, 0.5, generator=self._random)
        noisy = offsets + self._width * trellis.step * to_device(noise, offsets.device)
        return torch.where(is_wide, noisy, symbols) * coded

    @torch.no_grad()
    def _zero_probability(self, prediction: Prediction) -> Tensor:
        if prediction.scale is None:
            zeros = torch.zeros_like(self.latents.y[:, :, :1, :1])
            return self.model.prior("y").likelihood(zeros)[:, prediction.channels]
        likelihood_of = self.conditional_likelihood(prediction.scale, prediction.extra)
        return likelihood_of(torch.zeros_like(prediction.scale))

    def fractions(self, latent: str) -> Tensor:
        """Return each symbol's distance from the whole number below it, or 0 on the trellis."""
        symbols = self.symbols(latent)
        fractions = symbols - symbols.detach().floor()
        if latent == "y" and self._on_trellis:
            return fractions * (1 - assemble(self._on_trellis))
        return fractions

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        """For a symbol n + f (0 ≤ f < 1), the cost is (1 − f) · bits(n) + f · bits(n + 1).

        Evaluating the likelihood at n + f itself would underestimate the rate. Under a narrow
        distribution, the interval 0.4 ± ½ is almost as probable as 0 ± ½, so the value 0.4 would
        seem to cost nothing, although no bitstream can represent it.
        """
        fractions = self.fractions(latent)
        below = self.symbols(latent) - fractions
        ends = likelihood_of(below).log(), likelihood_of(below + 1).log()
        return torch.lerp(*ends, fractions).exp()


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
        self._draws = itertools.count()
        self._trellis = trellis = network.entropy_model.quantizer.trellis
        if trellis is not None and trellis.zero_probability > _REFINED_ZERO_PROBABILITY:
            self._trellis = replace(trellis, zero_probability=_REFINED_ZERO_PROBABILITY)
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
        self._is_whole = box.size == size

    def _quantization(self, model: EntropyModel, latents: Latents) -> Estimate:
        if self._trellis is None:
            return Estimate(model, latents)
        return TrellisEstimate(model, latents, self._trellis)

    def loss(
        self,
        latents: Latents,
        rounding: Callable[[Tensor], Tensor] | None = None,
        indecision: float = 0.0,
    ) -> Tensor:
        if rounding is None:
            return self._cost(self._network.quantize(latents, self._rate, self._quantization))
        relaxed = functools.partial(
            _RelaxedEstimate, rounding=rounding, trellis=self._trellis, draw=next(self._draws)
        )
        return self._cost(self._network.quantize(latents, self._rate, relaxed, False), indecision)

    def _cost(self, quantized: Quantized, indecision: float = 0.0) -> Tensor:
        network = self._network
        height, width = self._x.shape[2:]
        tile, estimate = quantized
        y_hat = self._around.clone()
        self._box.of(y_hat).copy_(tile)
        x_hat = network.synthesize(y_hat, self._rate)[..., :height, :width].clamp(0, 1)
        error = _distortion(self._metric, x_hat, self._x)
        spent = bits(estimate.likelihoods())
        if indecision and isinstance(estimate, _RelaxedEstimate):
            part = estimate.fractions("y")
            spent = spent + indecision * (part * (1 - part)).sum((1, 2, 3))
        return (spent / (height * width) + self._lmbda * error).sum()

    @torch.no_grad()
    def predict(self, latents: Latents) -> tuple[Tensor, Tensor]:
        estimate = self._network.quantize(latents, self._rate, Estimate).estimate
        return estimate.means(), estimate.symbols()

    def report(self, done: int, total: int) -> None:
        self._progress("Refining", done, total)

    def improve(self, latents: Latents, refiners: Sequence[LatentRefiner]) -> Choice:
        """Run the refiners in turn, and return the latents and the quantization that score best.

        Each result is tried with and without the trellis. The original latents compete too.
        """

        def cost(choice: Choice) -> float:
            return float(self._cost(self._network.quantize(choice[0], self._rate, choice[1])))

        # All the tiles of a file share one setting of the trellis.
        best: Choice = latents, as_coded if self._is_whole else self._quantization
        if not self._x.numel():
            return best
        lowest = cost(best)
        for refiner in refiners:
            start = replace(best[0], y=best[0].y.clone(), z=best[0].z.clone())
            with torch.enable_grad():
                found = refiner.refine(self, start)
            found = replace(found, y=found.y.detach(), z=found.z.detach())
            choices: list[Choice] = [(found, self._quantization)]
            if self._trellis is not None:
                choices.append((found, Estimate))
            for choice in choices:
                if (score := cost(choice)) < lowest:
                    best, lowest = choice, score
        return best
