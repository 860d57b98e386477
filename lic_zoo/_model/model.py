"""`Model`, the class of every model that a recipe describes."""

from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.identity import identity
from lic_zoo._compression.compressor import Compressor
from lic_zoo._compression.refiners import latent_refiners
from lic_zoo._inspection.intermediates import Trace, trace
from lic_zoo._model import saving
from lic_zoo._network.network import Network, Quantization
from lic_zoo._network.rates import Quality
from lic_zoo._network.relaxed import TrainingEstimate
from lic_zoo._network.trellis_estimate import as_coded
from lic_zoo._recipe.components import create
from lic_zoo._recipe.schema import Recipe
from lic_zoo._recipe.summary import summary
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.limits import MAX_SIDE, check_size
from lic_zoo._utils.losses import collected_terms
from lic_zoo.errors import ImageError, UsageError
from lic_zoo.interfaces import Component

_NARROW_TYPES = (torch.float16, torch.bfloat16)


class _Always(TypedDict):
    x_hat: Tensor
    y_hat: Tensor
    likelihoods: dict[str, Tensor]


class Output(_Always, total=False):
    extra_loss: Tensor


class Packed(TypedDict):
    strings: list[list[bytes]]
    shape: tuple[int, int]


class Unpacked(TypedDict):
    x_hat: Tensor


class Model(Network):
    """An image codec with CompressAI's methods. Create it with `build_model` or `load_model`.

    Images are float tensors of shape (B, 3, H, W) with values from 0 to 1, and may have any size. A
    transform may declare a different number of channels.

    For a variable-rate model, `quality` is a number from 1 to 100, or one such number for each
    image. The default is 50. A fixed-rate model raises an error if `quality` is given.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self._untrained_at: tuple[int, list[float]] | None = None

    @property
    def recipe(self) -> dict[str, Any]:
        """A copy of the fully resolved recipe."""
        return self.resolved.model_dump(mode="json")

    @property
    def g_a(self) -> nn.Module:
        """The analysis transform."""
        return self.transform.analysis

    @property
    def g_s(self) -> nn.Module:
        """The synthesis transform."""
        return self.transform.synthesis

    def __repr__(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        slices = ", ".join(map(str, self.entropy_model.layout.slices))
        facts = f"# {count:,} parameters. The slices of y have {slices} channels."
        return f"{summary(self.resolved)}\n{facts}\n{super().__repr__()}"

    def _check_batch(self, x: object) -> None:
        channels = self.transform.picture_channels
        is_batch = isinstance(x, Tensor) and x.ndim == 4 and x.is_floating_point()
        if not isinstance(x, Tensor) or not is_batch or x.shape[1] != channels:
            found = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ImageError(
                f"This model takes a float tensor (B, {channels}, H, W) from 0 to 1, but got "
                f"{found}."
            )
        if not x.numel():
            raise ImageError(f"The batch is empty: its shape is {tuple(x.shape)}.")

    def forward(self, x: Tensor, quality: Quality = None) -> Output:
        """Return `x_hat`, `y_hat`, and the `likelihoods` of `y` and, if present, `z`.

        `x_hat` is the reconstruction, which is not clamped. `y_hat` is the decoded latent of the
        padded image, in units of the quantization step.

        In training mode, quantization is replaced by the quantizer's relaxation, and no elements
        are skipped. By default, the likelihoods are then those of the latents plus uniform noise.
        In evaluation mode, they are those of the symbols that `compress` writes without latent
        refinement.

        If components add terms to the training loss, the result also has their sum as `extra_loss`.
        """
        self._check_batch(x)
        dtype = self.any_weight().dtype
        if dtype in _NARROW_TYPES:
            return self._forward_widened(x, quality, dtype)
        rate = self.rate_settings(quality, len(x))
        quantization: Quantization = TrainingEstimate if self.training else as_coded
        with collected_terms() as terms:
            x_hat, y_hat, estimate = self.run(x.to(dtype), rate, quantization, not self.training)
            output: Output = {"x_hat": x_hat, "y_hat": y_hat, "likelihoods": estimate.likelihoods()}
        if terms:
            output["extra_loss"] = torch.stack(terms).sum()
        return output

    def _forward_widened(self, x: Tensor, quality: Quality, dtype: torch.dtype) -> Output:
        """Run on float32 copies of the weights: means and likelihoods need more than 16 bits."""
        tensors = dict(self.named_parameters()) | dict(self.named_buffers())
        widened = {name: t.float() for name, t in tensors.items() if t.is_floating_point()}
        output = torch.func.functional_call(self, widened, (x, quality))
        output["x_hat"] = output["x_hat"].to(dtype)
        return output

    def inspect(
        self, x: Tensor, quality: Quality = None, *, at: tuple[int, int] | None = None
    ) -> Trace:
        """Return the latents, the predicted distributions and the bits of a batch, as in encoding.

        `at` is the row and column of a pixel. If it is given, the result also holds the attention
        maps of that position, the use of dictionary entries, and the channel weights of
        reweighting.
        """
        self._check_batch(x)
        if at is not None:
            valid = isinstance(at, Sequence) and len(at) == 2
            if not valid or not all(p in range(n) for p, n in zip(at, x.shape[2:], strict=True)):
                raise UsageError(
                    f"at is a row and a column inside the image's {x.shape[2]} rows and "
                    f"{x.shape[3]} columns, but is {at!r}."
                )
            at = int(at[0]), int(at[1])
        rate = self.rate_settings(quality, len(x))
        return trace(self, x.to(rate.device, torch.float32), rate, at)

    def compress(
        self,
        x: Tensor,
        quality: Quality = None,
        *,
        refine: int | None = None,
        enhance: bool | None = None,
        precision: str = "float32",
        tiles: bool = True,
    ) -> Packed:
        """Encode a batch, and return a dict with `strings` and `shape`.

        `strings[0][i]` is the whole bitstream of image i, and `shape` is the image size (H, W). The
        recipe's refiners are applied. The enhancement layer is left out, unless `enhance` is True
        or the recipe lists it. `refine`, `precision` and `tiles` mean the same as in `encode`.
        """
        self._check_batch(x)
        check_size(x.shape[3], x.shape[2], MAX_SIDE**2, ImageError)
        if (
            not -1 <= x.min() <= x.max() <= 2
        ):  # An unclamped `x_hat` may lie slightly outside [0, 1].
            raise ImageError("The batch holds values that are not finite, or far outside 0 to 1.")
        compressor = Compressor(self, precision, tiles, enhance=enhance)
        refiners = [create("refiner", node) for node in latent_refiners(self, refine)]
        pairs = zip(x, self.rates.qualities(quality, len(x)), strict=True)
        strings = [compressor.compress(image[None], each, refiners) for image, each in pairs]
        return {"strings": [strings], "shape": (x.shape[2], x.shape[3])}

    def decompress(
        self,
        strings: Sequence[Sequence[bytes]],
        shape: Sequence[int],
        *,
        precision: str = "float32",
        tiles: bool = True,
        slices: int | None = None,
    ) -> Unpacked:
        """Decode the result of `compress`, and return a dict with `x_hat`, clamped to [0, 1].

        `precision`, `tiles` and `slices` mean the same as in `decode`.
        """
        try:
            (payloads,), (height, width) = strings, map(int, shape)
            valid = len(payloads) > 0 and all(isinstance(data, bytes) for data in payloads)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise UsageError(
                "decompress takes the 'strings' and the 'shape' that compress returned."
            )
        check_size(width, height, MAX_SIDE**2, UsageError)
        compressor = Compressor(self, precision, tiles)
        size = height, width
        images = [compressor.decompress(data, size, torch.float32, slices) for data in payloads]
        return {"x_hat": torch.cat(images)}

    def aux_loss(self) -> Tensor:
        """Return the auxiliary loss of the priors' `quantiles`, plus other components' losses."""
        zero = torch.zeros((), device=self.any_weight().device, requires_grad=True)
        return sum(self.aux_losses().values(), zero)

    def aux_losses(self) -> dict[str, Tensor]:
        """Return the terms of `aux_loss` by component, such as `entropy_model.priors.z`.

        A component whose term is a plain number, and so depends on no weight, is left out.
        """
        terms = {
            path: module.aux_loss()
            for path, module in self.named_modules()
            if isinstance(module, Component)
        }
        return {path: term for path, term in terms.items() if isinstance(term, Tensor)}

    def update(self, force: bool = False) -> bool:
        """Return False. Unlike in CompressAI, the coding tables are rebuilt automatically."""
        return False

    def save(self, path: PathLike, *, half: bool = False) -> None:
        """Write the recipe and the weights to a safetensors file that `load_model` reads.

        With `half`, large tensors are stored in float16. This rounds the weights, so the saved
        model has a different identity and cannot decode the files that this model wrote.
        """
        saving.refuse_if_altered(self)
        weights = saving.halved(self.state_dict()) if half else self.state_dict()
        native.write(path, saving.header(self, weights), weights)

    def identity(self) -> bytes:
        """Return the hash of the architecture and weights that a `.lic` file records."""
        return identity(self.resolved, self.state_dict(), self.provenance.plugin_defaults)

    def _first_values(self) -> list[float]:
        """Return the first element of each parameter, as a cheap sign of whether it has changed."""
        weights = (p.detach() for p in self.parameters() if p.numel() and not p.is_meta)
        return [weight[(0,) * weight.ndim].item() for weight in weights]

    def _version_count(self) -> int | None:
        """Return how often PyTorch has seen the parameters change in place."""
        if any(parameter.is_inference() for parameter in self.parameters()):
            return None
        return sum(parameter._version for parameter in self.parameters())

    def mark_untrained(self) -> None:
        count = self._version_count()
        self._untrained_at = None if count is None else (count, self._first_values())

    def is_untrained(self) -> bool:
        """Return True if the weights are still those that `mark_untrained` saw."""
        if self._untrained_at is None:
            return False
        count, values = self._untrained_at
        # Fused optimisers change the weights without counting, so the values are compared too.
        return count == self._version_count() and values == self._first_values()
