"""The fields of a recipe, and their validation against the registered components."""

import contextlib
import functools
import json
import threading
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, create_model, field_validator

from lic_zoo._recipe.compose import RecipeSource, compose
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._recipe.frozen import FROZEN
from lic_zoo._registry import registry
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.options import Positive, Width

Node = dict[str, Any]
"""A component's `type` and its options. A context's node may hold a `wrapper` node too."""

BUILT_FROM = "lic_zoo_built_from"
"""The attribute in which a component keeps its name and options, which saving checks."""

Label = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,63}$")]
Proportions = Annotated[list[Positive], Field(min_length=1, max_length=64)]


Named = Node | str
"""A node, or the name alone of a component without options."""


def as_node(value: Named) -> Node:
    return {"type": value} if isinstance(value, str) else value


class EntropyRecipe(Fields):
    folded = ("extends", "rate_weight")

    hyperprior: Node | None = Field(None, description="The side latent and its features.")
    prior: Named = Field(
        "factorized", description="The distribution of z, and of y in a model without `parameters`."
    )
    slices: Annotated[Width, Field(le=64)] | Proportions = Field(
        1, description="A count or a list of proportions. The last slice takes any remainder."
    )
    checkerboard: bool = Field(False, description="Short for `order: checkerboard`.")
    order: Named | None = Field(
        None, description="The passes over each slice. Without it, `checkerboard` decides."
    )
    spread: Literal["ranked", "measured"] | None = Field(
        None,
        description="Where each channel's usual size, `view.spreads`, comes from. `measured` takes "
        "it from the first training batches, and fits any transform. `ranked` is a fixed formula "
        "that fits only a transform with `ranked_channels`, such as `lapped`. By default the "
        "transform decides.",
    )
    embedding: Node | None = Field(
        None, description="What contexts read of a slice. Without it they read its values."
    )
    contexts: dict[Label, Node] = Field(
        {}, description="Contexts by label, joined in this order. `null` removes one, or all."
    )
    wrapper: Node | None = Field(
        None, description="Goes around each context that has no `wrapper` of its own."
    )
    parameters: Node | None = Field(
        None, description="Predicts means and scales. Without it, y has a factorised prior."
    )
    residual: Node | None = Field(None, description="The latent residual prediction.")
    skip: Node | None = Field(None, description="Chooses the elements that need no coding.")
    skipping: Literal["lossy", "lossless"] = Field(
        "lossy",
        description="Whether every skipped symbol becomes 0, or the file lists those that are not. "
        "Each then costs about 17 bits, so `lossless` suits a skip component that seldom errs.",
    )
    distribution: Named = Field(
        "gaussian", description="The distribution that a mean and a scale describe."
    )
    quantizer: Named = Field(
        "rounding",
        description="How offsets from the mean become symbols. The weights do not depend on it. "
        "`entropy_model.rate_weight` is short for its option of that name.",
    )
    drift: Annotated[float, Field(ge=0, le=0.01)] = Field(
        4e-4,
        description="The drift in ln σ that files are guarded against. Only the encoder uses it.",
    )

    legacy: list[Annotated[str, Field(max_length=80)]] = Field(
        [],
        max_length=256,
        description="Plugin components, as `kind:name`, whose weights were trained before version "
        "0.3. They keep the view and the defaults of that time. Loading a checkpoint sets it.",
    )

    @field_validator("contexts", mode="before")
    @classmethod
    def _drop_removed(cls, contexts: Any) -> Any:
        if isinstance(contexts, dict):
            return {label: node for label, node in contexts.items() if node is not None}
        return {} if contexts is None else contexts

    @property
    def order_node(self) -> Node:
        return as_node(self.order or ("checkerboard" if self.checkerboard else "single"))

    @property
    def distribution_node(self) -> Node:
        return as_node(self.distribution)

    @property
    def prior_node(self) -> Node:
        return as_node(self.prior)

    @property
    def quantizer_node(self) -> Node:
        return as_node(self.quantizer)

    def is_legacy(self, kind: str, node: Node | None) -> bool:
        return node is not None and f"{kind}:{node['type']}" in self.legacy


class Recipe(Fields):
    folded = ("extends",)

    description: str = Field("", description="One line for `lic-zoo list`. It is not inherited.")
    transform: Node = Field(description="The analysis and synthesis pair.")
    entropy_model: EntropyRecipe = Field(
        description="The name of an entropy model, or the fields below, with `extends` if you like."
    )
    refiners: list[Node] = Field(
        [],
        max_length=16,
        description="Work for each image, in order.",
    )
    lmbda: Positive | tuple[Positive, Positive] | None = Field(
        None,
        description="The λ of the weights. A pair makes a variable-rate model over that range.",
    )
    rate_offset: Annotated[float, Field(ge=-20, le=20)] | None = Field(
        None,
        description="The rate setting that the networks get at the centre of `lmbda`. A warm start "
        "from a variable-rate model sets it, so that each λ starts where the source is.",
    )
    metric: Named = Field("mse", description="The distortion that λ weighs.")
    schedule: str = Field(
        "mlic++",
        description="What `lic-zoo train` follows: a name, or a path from the recipe it is given.",
    )

    @field_validator("description", mode="before")
    @classmethod
    def _blank(cls, description: Any) -> Any:
        return "" if description is None else description

    @field_validator("refiners", mode="before")
    @classmethod
    def _names_as_nodes(cls, refiners: Any) -> Any:
        if isinstance(refiners, list | tuple):
            return [{"type": node} if isinstance(node, str) else node for node in refiners]
        return [] if refiners is None else refiners

    @field_validator("lmbda")
    @classmethod
    def _rising(cls, lmbda: Any) -> Any:
        if isinstance(lmbda, tuple) and not lmbda[0] < lmbda[1] <= lmbda[0] * 1e6:
            raise ValueError("A range of λ must rise, by a factor of at most a million")
        return lmbda

    @property
    def metric_node(self) -> Node:
        return as_node(self.metric)

    def nodes(self) -> Iterator[tuple[str, str, Node]]:
        """Yield the place, kind and node of every component."""
        yield "transform", "transform", self.transform
        for kind in ("hyperprior", "embedding", "wrapper", "parameters", "residual", "skip"):
            if (node := getattr(self.entropy_model, kind)) is not None:
                yield f"entropy_model.{kind}", kind, node
        for label, node in self.entropy_model.contexts.items():
            yield f"entropy_model.contexts.{label}", "context", node
            if node.get("wrapper") is not None:
                yield f"entropy_model.contexts.{label}.wrapper", "wrapper", node["wrapper"]
        yield "entropy_model.order", "order", self.entropy_model.order_node
        yield "entropy_model.distribution", "distribution", self.entropy_model.distribution_node
        yield "entropy_model.prior", "prior", self.entropy_model.prior_node
        yield "entropy_model.quantizer", "quantizer", self.entropy_model.quantizer_node
        yield "metric", "metric", self.metric_node
        for index, node in enumerate(self.refiners):
            yield f"refiners.{index}", "refiner", node


@functools.cache
def options_schema(entry: registry.Entry) -> type[Fields]:
    """Return the options of a component, read from its constructor."""
    cls = registry.load(entry)
    try:
        hints = typing.get_type_hints(cls.__init__, include_extras=True)
        fields: dict[str, Any] = {
            option.name: (
                hints[option.name],
                ... if option.default is option.empty else option.default,
            )
            for option in registry.options(entry.kind, cls)
        }
        schema = create_model(cls.__name__, __base__=Fields, **fields)
        schema.model_rebuild()
    except (NameError, TypeError) as cause:
        raise ComponentError(f"The options of the {entry} cannot be validated: {cause}") from cause
    return schema


def option_defaults(entry: registry.Entry) -> dict[str, Any]:
    """Return each option's default, as a recipe would hold it."""
    fields = options_schema(entry).model_fields
    return json.loads(json.dumps({name: f.default for name, f in fields.items()}, default=str))


def options_of(kind: str, node: Node) -> Node:
    reserved = ("type", "wrapper") if kind == "context" else ("type",)
    return {key: value for key, value in node.items() if key not in reserved}


def component_class(kind: str, node: Node) -> Any:
    return registry.get_component(kind, node["type"])


_constructing = threading.RLock()


@contextlib.contextmanager
def _frozen_defaults() -> Iterator[None]:
    """Give the built-in classes their frozen defaults, for a plugin that builds on one of them."""
    with contextlib.ExitStack() as stack:
        for component, frozen in FROZEN.items():
            entry = registry.find(*component.split(":"))
            defaults = registry.load(entry).__init__.__kwdefaults__
            stack.callback(defaults.update, dict(defaults))
            # The schema is cached, so it has to be read before the defaults change.
            defaults.update(validate(options_schema(entry), frozen, component))
        yield


def create(kind: str, node: Node, *widths: Any, legacy: bool = False) -> Any:
    """Return a new component from a node of a resolved recipe."""
    entry = registry.find(kind, node["type"])
    options = validate(options_schema(entry), options_of(kind, node), str(entry))
    cls = registry.load(entry)
    with contextlib.ExitStack() as stack:
        if entry.provider != registry.CORE:  # Only a plugin can leave out a built-in's options.
            stack.enter_context(_constructing)
        if legacy:
            stack.enter_context(_frozen_defaults())
        component = cls(*widths, **dict(options))
    vars(component)[BUILT_FROM] = (entry.name, options.model_dump(mode="json"))
    return component


def _resolve_node(source: str, place: str, kind: str, node: Any) -> None:
    """Validate a node, and fill in its defaults in place."""
    if not isinstance(node, dict) or not isinstance(node.get("type"), str):
        raise RecipeError(f"{source}: {place} needs a 'type', the name of a {kind}.")
    try:
        entry = registry.find(kind, node["type"].strip())
    except ComponentError as cause:
        raise RecipeError(f"{source}: {place}: {cause}") from None
    options = validate(options_schema(entry), options_of(kind, node), source, place)
    wrapper = {"wrapper": node["wrapper"]} if node.get("wrapper") is not None else {}
    node.clear()
    node.update(type=entry.name, **options.model_dump(mode="json"), **wrapper)


def _shortest(node: Node) -> Named:
    return node["type"] if len(node) == 1 else node


def check(tree: Any, source: str) -> Recipe:
    """Return a composed tree as a recipe, with every option written out."""
    recipe = validate(Recipe, tree, source).model_copy(deep=True)
    entropy = recipe.entropy_model
    entropy.order = entropy.order_node
    entropy.distribution = entropy.distribution_node
    entropy.prior = entropy.prior_node
    entropy.quantizer = {"type": "rounding"} | entropy.quantizer_node
    recipe.metric = recipe.metric_node
    for place, kind, node in recipe.nodes():
        _resolve_node(source, place, kind, node)
    # Each has one spelling, the shortest, since identities depend on the spelling.
    entropy.checkerboard = entropy.order == {"type": "checkerboard"}
    has_short_form = entropy.checkerboard or entropy.order == {"type": "single"}
    entropy.order = None if has_short_form else _shortest(entropy.order)
    entropy.distribution = _shortest(entropy.distribution)
    entropy.prior = _shortest(entropy.prior)
    recipe.metric = _shortest(recipe.metric)
    predicting = entropy.hyperprior or entropy.contexts or entropy.skip
    if predicting and not entropy.parameters:
        raise RecipeError(
            f"{source}: entropy_model.parameters is missing, and a hyperprior, a context or a "
            "skip component needs it. Try 'parameters: pointwise'."
        )
    return recipe


def resolve(source: RecipeSource, overrides: Iterable[tuple[str, Any]] = ()) -> Recipe:
    """Return the complete, valid recipe for a name, a path or a mapping."""
    return check(compose(source, overrides), source_name(source))


def source_name(source: RecipeSource) -> str:
    return "recipe" if isinstance(source, Mapping) else str(source)
