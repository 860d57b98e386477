"""Builds the components of an entropy model from a recipe. `walk.py` runs them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lic_zoo._network.passes import MAX_PASSES, Pass, count_groups, plan_passes
from lic_zoo._recipe.components import READS_RAW, component_class, create
from lic_zoo._recipe.schema import EntropyRecipe
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.interfaces import (
    MIN_SCALE,
    Context,
    ContextWidths,
    Distribution,
    Embedding,
    Grid,
    Hyperprior,
    Layout,
    Order,
    Parameters,
    Prior,
    Quantizer,
    Residual,
    SerialContext,
    Skip,
    Transform,
    View,
)
from lic_zoo.layers import (
    PerPass,
    full_precision,
    join,
    lower_bound,
    put,
    ranked_spread,
    stack,
    take,
    zeroed,
)

_MEASURED_BATCHES = 16
_MIN_SPREAD = 0.02  # In quantization steps. A smaller channel is quantized to all zeros anyway.
_MAX_COMBINATIONS = 1024  # Times the 64 scales, so that a table's index fits in 16 bits.
_EXTRA_HIDDEN = 24
_KEPT_PLANS = 16


def _active_passes(label: str, wanted: tuple[int, ...], layout: Layout) -> list[int]:
    """Return the pass numbers in which a context runs. `wanted` is its attribute `passes`."""
    passes = layout.passes
    if layout.slope and 0 not in wanted:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads the anchors of an earlier pass, but a serial "
            "order has one pass. Use the context 'masked' instead, or another order."
        )
    if max(wanted, default=0) >= max(passes, 2) or min(wanted, default=0) < 0:
        raise RecipeError(
            f"entropy_model.contexts.{label} runs in the passes {tuple(wanted)}, but this order "
            f"has only {tuple(range(passes))}. Set entropy_model.order, or change the context's "
            "passes."
        )
    if max(wanted, default=0) > 1:
        return sorted(wanted)
    active = [number for number in range(passes) if min(number, 1) in wanted]
    if not active:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads the anchors, but this entropy model has "
            "one pass. Set entropy_model.checkerboard to true, or remove the context."
        )
    return active


def _check_serial_context(label: str, layout: Layout, wrapped: bool, raw: bool) -> None:
    if not raw:
        raise RecipeError(
            f"entropy_model.contexts.{label} is a serial context, so reads_raw_slices must be true."
        )
    if not layout.slope:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads earlier positions of its own pass, which needs "
            "a serial order. Set entropy_model.order to wavefront, or remove the context."
        )
    if wrapped:
        raise RecipeError(
            f"entropy_model.contexts.{label} is a serial context, and cannot have a wrapper: in "
            "training, the wrapper would see positions not yet decoded. Instead of setting "
            "entropy_model.wrapper, set the wrapper of each of the other contexts."
        )


class Slot(nn.Module):
    """A context model together with its wrapper, if it has one.

    Args:
        label: The context's key under `entropy_model.contexts` in the recipe.
        recipe: The recipe of the entropy model.
        raw: The layout of y. The context is built with it if the context reads the values of ŷ.
        embedded: The layout of the embedding's features, which is used for all other contexts.

    Attributes:
        raw: True if the context reads the values of ŷ even when the model has an embedding.
        passes: The pass numbers in which the context runs.
        widths: The channel count of the context's features for each slice.
    """

    def __init__(self, label: str, recipe: EntropyRecipe, raw: Layout, embedded: Layout) -> None:
        super().__init__()
        node = recipe.contexts[label]
        cls = component_class("context", node)
        self.raw: bool = node.get(READS_RAW, True)
        if raw.groups > 1 and not cls.supports_channel_groups:
            raise RecipeError(
                f"entropy_model.contexts.{label} ({node['type']}) needs all the channels of a "
                f"position to be decoded in one pass, but the order '{recipe.order_node['type']}' "
                f"decodes them in {raw.groups} groups. Remove the context, or use an order such as "
                "checkerboard or quadtree."
            )
        wrapper = node.get("wrapper") or recipe.wrapper
        if issubclass(cls, SerialContext):
            _check_serial_context(label, raw, wrapper is not None, self.raw)
        self.context: Context = create("context", node, raw if self.raw else embedded)
        self.passes = _active_passes(label, self.context.passes, raw)
        self.widths = tuple(self.context.width(index) for index in range(len(raw.slices)))
        self.wrapper = create("wrapper", wrapper, self.widths) if wrapper else None

    def width(self, index: int, pass_index: int) -> int:
        """Return the features' channel count in one pass, or 0 if the context does not run."""
        return self.widths[index] if pass_index in self.passes else 0

    @property
    def runs_once(self) -> bool:
        """Whether the context runs only in pass 0, and the later passes reuse its features."""
        return self.context.shared and self.passes[0] == 0

    def forward(self, view: View) -> Tensor:
        if self.runs_once and view.pass_index:
            return view.scratch[self]
        features = self.context(view)
        if self.wrapper is not None:
            features = self.wrapper(view, features)
        if self.runs_once:
            view.scratch[self] = features
        return features


class Slots(nn.ModuleDict):
    """The slots of an entropy model.

    Each key is the context's label followed by an underscore, because a label such as `keys` or
    `train` would otherwise collide with an attribute of `nn.ModuleDict`.
    """

    def labelled(self) -> Iterator[tuple[str, Slot]]:
        """Yield each label, without the underscore, and its slot."""
        for key, slot in self.items():
            if not isinstance(slot, Slot):
                raise RecipeError(
                    f"contexts['{key}'] cannot be set by hand. To add a context, call "
                    'build_model(recipe, {"entropy_model.contexts.LABEL": NAME}, warm_start=model).'
                )
            yield key.removesuffix("_"), slot


class RankedSpread(nn.Module):
    """A power law in the channel index, for a latent whose channels are sorted by magnitude.

    A channel's *spread* is the typical magnitude of its values in y. This module maps the rate
    settings, (B,), to spreads of shape (B, C, 1, 1).
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._channels = channels

    def observe(self, y: Tensor, rate: Tensor) -> None:
        """Update the estimate from a batch of latents. A fixed formula has nothing to update."""

    def forward(self, rate: Tensor) -> Tensor:
        return ranked_spread(self._channels, rate)


class MeasuredSpread(RankedSpread):
    """The mean of |y| for each channel over the first 16 training batches, times a learned factor.

    The mean is normalized to the rate setting 0. It is stored in a buffer, so
    DistributedDataParallel keeps it equal in all processes.
    """

    mean: Tensor
    batches: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.log_factor = nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.ones(channels))
        self.register_buffer("batches", torch.zeros(()))

    @torch.no_grad()
    def observe(self, y: Tensor, rate: Tensor) -> None:
        if not self.training:
            return
        magnitude = (y.abs().mean((2, 3)) * (-rate[:, None] / 2).exp()).mean(0)
        # Branching on the batch count in Python would force a GPU synchronization.
        usable = (self.batches < _MEASURED_BATCHES) & magnitude.isfinite().all()
        self.batches += usable
        self.mean += torch.where(usable, (magnitude - self.mean) / self.batches.clamp_min(1), 0)

    def forward(self, rate: Tensor) -> Tensor:
        logarithm = self.mean.clamp_min(_MIN_SPREAD).log() + self.log_factor + rate[:, None] / 2
        return logarithm.exp()[:, :, None, None]


def _check_grids(distribution: Distribution) -> tuple[Grid, ...]:
    """Return the grids of a distribution's extra parameters, or raise if they are not valid."""
    grids = tuple(distribution.extra)
    valid = all(isinstance(g, Grid) and g.low < g.high and g.steps > 1 for g in grids)
    if not valid or math.prod(grid.steps for grid in grids) > _MAX_COMBINATIONS:
        raise ComponentError(
            f"{type(distribution).__name__}.extra is {grids}. Each entry must be a Grid with "
            "low < high and at least 2 steps, and the product of the steps must be at most "
            f"{_MAX_COMBINATIONS}."
        )
    return grids


class ExtraParameters(nn.Module):
    """Predicts the extra parameters of a `Distribution`, such as a shape, for each element.

        θ = f([features, hyper]) + a · tanh(ln σ)

    θ is an extra parameter, which is then limited to the range of its grid. f is two 1×1
    convolutions with a GELU between them, applied to the context features and the hyperprior's
    features. σ is the predicted scale, and a is learned for each channel. θ is 0 at initialization.

    This network is separate from the `Parameters` component, so that every `Parameters` component
    works with every distribution.
    """

    def __init__(self, layout: Layout, widths: ContextWidths, grids: Sequence[Grid]) -> None:
        super().__init__()
        self._grids = grids

        def network(index: int, pass_index: int) -> nn.Module:
            inputs = widths[index][pass_index] + layout.hyper_channels
            layers = stack([inputs, _EXTRA_HIDDEN, len(grids) * layout.slices[index]], 1)
            zeroed(layers[-1])
            return layers

        self.networks = PerPass(layout, network)
        self.slopes = nn.ParameterList(
            torch.zeros(len(grids) * width, 1, 1) for width in layout.slices
        )

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        """Return the layer that reads the features, as `Parameters.readers` does."""
        return {self.networks.get_submodule(f"{index}.{pass_index}.0"): 0}

    def forward(self, view: View, features: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        where = view.positions
        if not len(where):
            return tuple(torch.zeros_like(scale) for _ in self._grids)
        inputs = join(take(features, where), take(view.hyper, where))
        size = take(scale, where).detach().clamp_min(MIN_SCALE).log().tanh()
        values = full_precision(self.networks(view, inputs))
        values = values + self.slopes[view.index] * join(*(size for _ in self._grids))
        return tuple(
            put(-lower_bound(-lower_bound(part, grid.low), -grid.high), where, scale.shape[2:])
            for part, grid in zip(values.chunk(len(self._grids), 1), self._grids, strict=True)
        )


def _slice_widths(slices: int | list[float], channels: int) -> tuple[int, ...]:
    """Return each slice's channel count, given a number of equal slices or their proportions."""
    shares = [1.0] * slices if isinstance(slices, int) else slices
    widths = [int(channels * share / sum(shares) + 1e-6) for share in shares[:-1]]
    widths.append(channels - sum(widths))
    if min(widths) < 1:
        raise RecipeError(
            f"entropy_model.slices is {slices}, which leaves a slice empty: the latent has "
            f"only {channels} channels. Use fewer slices, or raise transform.latent_channels."
        )
    return tuple(widths)


def _create_quantizer(recipe: EntropyRecipe, layout: Layout) -> Quantizer:
    quantizer = create("quantizer", recipe.quantizer, layout)
    parts = quantizer, *vars(quantizer).values()
    modules = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
    if modules.state_dict() or any(isinstance(part, nn.Parameter) for part in parts):
        raise ComponentError(
            f"The quantizer {type(quantizer).__name__} has weights, but the decoder builds a "
            "quantizer from its options alone. Make the value an option, or learn it in a "
            "component of the kind 'residual'."
        )
    return quantizer


class EntropyModel(nn.Module):
    """Holds the components that predict the distribution of the latents. It has no `forward`.

    A component that the recipe leaves out is None.

    Attributes:
        layout: The slices and passes into which y is divided.
        embedded_layout: `layout` with the channel counts of the embedding's features. Without an
            embedding, it equals `layout`.
        priors: The `Prior` of z under the key `z`, and in a model without a head, of y under `y`.
        spread: Estimates the typical magnitude of each channel of y, for `View.spreads`.
        contexts: The context models, each in a `Slot` together with its wrapper.
        head: The recipe's `parameters` component, which predicts the means and scales.
        extra: Predicts the distribution's extra parameters, if it has any.
    """

    def __init__(self, recipe: EntropyRecipe, transform: Transform) -> None:
        super().__init__()
        self.recipe = recipe
        channels = transform.latent_channels
        self.hyperprior: Hyperprior | None = self._optional("hyperprior", channels)
        self.priors = nn.ModuleDict()
        if self.hyperprior is not None:
            self.priors["z"] = create("prior", recipe.prior, self.hyperprior.side_channels)
        if not recipe.parameters:
            self.priors["y"] = create("prior", recipe.prior, channels)
        self.spread = (MeasuredSpread if recipe.spread == "measured" else RankedSpread)(channels)
        self.order: Order = create("order", recipe.order_node)
        if getattr(self.order, "passes", None) not in range(1, MAX_PASSES + 1):
            raise ComponentError(
                f"{type(self.order).__name__}.passes must be from 1 to {MAX_PASSES}."
            )
        self.layout = self.embedded_layout = Layout(
            slices=_slice_widths(recipe.slices, channels),
            passes=self.order.passes,
            hyper_channels=self.hyperprior.feature_channels if self.hyperprior else 0,
            groups=count_groups(self.order),
            smooth_channels=transform.smooth_channels,
            slope=self.order.slope,
        )
        self._build_contexts()
        self._build_predictors()
        if self.layout.slope:
            self._check_serial()
        self._plans: dict[tuple[Any, ...], list[Pass]] = {}

    def _optional(self, kind: str, *widths: object) -> Any:
        """Build a component from its entry in the recipe, or return None if there is no entry."""
        node = getattr(self.recipe, kind)
        return None if node is None else create(kind, node, *widths)

    def _build_contexts(self) -> None:
        recipe, layout = self.recipe, self.layout
        self.embedding: Embedding | None = self._optional("embedding", layout)
        if self.embedding is not None:
            slices = tuple(self.embedding.width(index) for index in range(len(layout.slices)))
            self.embedded_layout = replace(layout, slices=slices, smooth_channels=0)
        self.contexts = Slots()
        for label in recipe.contexts:
            self.contexts[f"{label}_"] = Slot(label, recipe, layout, self.embedded_layout)

    def _build_predictors(self) -> None:
        recipe, layout = self.recipe, self.layout
        widths = tuple(
            tuple(sum(self.context_widths(index, p).values()) for p in range(layout.passes))
            for index in range(len(layout.slices))
        )
        self.head: Parameters | None = self._optional("parameters", layout, widths)
        self.residual: Residual | None = self._optional("residual", layout, widths)
        self.skip: Skip | None = self._optional("skip", layout)
        self.distribution: Distribution = create("distribution", recipe.distribution)
        grids = _check_grids(self.distribution)
        self.extra = ExtraParameters(layout, widths, grids) if grids and self.head else None
        self.quantizer: Quantizer = _create_quantizer(recipe, layout)

    def _check_serial(self) -> None:
        """Raise if the order or the components cannot be used for coding in wavefronts."""
        if (self.layout.passes, self.layout.groups) != (1, 1) or self.layout.slope < 0:
            raise ComponentError(
                f"{type(self.order).__name__} has a slope, so it must have one pass and no channel "
                "groups, and the slope must be positive."
            )
        parts = ("parameters", self.head, "pointwise"), ("skip", self.skip, "threshold")
        for kind, part, alternative in parts:
            if part is not None and part.reads_neighbours:
                raise RecipeError(
                    f"entropy_model.{kind} reads neighbouring positions, but the serial order "
                    f"'{self.recipe.order_node['type']}' predicts one wavefront at a time. Set "
                    f"entropy_model.{kind} to {alternative}, or use another order."
                )

    def passes(self, size: tuple[int, int], dtype: torch.dtype, device: torch.device) -> list[Pass]:
        """Return the passes over a y of this size. Training computes them only once."""
        if not (self.training or torch.compiler.is_compiling()):
            return plan_passes(self.order, self.layout, size, dtype, device)
        key = int(size[0]), int(size[1]), dtype, device
        self._keep_plan(*key)
        return self._plans[key]

    def _keep_plan(self, height: int, width: int, dtype: torch.dtype, device: torch.device) -> None:
        if (key := (height, width, dtype, device)) not in self._plans:
            with torch.inference_mode(False):
                passes = plan_passes(self.order, self.layout, (height, width), dtype, device)
            self._plans = dict([*self._plans.items(), (key, passes)][-_KEPT_PLANS:])

    # `torch.compile` runs the method while it traces, and leaves it out of the graph. The decorator
    # `torch.compiler.assume_constant_result` sets the same mark, but is slow to import.
    vars(_keep_plan)["_dynamo_marked_constant"] = True

    @property
    def affects_distortion(self) -> bool:
        """Whether ŷ, and so the distortion, can have a gradient for the entropy model's weights."""
        return self.residual is not None or not self.quantizer.straight_through

    def adopt(self, recipe: EntropyRecipe) -> None:
        """Switch to a recipe that differs only in parts without weights, such as the quantizer."""
        self.recipe = recipe
        self.quantizer = _create_quantizer(recipe, self.layout)

    def context_widths(self, index: int, pass_index: int) -> dict[str, int]:
        """Return each context's channel count in one pass, by label and in concatenation order."""
        return {label: slot.width(index, pass_index) for label, slot in self.contexts.labelled()}

    def prior(self, latent: str) -> Prior:
        return self.priors[latent]  # type: ignore[return-value]
