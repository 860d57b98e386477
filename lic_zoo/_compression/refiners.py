"""Chooses the refiners to run, and gives latent and image refiners the loss that they lower."""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.payload import Sections
from lic_zoo._bitstream.sections import fit_image_sections
from lic_zoo._network.estimate import Estimate, FractionalEstimate, bits
from lic_zoo._network.network import Network, Quantized
from lic_zoo._recipe.components import Node, component_class, create
from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo._utils.progress import Progress
from lic_zoo._utils.tiles import Box, tiles
from lic_zoo.components.refiners import ADDED_BY
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import ImageRefiner, LatentRefiner, Latents, Metric, Refiner, TableRefiner

_MARGIN = 2
"""The distortion includes this many latent positions around a tile, which prevents seams."""

_METRIC_TILE = 1024

_TOP_FIDELITY, _QUALITY_PER_DOUBLING = 0.5, 4
"""The weight of MSE at quality 100 for a model of another metric, and how fast it falls below."""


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
    The refiners themselves minimise MSE, at the λ that gives about the model's bit rate.
    """
    rate = network.rate_settings(quality)
    lmbda, node = float(network.rates.lmbda(rate)), network.resolved.metric_node
    fidelity = 0.0
    if quality is not None and node["type"] != "mse":
        fidelity = _TOP_FIDELITY * 2 ** ((quality - 100) / _QUALITY_PER_DOUBLING)
    scale = create("metric", node).lmbda_scale
    for_mse = max(lmbda / scale, fidelity) if scale else fidelity or lmbda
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
    return fit_image_sections(refiners, build_refiner, original, decoded, for_mse, pays)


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
        relaxed = functools.partial(FractionalEstimate, rounding=rounding)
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
