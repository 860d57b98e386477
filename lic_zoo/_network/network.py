"""The differentiable part of a model: the transform, the gain and the entropy model."""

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
from lic_zoo._recipe.components import create
from lic_zoo._recipe.schema import Recipe
from lic_zoo.interfaces import Latents, Metric, Transform
from lic_zoo.layers import full_precision

Quantization = Callable[[EntropyModel, Latents], Estimate]
"""A factory for the coding loop's `Step`: `as_coded`, `Estimate` or a subclass of `Estimate`."""


class Quantized(NamedTuple):
    """The decoded latent, and the `Estimate` that holds its symbols and likelihoods."""

    y_hat: Tensor
    estimate: Estimate


class Outcome(NamedTuple):
    """The reconstructed image, followed by the fields of `Quantized`."""

    x_hat: Tensor
    y_hat: Tensor
    estimate: Estimate


class _RateGain(nn.Module):
    """Varies the bit rate by scaling y before quantization, and scaling ŷ back afterwards.

        y ← y · exp((1 + a) · rate / 2),  ŷ ← ŷ · exp(−(1 + b) · rate / 2)

    `rate` is the rate setting ln(λ / λ₀). a and b are learned for each channel, and start at 0. The
    gain therefore starts as √(λ / λ₀), which is optimal at high bit rates.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.corrections = nn.Parameter(torch.zeros(2, channels))

    def forward(self, y: Tensor, rate: Tensor, inverse: bool) -> Tensor:
        exponent = (1 + self.corrections[int(inverse)]) * (-0.5 if inverse else 0.5)
        return y * (rate[:, None] * exponent).exp()[:, :, None, None]


class Network(nn.Module):
    """The stages from an image to its reconstruction, shared by training, refinement and coding.

    The stages are `analyze`, `to_latents`, `quantize` and `synthesize`. `infer` runs the first
    three, and `run` runs all four. The subclass `Model` adds the public methods.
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
        # A DataParallel replica has no `parameters()`, so this buffer gives its device and dtype.
        self.register_buffer("_placement", torch.zeros(()), persistent=False)

    @property
    def rates(self) -> Rates:
        return Rates(self.resolved.lmbda, self.resolved.rate_offset or 0.0)

    @property
    def geometry(self) -> Geometry:
        return Geometry.of(self.transform, self.entropy_model.hyperprior, self.entropy_model.order)

    def any_weight(self) -> Tensor:
        """Return a tensor that has the device and the dtype of the weights."""
        return next(self.parameters(), self._placement)

    def rate_settings(self, quality: Quality, batch: int = 1) -> Tensor:
        """Return the rate setting of each image of a batch."""
        weight = self.any_weight()
        settings = self.rates.settings(self.rates.qualities(quality, batch), weight.device)
        return settings.double() if weight.dtype == torch.float64 else settings

    def new_metric(self) -> Metric:
        """Build the recipe's distortion metric, frozen. It is not a submodule of the network."""
        metric: Metric = create("metric", self.resolved.metric_node)
        metric.prepare(download=not self.provenance.metric_is_stored)
        return metric.to(self.any_weight().device).eval().requires_grad_(False)

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        """Return the latent y of an image that is already padded. The gain is applied to y."""
        x = x.contiguous(memory_format=torch.channels_last)
        y = full_precision(self.transform.analyze(x, rate))
        return self.gain(y, rate, inverse=False) if self.gain else y

    def to_latents(self, y: Tensor, rate: Tensor) -> Latents:
        """Compute the side latent z, and return y and z. In training, also update the spreads."""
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
        """Run the coding loop on known latents. `walk` describes `skip` and `watch`."""
        model = self.entropy_model
        step = quantization(model, latents)
        size = latents.y.shape[2], latents.y.shape[3]
        relaxed_y = step.relaxed_y() if model.layout.slope else None
        y_hat = walk(model, step, model.quantizer, size, rate, skip, watch, relaxed_y)
        return Quantized(y_hat, step)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        """Undo the gain and return the reconstructed image, which still includes the padding."""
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
        """Pad a batch of images of any size, and run every stage except the synthesis."""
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
        """Pad a batch of images of any size, run every stage, and crop the reconstruction."""
        y_hat, estimate = self.infer(x, rate, quantization, skip, watch)
        x_hat = self.synthesize(y_hat, rate)[..., : x.shape[2], : x.shape[3]]
        return Outcome(x_hat, y_hat, estimate)
