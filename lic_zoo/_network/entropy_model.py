"""Builds the components of an entropy model from a recipe. `walk.py` runs them."""

from dataclasses import replace
from typing import Any

from torch import nn

from lic_zoo._network.conditional import check_grids
from lic_zoo._network.extra import ExtraParameters
from lic_zoo._network.passes import MAX_PASSES, count_groups
from lic_zoo._network.slots import Slot, Slots
from lic_zoo._network.spread import MeasuredSpread, RankedSpread
from lic_zoo._recipe.components import Node, create
from lic_zoo._recipe.schema import EntropyRecipe
from lic_zoo._utils.introspection import mentions
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.interfaces import (
    Distribution,
    Embedding,
    Hyperprior,
    Layout,
    Order,
    Parameters,
    Prior,
    Quantizer,
    Residual,
    Skip,
    Transform,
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
        self.hyperprior: Hyperprior | None = self._optional(
            "hyperprior", recipe.hyperprior, channels
        )
        self.priors = nn.ModuleDict()
        if self.hyperprior is not None:
            self.priors["z"] = create("prior", recipe.prior_node, self.hyperprior.side_channels)
        if not recipe.parameters:
            self.priors["y"] = create("prior", recipe.prior_node, channels)
        self.spread = RankedSpread(channels)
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
        measure_by_default = not transform.ranked_channels and self._reads_spreads()
        if recipe.spread == "measured" or (recipe.spread is None and measure_by_default):
            self.spread = MeasuredSpread(channels)

    def _optional(self, kind: str, node: Node | None, *widths: object) -> Any:
        """Build a component from its entry in the recipe, or return None if there is no entry."""
        if node is None:
            return None
        return create(kind, node, *widths, legacy=self.recipe.is_legacy(kind, node))

    def _build_contexts(self) -> None:
        recipe, layout = self.recipe, self.layout
        self.embedding: Embedding | None = self._optional("embedding", recipe.embedding, layout)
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
        self.head: Parameters | None = self._optional(
            "parameters", recipe.parameters, layout, widths
        )
        self.residual: Residual | None = self._optional("residual", recipe.residual, layout, widths)
        self.skip: Skip | None = self._optional("skip", recipe.skip, layout)
        self.distribution: Distribution = create("distribution", recipe.distribution_node)
        grids = check_grids(self.distribution)
        self.extra = ExtraParameters(layout, widths, grids) if grids and self.head else None
        self.quantizer: Quantizer = create("quantizer", recipe.quantizer_node, layout)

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

    def _reads_spreads(self) -> bool:
        """Return True if the code of any component uses `view.spreads`."""
        classes = {type(module) for part in self.children() for module in part.modules()}
        return any(mentions(cls, "spreads") for cls in classes)

    @property
    def affects_distortion(self) -> bool:
        """Whether ŷ, and so the distortion, can have a gradient for the entropy model's weights."""
        return self.residual is not None or not self.quantizer.straight_through

    def adopt(self, recipe: EntropyRecipe) -> None:
        """Switch to a recipe that differs only in parts without weights, such as the quantizer."""
        self.recipe = recipe
        self.quantizer = create("quantizer", recipe.quantizer_node, self.layout)

    def context_widths(self, index: int, pass_index: int) -> dict[str, int]:
        """Return each context's channel count in one pass, by label and in concatenation order."""
        return {label: slot.width(index, pass_index) for label, slot in self.contexts.labelled()}

    def prior(self, latent: str) -> Prior:
        return self.priors[latent]  # type: ignore[return-value]
