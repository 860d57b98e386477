"""`Model`, the class of every model that a recipe describes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import NotRequired, TypedDict

from lic_zoo._checkpoints import native, records
from lic_zoo._checkpoints.identity import identity
from lic_zoo._compression.compressor import CodingOptions, Compressor
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._inspection.intermediates import Trace, trace
from lic_zoo._model import saving
from lic_zoo._network.elements import as_coded
from lic_zoo._network.estimate import TrainingEstimate
from lic_zoo._network.network import Network, Quality, Quantization
from lic_zoo._network.provenance import Provenance, watch_loading, watch_training
from lic_zoo._recipe.components import create
from lic_zoo._recipe.schema import Recipe, summary
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.limits import MAX_SIDE, check_size
from lic_zoo.errors import ImageError, UsageError
from lic_zoo.interfaces import Component
from lic_zoo.interfaces._component import AddedLosses

_NARROW_TYPES = (torch.float16, torch.bfloat16)


class Output(TypedDict):
    x_hat: Tensor
    y_hat: Tensor
    likelihoods: dict[str, Tensor]
    extra_loss: NotRequired[Tensor]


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
        self._built: frozenset[str] = frozenset()  # The names of the tensors at the last build.
        self._changed: set[str] = set()  # The tensors that were loaded or trained since then.
        watch_training(self, self._changed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        watch_training(self, self._changed)  # A copy has its own parameters.

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("g_a", "g_s"):  # PyTorch would register the module, and nothing would run it.
            part = "analysis" if name == "g_a" else "synthesis"
            raise UsageError(
                f"model.{name} cannot be assigned, because it only refers to model.transform."
                f"{part}. Assign that for a quick trial. To train or save the model, register a "
                "Transform with your module, and name it in the recipe."
            )
        super().__setattr__(name, value)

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
        with AddedLosses(self) as terms:
            x_hat, y_hat, estimate = self.run(x.to(dtype), rate, quantization, not self.training)
            output: Output = {"x_hat": x_hat, "y_hat": y_hat, "likelihoods": estimate.likelihoods()}
        if self.training:
            output["likelihoods"]["y"] = self.with_idle_weights(output["likelihoods"]["y"])
        if terms:
            output["extra_loss"] = torch.stack(list(terms.values())).sum()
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
        networks run on several images at once, and each bitstream still decodes alone. The recipe's
        refiners are applied. The enhancement layer is left out, unless `enhance` is True or the
        recipe lists it. `refine`, `precision` and `tiles` mean the same as in `encode`.
        """
        self._check_batch(x)
        check_size(x.shape[3], x.shape[2], MAX_SIDE**2, ImageError)
        if not -1 <= x.min() <= x.max() <= 2:  # An unclamped `x_hat` may lie outside [0, 1].
            raise ImageError("The batch holds values that are not finite, or far outside 0 to 1.")
        compressor = Compressor(self, CodingOptions(precision, tiles, enhance=enhance))
        refiners = [create("refiner", node) for node in latent_refiners(self, refine)]
        if (
            self.rates.span is None
            and self.is_untrained()
            and (refiners or image_refiners(self, enhance))
        ):
            raise UsageError(
                "This model is untrained, and has no λ for its refiners. Train it, pass "
                "pretrained=True, or give it a λ with lmbda=. refine=0 turns latent refinement "
                f"off. {records.pretrained_hint()}"
            )
        strings = compressor.compress_batch(x, self.rates.qualities(quality, len(x)), refiners)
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
        compressor = Compressor(self, CodingOptions(precision, tiles))
        x_hat = compressor.decompress_batch(payloads, (height, width), torch.float32, slices)
        return {"x_hat": x_hat}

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
        weights = self.own_tensors()
        saving.refuse_if_altered(self, weights)
        weights = saving.halved(weights) if half else weights
        native.write(path, saving.header(self, weights), weights)

    def identity(self) -> bytes:
        """Return the hash of the architecture and weights that a `.lic` file records."""
        return identity(self.resolved, self.own_tensors(), self.provenance.plugin_defaults)

    def own_tensors(self) -> dict[str, Tensor]:
        """Return the state dict without buffers that a tool, such as a profiler, has added.

        If the model was altered in any other way, the whole state dict is returned.
        """
        state = self.state_dict(keep_vars=True)
        own = {name: tensor for name, tensor in state.items() if name in self._built}
        added = [tensor for name, tensor in state.items() if name not in own]
        altered = len(own) < len(self._built) or any(isinstance(t, nn.Parameter) for t in added)
        return state if altered else own

    def watch_loading(self) -> None:
        """Count what `load_state_dict` fills as trained. A loaded model does not need this."""
        watch_loading(self, self._changed)

    def mark_built(self) -> None:
        """Record that `provenance` describes the weights as they are now."""
        self._built = frozenset(self.state_dict(keep_vars=True))
        self._changed.clear()

    def current_provenance(self) -> Provenance:
        """Return `provenance`, with what was loaded or trained since the model was built."""
        return self.provenance.after(self._changed, self)

    def is_untrained(self) -> bool:
        """Return True until `load_state_dict` fills a part, or an optimiser takes a step."""
        return not self.provenance.trained_tensors and not self._changed
