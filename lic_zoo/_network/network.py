"""The differentiable part of a model: a transform, a gain and an entropy model."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.geometry import Geometry
from lic_zoo._network.provenance import Provenance
from lic_zoo._network.rates import Quality, Rates
from lic_zoo._network.state import Watch
from lic_zoo._network.trellis_estimate import as_coded
from lic_zoo._network.walk import walk
from lic_zoo._recipe.schema import Recipe, create
from lic_zoo.interfaces import Latents, Metric, Transform
from lic_zoo.layers import full_precision

Quantization = Callable[[EntropyModel, Latents], Estimate]
"""Makes the `Step` for some latents: `as_coded`, or `Estimate` or one of its subclasses."""


class Quantized(NamedTuple):
    y_hat: Tensor
    estimate: Estimate


class Outcome(NamedTuple):
    x_hat: Tensor
    y_hat: Tensor
    estimate: Estimate


class _RateGain(nn.Module):
    """Scales each channel of y by about √λ, the best step at high rate, and back again."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.corrections = nn.Parameter(torch.zeros(2, channels))

    def forward(self, y: Tensor, rate: Tensor, inverse: bool) -> Tensor:
        exponent = (1 + self.corrections[int(inverse)]) * (-0.5 if inverse else 0.5)
        return y * (rate[:, None] * exponent).exp()[:, :, None, None]


class Network(nn.Module):
    """What training, refining and coding share: the steps from an image to its reconstruction.

    They are `analyze`, `to_latents`, `quantize` and `synthesize`. `infer` takes the first three in
    a row, and `run` all four. `Model` adds the methods that users call.
    """

    _placement: Tensor

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.resolved = recipe
        self.transform: Transform = create("transform", recipe.transform)
        channels = self.transform.latent_channels
        self.entropy_model = EntropyModel(recipe.entropy_model, self.transform)
        has_gain = self.rates.variable or recipe.rate_offset is not None
        self.gain = _RateGain(channels) if has_gain else None
        self.provenance = Provenance()
        # It stands in for the parameters in a replica of DataParallel, which lists none.
        self.register_buffer("_placement", torch.zeros(()), persistent=False)

    @property
    def rates(self) -> Rates:
        return Rates(self.resolved.lmbda, self.resolved.rate_offset or 0.0)

    @property
    def geometry(self) -> Geometry:
        return Geometry.of(self.transform, self.entropy_model.hyperprior, self.entropy_model.order)

    def any_weight(self) -> Tensor:
        """Return a tensor with the device and the type of the weights."""
        return next(self.parameters(), self._placement)

    def rate_settings(self, quality: Quality, batch: int = 1) -> Tensor:
        """Return the rate setting of each image of a batch."""
        weight = self.any_weight()
        settings = self.rates.settings(self.rates.qualities(quality, batch), weight.device)
        return settings.double() if weight.dtype == torch.float64 else settings

    def new_metric(self) -> Metric:
        """Return the recipe's metric. It is no part of the network, and is never trained."""
        metric: Metric = create("metric", self.resolved.metric_node)
        metric.prepare(download=not self.provenance.metric_is_stored)
        return metric.to(self.any_weight().device).eval().requires_grad_(False)

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        """Return y for a padded picture."""
        x = x.contiguous(memory_format=torch.channels_last)
        y = full_precision(self.transform.analyze(x, rate))
        return self.gain(y, rate, inverse=False) if self.gain else y

    def to_latents(self, y: Tensor, rate: Tensor) -> Latents:
        """Return y with its side latent."""
        y = y.contiguous(memory_format=torch.channels_last)
        self.entropy_model.spread.observe(y, rate)
        hyperprior = self.entropy_model.hyperprior
        return Latents(y, full_precision(hyperprior.analyze(y, rate)) if hyperprior else y[:, :0])

    def quantize(
        self,
        latents: Latents,
        rate: Tensor,
        quantization: Quantization = as_coded,
        skip: bool = True,
        watch: Watch | None = None,
    ) -> Quantized:
        """Return ŷ and what the walk found."""
        model = self.entropy_model
        step = quantization(model, latents)
        size = latents.y.shape[2], latents.y.shape[3]
        stand_in = step.stand_in() if model.layout.slope else None
        y_hat = walk(model, step, model.quantizer, size, rate, skip, watch, stand_in)
        return Quantized(y_hat, step)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        """Return the padded picture."""
        y_hat = self.gain(y_hat, rate, inverse=True) if self.gain else y_hat
        y_hat = y_hat.contiguous(memory_format=torch.channels_last)
        return full_precision(self.transform.synthesize(y_hat, rate))

    def infer(
        self,
        x: Tensor,
        rate: Tensor,
        quantization: Quantization = as_coded,
        skip: bool = True,
        watch: Watch | None = None,
    ) -> Quantized:
        """Take whole images of any size as far as ŷ."""
        latents = self.to_latents(self.analyze(self.geometry.pad(x), rate), rate)
        return self.quantize(latents, rate, quantization, skip, watch)

    def run(
        self,
        x: Tensor,
        rate: Tensor,
        quantization: Quantization = as_coded,
        skip: bool = True,
        watch: Watch | None = None,
    ) -> Outcome:
        """Take whole images of any size through the network."""
        y_hat, estimate = self.infer(x, rate, quantization, skip, watch)
        x_hat = self.synthesize(y_hat, rate)[..., : x.shape[2], : x.shape[3]]
        return Outcome(x_hat, y_hat, estimate)
