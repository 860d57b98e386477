"""Holds each context model of a recipe together with its wrapper, and decides when it runs."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor, nn

from lic_zoo._recipe.components import component_class, create
from lic_zoo._recipe.schema import EntropyRecipe
from lic_zoo._utils.introspection import mentions
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, SerialContext, View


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


def _check_serial(label: str, layout: Layout, wrapped: bool) -> None:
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


def _sets_shared(context: Context) -> bool:
    """Return True if the context sets `shared` itself, and does not just inherit the default."""
    owners = [context, *(cls for cls in type(context).__mro__ if cls is not Context)]
    return any("shared" in vars(owner) for owner in owners)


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
        self.label = label
        node = recipe.contexts[label]
        self._legacy = recipe.is_legacy("context", node)
        cls = component_class("context", node)
        self.raw: bool = cls.reads_raw_slices
        if cls.reads_raw_slices is None:
            self.raw = not self._legacy and mentions(cls, "symbols", "anchor_symbols")
        if raw.groups > 1 and not cls.supports_channel_groups:
            raise RecipeError(
                f"entropy_model.contexts.{label} ({node['type']}) needs all the channels of a "
                f"position to be decoded in one pass, but the order '{recipe.order_node['type']}' "
                f"decodes them in {raw.groups} groups. Remove the context, or use an order such as "
                "checkerboard or quadtree."
            )
        wrapper = node.get("wrapper") or recipe.wrapper
        if issubclass(cls, SerialContext):
            _check_serial(label, raw, wrapper is not None)
        layout = raw if self.raw else embedded
        self.context: Context = create("context", node, layout, legacy=self._legacy)
        if self._legacy and not _sets_shared(self.context):
            self.context.shared = True  # The default that weights from before version 0.3 expect.
        self.passes = _active_passes(label, self.context.passes, raw)
        self.widths = tuple(self.context.width(index) for index in range(len(raw.slices)))
        self.wrapper = create("wrapper", wrapper, self.widths) if wrapper else None
        self._legacy_wrapper = recipe.is_legacy("wrapper", wrapper)
        self._embedded = not self.raw and recipe.embedding is not None

    def width(self, index: int, pass_index: int) -> int:
        """Return the features' channel count in one pass, or 0 if the context does not run."""
        return self.widths[index] if pass_index in self.passes else 0

    @property
    def runs_once(self) -> bool:
        """Whether the context runs only in pass 0, and the later passes reuse its features."""
        return self.context.shared and self.passes[0] == 0

    def forward(self, view: View) -> Tensor:
        if view.pass_index == 0 or not self.runs_once:
            features = self.context(self._view_for(view, self._legacy))
            if self.wrapper is not None:
                features = self.wrapper(self._view_for(view, self._legacy_wrapper), features)
            view.scratch[self] = features
        return view.scratch[self]

    def _view_for(self, view: View, legacy: bool) -> View:
        """Return the view that a context or a wrapper was trained with.

        A plugin's weights from before version 0.3 expect the embedding's features in `symbols` and
        `anchor_symbols`.
        """
        if legacy and self._embedded:
            return replace(view, symbols=view.slices, anchor_symbols=view.anchors)
        return view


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
