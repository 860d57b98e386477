"""The differentiable part of a model, with its rate settings, its padding and its construction."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._network.elements import as_coded
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.passes import Watch
from lic_zoo._network.provenance import Provenance
from lic_zoo._network.walk import walk
from lic_zoo._recipe.catalog import Tree
from lic_zoo._recipe.components import create
from lic_zoo._recipe.schema import Recipe, check
from lic_zoo._utils.devices import to_device
from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo._utils.limits import DEFAULT_QUALITY, check_quality, rate_setting
from lic_zoo._utils.tiles import Tiling
from lic_zoo.errors import LicError, RecipeError, UsageError
from lic_zoo.interfaces import Latents, Metric, Transform
from lic_zoo.layers import full_precision

Quality = float | Sequence[float] | Tensor | None


@dataclass(frozen=True)
class Rates:
    """The values of λ that a model was trained for.

    The qualities 1 to 100 cover a range of λ evenly in ln λ. The rate setting, which components
    receive, is ln(λ / λ₀) + `offset`, where λ₀ is the geometric centre of the range. For a
    fixed-rate model λ = λ₀.

    Attributes:
        span: A single λ, a range (low, high), or None if the checkpoint does not record λ.
        offset: 0, unless the weights were derived from a variable-rate model with a different λ₀.
            The offset then keeps the rate setting for a given λ equal to the value that model used.
    """

    span: float | tuple[float, float] | None
    offset: float = 0.0

    @property
    def variable(self) -> bool:
        return isinstance(self.span, tuple)

    def qualities(self, quality: Quality, batch: int) -> list[float | None]:
        """Return a validated quality for each image of a batch. A fixed-rate model gets Nones."""
        if not self.variable:
            if quality is not None:
                raise UsageError(
                    "This model has a fixed rate: it was trained for a single λ, so quality and "
                    "bpp cannot be chosen. Use weights for another λ, or a variable-rate model."
                )
            return [None] * batch
        values = DEFAULT_QUALITY if quality is None else quality
        values = values.tolist() if hasattr(values, "tolist") else values
        each = list(values) if isinstance(values, list | tuple) else [values]
        if len(each) not in (1, batch):
            raise UsageError(f"quality has {len(each)} values, but the batch has {batch} images.")
        checked: list[float | None] = [check_quality(value) for value in each]
        return checked if len(each) == batch else checked * batch

    def settings(self, qualities: Sequence[float | None], device: torch.device) -> Tensor:
        """Return the rate setting for each quality."""
        values = [rate_setting(quality, self.span) for quality in qualities]
        settings = torch.tensor(values, dtype=torch.float32, device="cpu") + self.offset
        return to_device(settings, device)

    def central_lmbda(self) -> float:
        """Return λ₀: the geometric centre of the range, or the λ of a fixed-rate model."""
        if self.span is None:
            raise UsageError(
                "This needs the λ that the weights were trained for, but the checkpoint does not "
                "record it. Pass lmbda= (--lambda) when loading, or remove refiners that use λ. "
                "refine=0 turns latent refinement off."
            )
        return math.sqrt(self.span[0] * self.span[1]) if isinstance(self.span, tuple) else self.span

    def lmbda(self, setting: Tensor) -> Tensor:
        """Return the λ for each rate setting."""
        return (setting - self.offset).exp() * self.central_lmbda()


class Geometry(Tiling):
    """A `Tiling` that also pads tensors."""

    def pad(self, x: Tensor) -> Tensor:
        """Pad a batch of images to the next size that the network accepts."""
        rows, columns = self.latent_size(x.shape[2:])
        return padded(x, (rows * self.stride, columns * self.stride))


def padded(x: Tensor, size: tuple[int, int]) -> Tensor:
    """Pad an image to `size` by repeating its last row and column."""
    extra = (0, size[1] - x.shape[3], 0, size[0] - x.shape[2])
    return F.pad(x, extra, mode="replicate") if any(extra) else x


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


class _Touch(torch.autograd.Function):
    """Returns its first input, and adds the others to the autograd graph without a gradient."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, *others: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return gradients[0], *[None] * (len(ctx.needs_input_grad) - 1)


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
        """The sizes that follow from the strides and the size multiples of the components."""
        transform, hyperprior = self.transform, self.entropy_model.hyperprior
        side = (hyperprior.multiple, hyperprior.stride) if hyperprior else ()
        entropy = math.lcm(self.entropy_model.order.multiple, *side)
        multiple = math.lcm(transform.multiple, transform.stride) // transform.stride
        halo = round_up(divide_up(transform.halo or 0, transform.stride), multiple)
        return Geometry(transform.stride, multiple, entropy, halo)

    def any_weight(self) -> Tensor:
        """Return a tensor that has the device and the dtype of the weights."""
        return next(self.parameters(), self._placement)

    def rate_settings(self, quality: Quality, batch: int = 1) -> Tensor:
        """Return the rate setting of each image of a batch."""
        weight = self.any_weight()
        settings = self.rates.settings(self.rates.qualities(quality, batch), weight.device)
        return settings.double() if weight.dtype == torch.float64 else settings

    def with_idle_weights(self, output: Tensor) -> Tensor:
        """Return an output of a training pass, made to depend on all the entropy model's weights.

        DistributedDataParallel waits for every weight in the backward pass, but training does not
        use them all. For example, the `Skip` component does not run.
        """
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return output
        return _Touch.apply(output, *self.entropy_model.parameters())

    def new_metric(self) -> Metric:
        """Build the recipe's distortion metric, frozen. It is not a submodule of the network."""
        metric: Metric = create("metric", self.resolved.metric)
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


MAX_PARAMETERS = 1_000_000_000
MAX_TENSORS = 10_000

_Built = TypeVar("_Built", bound=Network)


@contextlib.contextmanager
def _size_limit() -> Iterator[None]:
    """Raise `RecipeError` as soon as the modules built in this context have too many parameters."""
    values = tensors = 0
    thread = threading.get_ident()

    def count(module: nn.Module, name: str, parameter: Tensor | None) -> None:
        nonlocal values, tensors
        if parameter is not None and threading.get_ident() == thread:
            values += parameter.numel()
            tensors += 1
            if values > MAX_PARAMETERS or tensors > MAX_TENSORS:
                raise RecipeError(
                    f"The recipe exceeds the limit of {MAX_PARAMETERS:,} parameters in "
                    f"{MAX_TENSORS:,} tensors. Make it narrower or shallower."
                )

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield


def outline(recipe: Recipe) -> Network:
    """Build a recipe's network on the meta device, unless a constructor needs real tensors."""
    with torch.random.fork_rng([]):
        try:
            with _size_limit(), torch.device("meta"):
                return Network(recipe)
        except LicError:
            raise
        except Exception:  # A constructor may need real tensors. Any real error recurs here.
            with _size_limit():
                return Network(recipe)


def tensor_shapes(recipe: Recipe) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in outline(recipe).state_dict().items()}


def has_shapes(tensors: Mapping[str, Tensor], tree: Tree) -> bool:
    """Return True if a composed recipe can be built, and its model has tensors like these."""
    try:
        shapes = tensor_shapes(check(tree, "recipe"))
    except LicError:
        return False
    return shapes == {name: tensor.shape for name, tensor in tensors.items()}


def construct(cls: type[_Built], recipe: Recipe, trusted: bool = False) -> _Built:
    """Build a model whose weights are not yet initialized or loaded.

    Unless the recipe is `trusted`, the model is first built on the meta device, so that an
    oversized recipe is refused before any memory is allocated.
    """
    if not trusted:
        outline(recipe)
    with _size_limit():
        return cls(recipe).to(memory_format=torch.channels_last)
