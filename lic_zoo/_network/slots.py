"""Contexts in their places in a recipe."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor, nn

from lic_zoo._recipe.schema import EntropyRecipe, component_class, create
from lic_zoo._utils.introspection import mentions
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, SerialContext, View


def _served_passes(label: str, wanted: tuple[int, ...], layout: Layout) -> list[int]:
    passes = layout.passes
    if layout.slope and 0 not in wanted:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads the anchors of an earlier pass, but a serial "
            "order has one pass. Use the context 'masked' in its place, or another order."
        )
    if max(wanted, default=0) >= max(passes, 2) or min(wanted, default=0) < 0:
        raise RecipeError(
            f"entropy_model.contexts.{label} serves the passes {tuple(wanted)}, but this order has "
            f"only {tuple(range(passes))}. Set entropy_model.order, or change the context's passes."
        )
    if max(wanted, default=0) > 1:
        return sorted(wanted)
    served = [number for number in range(passes) if min(number, 1) in wanted]
    if not served:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads the anchors, but this entropy model has "
            "one pass. Set entropy_model.checkerboard to true, or remove the context."
        )
    return served


def _check_serial(label: str, layout: Layout, wrapped: bool) -> None:
    if not layout.slope:
        raise RecipeError(
            f"entropy_model.contexts.{label} reads earlier positions of its own pass, which needs "
            "a serial order. Set entropy_model.order to wavefront, or remove the context."
        )
    if wrapped:
        raise RecipeError(
            f"entropy_model.contexts.{label} is a serial context, and cannot have a wrapper: in "
            "training, the wrapper would see positions that are not decoded yet. Give the other "
            "contexts a wrapper each, in place of entropy_model.wrapper."
        )


def _sets_shared(context: Context) -> bool:
    owners = [context, *(cls for cls in type(context).__mro__ if cls is not Context)]
    return any("shared" in vars(owner) for owner in owners)


class Slot(nn.Module):
    """A context with any wrapper. It is built for the `embedded` layout unless it reads `raw`."""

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
            self.context.shared = True
        self.passes = _served_passes(label, self.context.passes, raw)
        self.widths = tuple(self.context.width(index) for index in range(len(raw.slices)))
        self.wrapper = create("wrapper", wrapper, self.widths) if wrapper else None
        self._legacy_wrapper = recipe.is_legacy("wrapper", wrapper)
        self._embedded = not self.raw and recipe.embedding is not None

    def width(self, index: int, pass_index: int) -> int:
        return self.widths[index] if pass_index in self.passes else 0

    @property
    def runs_once(self) -> bool:
        """Whether the features of pass 0 serve a slice's later passes too."""
        return self.context.shared and self.passes[0] == 0

    def forward(self, view: View) -> Tensor:
        if view.pass_index == 0 or not self.runs_once:
            features = self.context(self._as_seen(view, self._legacy))
            if self.wrapper is not None:
                features = self.wrapper(self._as_seen(view, self._legacy_wrapper), features)
            view.scratch[self] = features
        return view.scratch[self]

    def _as_seen(self, view: View, legacy: bool) -> View:
        """Weights from before version 0.3 were trained on embedded features in place of symbols."""
        if legacy and self._embedded:
            return replace(view, symbols=view.slices, anchor_symbols=view.anchors)
        return view


class Slots(nn.ModuleDict):
    """The slots by label and an underscore, since `keys` or `train` would hide an attribute."""

    def labelled(self) -> Iterator[tuple[str, Slot]]:
        for key, slot in self.items():
            if not isinstance(slot, Slot):
                raise RecipeError(
                    f"contexts['{key}'] cannot be set by hand. Graft it: build_model(recipe, "
                    '{"entropy_model.contexts.LABEL": NAME}, warm_start=model).'
                )
            yield key.removesuffix("_"), slot
