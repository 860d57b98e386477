"""The fields of a recipe, their validation against the registered components, and a summary."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer, field_validator

from lic_zoo._recipe.catalog import as_yaml
from lic_zoo._recipe.components import (
    CONTEXT_KEYS,
    READS_RAW,
    Node,
    component_class,
    option_defaults,
    options_of,
    options_schema,
)
from lic_zoo._recipe.compose import RecipeSource, compose
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._registry import registry
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.options import Positive, Width

Label = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,63}$")]
Proportions = Annotated[list[Positive], Field(min_length=1, max_length=64)]

_VIEWERS = ("embedding", "context", "wrapper", "parameters", "residual", "skip")
"""The kinds of component with weights that receive a `View`."""


def _as_node(value: Any) -> Any:
    if not isinstance(value, str | Mapping):
        raise ValueError("It should be a component's name, or a mapping of 'type' and its options")
    return {"type": value} if isinstance(value, str) else value


def _shortest(node: Node) -> Node | str:
    return node["type"] if node.keys() == {"type"} else node


def _without_removed(labelled: Any) -> Any:
    if isinstance(labelled, dict):
        return {label: node for label, node in labelled.items() if node is not None}
    return {} if labelled is None else labelled


Named = Annotated[Node, BeforeValidator(_as_node)]
"""A node that may be given as just the name of a component, to use its default options."""

Short = Annotated[Named, PlainSerializer(_shortest)]
"""A node that is also saved as just the name, if the component has no options."""


class LossRecipe(Fields):
    """An entry of `losses`: a loss or a metric with its options, and its weight."""

    model_config = ConfigDict(extra="allow")

    type: str
    weight: Annotated[float, Field(ge=0)] = 1.0

    @property
    def kind(self) -> str:
        return "loss" if self.type.strip().lower() in registry.list_components("loss") else "metric"

    @property
    def node(self) -> Node:
        return self.model_dump(exclude={"weight"})


class EntropyRecipe(Fields):
    """The `entropy_model` section of a recipe."""

    model_config = ConfigDict(validate_default=True)
    shorthands = ("extends",)

    hyperprior: Named | None = Field(
        None,
        description="The hyperprior, which codes the side latent z and computes features from it. "
        "`null` means that the model has no z.",
    )
    prior: Short = Field(
        "factorized",  # type: ignore[arg-type]
        description="The learned distribution of z. In a model without `parameters`, it is also "
        "the distribution of y.",
    )
    slices: Annotated[Width, Field(le=64)] | Proportions = Field(
        1,
        description="How the channels of y are split into slices, which are coded one after "
        "another. Give the number of equal slices, or a list of their relative widths. The last "
        "slice takes any remaining channels.",
    )
    checkerboard: bool = Field(False, description="`true` is short for `order: checkerboard`.")
    order: Short | None = Field(
        None,
        description="The coding order, which divides each slice into passes. `null` means "
        "`checkerboard` if that field is `true`, and otherwise `single`, which is one pass.",
    )
    spread: Literal["ranked", "measured"] | None = Field(
        None,
        description="How the typical magnitude of each latent channel, `view.spreads`, is "
        "obtained. `measured` estimates it from the first training batches, and works with any "
        "transform. `ranked` is a fixed formula that only suits a transform with "
        "`ranked_channels`, such as `lapped`. `null` means `ranked` for such a transform, and "
        "`measured` for any other, as soon as a component `reads_spreads`. A saved recipe holds "
        "the choice.",
    )
    measured_by_default: bool = Field(
        False,
        description="Whether `spread: measured` was chosen by default, and so is not part of the "
        "model's identity. lic_zoo sets this field.",
    )
    embedding: Named | None = Field(
        None,
        description="A network that turns each decoded slice into features, for the context models "
        "whose `reads_raw_slices` is false. With `null`, they all read the decoded values.",
    )
    contexts: Annotated[dict[Label, Named], BeforeValidator(_without_removed)] = Field(
        {},
        description="The context models, each under a label of your choice. Their features are "
        "concatenated in this order. Setting a label to `null` removes an inherited context model, "
        "and `contexts: null` removes all of them. Besides its options, a context model may have "
        "a `wrapper`, and `reads_raw_slices`, which overrides the attribute of its class.",
    )
    wrapper: Named | None = Field(
        None,
        description="A module that processes the output of each context model that has no "
        "`wrapper` of its own. `null` means none.",
    )
    parameters: Named | None = Field(
        None,
        description="The entropy parameters network, which predicts the mean and scale of each "
        "element of y. With `null`, y is coded with the `prior`.",
    )
    residual: Named | None = Field(
        None,
        description="The latent residual prediction, which corrects the decoded values. `null` "
        "means none.",
    )
    skip: Named | None = Field(
        None,
        description="The component that chooses which elements of y are skipped instead of coded. "
        "With `null`, every element is coded.",
    )
    skipping: Literal["lossy", "lossless"] = Field(
        "lossy",
        description="What happens to a skipped symbol that is not 0. With `lossy`, it is decoded "
        "as 0. With `lossless`, the file lists it as an exception at a cost of about 17 bits, "
        "which suits a skip component that is seldom wrong.",
    )
    distribution: Short = Field(
        "gaussian",  # type: ignore[arg-type]
        description="The conditional distribution of each element of y, given its predicted mean "
        "and scale.",
    )
    quantizer: Named = Field(
        "rounding",  # type: ignore[arg-type]
        description="The quantizer, which turns the difference between y and its predicted mean "
        "into integer symbols. It can be changed without retraining.",
    )
    drift: Annotated[float, Field(ge=0, le=0.01)] = Field(
        4e-4,
        description="How much the logarithm of a predicted scale, ln σ, may differ between the "
        "encoder's and the decoder's machine. A larger value makes files more tolerant and "
        "slightly larger. A difference of up to half this value is always repaired. Only the "
        "encoder uses this field.",
    )

    @property
    def order_node(self) -> Node:
        return self.order or {"type": "checkerboard" if self.checkerboard else "single"}


class Recipe(Fields):
    """The top level of a recipe."""

    model_config = ConfigDict(validate_default=True)
    shorthands = ("extends",)

    description: str = Field(
        "",
        description="A one-line description, which `lic-zoo list` shows. It is not inherited "
        "through `extends`.",
    )
    transform: Named = Field(
        description="The analysis transform (g_a) and the synthesis transform (g_s)."
    )
    entropy_model: EntropyRecipe = Field(
        description="The name of an entropy model, or a mapping of the entropy model's fields. The "
        "mapping may start from a named entropy model with `extends`."
    )
    refiners: list[Named] = Field(
        [],
        max_length=16,
        description="The refiners, in order, each as a name or a mapping. A refiner is an "
        "optimisation that the encoder runs for each image: of the latent, of the coding tables or "
        "of the decoded image.",
    )
    lmbda: Positive | tuple[Positive, Positive] | None = Field(
        None,
        description="The weight λ in the loss, rate + λ × distortion. A pair `[low, high]` makes a "
        "variable-rate model that covers this range. With `null`, λ comes from the checkpoint, or "
        "must be given for training.",
    )
    rate_offset: Annotated[float, Field(ge=-20, le=20)] | None = Field(
        None,
        description="A constant that is added to the rate setting, ln(λ / the centre of `lmbda`), "
        "before the networks receive it. A warm start from a variable-rate model sets it, so that "
        "the new model starts at the source model's rate for the same λ. `null` means 0.",
    )
    metric: Short = Field("mse", description="The distortion metric in the loss.")  # type: ignore[arg-type]
    losses: Annotated[dict[Label, LossRecipe], BeforeValidator(_without_removed)] = Field(
        {},
        description="Further terms of the training loss, each under a label of your choice. A term "
        "is a loss or a metric, and may have a `weight`, which is 1 by default. Setting a label to "
        "`null` removes an inherited term. A checkpoint does not store this field.",
    )
    schedule: str = Field(
        "mlic++",
        description="The training schedule: a name, or the path of a YAML file. A relative path "
        "starts from the folder of the recipe that is being trained.",
    )

    @field_validator("description", "refiners", mode="before")
    @classmethod
    def _null_is_empty(cls, value: Any, info: Any) -> Any:
        return cls.model_fields[info.field_name].default if value is None else value

    @field_validator("lmbda")
    @classmethod
    def _rising(cls, lmbda: Any) -> Any:
        if isinstance(lmbda, tuple) and not lmbda[0] < lmbda[1] <= lmbda[0] * 1e6:
            raise ValueError(
                "A range of λ must rise: [low, high], with high at most a million times low"
            )
        return lmbda

    def nodes(self) -> Iterator[tuple[str, str, Node]]:
        """Yield the dotted path, the kind and the node of every component, except the losses."""
        yield "transform", "transform", self.transform
        for kind in ("hyperprior", "embedding", "wrapper", "parameters", "residual", "skip"):
            if (node := getattr(self.entropy_model, kind)) is not None:
                yield f"entropy_model.{kind}", kind, node
        for label, node in self.entropy_model.contexts.items():
            yield f"entropy_model.contexts.{label}", "context", node
            if node.get("wrapper") is not None:
                yield f"entropy_model.contexts.{label}.wrapper", "wrapper", node["wrapper"]
        yield "entropy_model.order", "order", self.entropy_model.order_node
        for kind in ("distribution", "prior", "quantizer"):
            yield f"entropy_model.{kind}", kind, getattr(self.entropy_model, kind)
        yield "metric", "metric", self.metric
        for index, node in enumerate(self.refiners):
            yield f"refiners.{index}", "refiner", node


def _resolve_node(source: str, place: str, kind: str, node: Any) -> None:
    """Validate a node and fill in its defaults, in place."""
    if not isinstance(node, dict) or not isinstance(node.get("type"), str):
        raise RecipeError(f"{source}: {place} needs a 'type', the name of a {kind}.")
    try:
        entry = registry.find(kind, node["type"].strip())
    except ComponentError as cause:
        raise RecipeError(f"{source}: {place}: {cause}") from None
    options = validate(options_schema(entry), options_of(kind, node), source, place)
    others = {key: node[key] for key in CONTEXT_KEYS if node.get(key) is not None}
    node.clear()
    node.update({"type": entry.name, **options.model_dump(mode="json"), **others})


def _reads_spreads(kind: str, node: Node) -> bool:
    """Return what a component's own class declares. Built-in classes only declare that they do."""
    entry = registry.find(kind, node["type"])
    declared = vars(registry.load(entry)).get("reads_spreads", entry.provider != registry.CORE)
    return bool(node[declared] if isinstance(declared, str) else declared)


def _default_spread(recipe: Recipe) -> Literal["ranked", "measured"] | None:
    """Return the spread that suits the components, or None while there is nothing to choose."""
    if component_class("transform", recipe.transform).ranked_channels:
        return "ranked"
    viewers = (_reads_spreads(kind, node) for _, kind, node in recipe.nodes() if kind in _VIEWERS)
    return "measured" if any(viewers) else None


def _record_choices(recipe: Recipe, source: str) -> None:
    """Write the choices that follow from the components' classes into the recipe."""
    entropy = recipe.entropy_model
    by_default = entropy.spread is None or entropy.measured_by_default
    default = _default_spread(recipe)
    # An unread `ranked` is dropped, or it would be forced on a component that is added later.
    if entropy.spread is None or (entropy.spread == "ranked" and default is None):
        entropy.spread = default
    entropy.measured_by_default = by_default and entropy.spread == "measured"
    for label, node in entropy.contexts.items():
        raw = node.pop(READS_RAW, component_class("context", node).reads_raw_slices)
        if not isinstance(raw, bool):
            raise RecipeError(
                f"{source}: entropy_model.contexts.{label}.{READS_RAW} is {raw!r}, but must be "
                "true or false."
            )
        if entropy.embedding is not None:
            node[READS_RAW] = raw


def check(tree: Any, source: str) -> Recipe:
    """Validate a merged mapping, and return it as a `Recipe` with every option filled in."""
    recipe = validate(Recipe, tree, source).model_copy(deep=True)
    entropy = recipe.entropy_model
    entropy.order = entropy.order_node
    entropy.quantizer = {"type": "rounding"} | entropy.quantizer
    for place, kind, node in recipe.nodes():
        _resolve_node(source, place, kind, node)
    for label, loss in recipe.losses.items():
        known = {*registry.list_components("loss"), *registry.list_components("metric")}
        if loss.type.strip().lower() not in known:
            hint = suggest(loss.type, known)
            raise RecipeError(f"{source}: losses.{label}: Unknown loss '{loss.type}'. {hint}")
        _resolve_node(source, f"losses.{label}", loss.kind, node := loss.node)
        recipe.losses[label] = LossRecipe(**node, weight=loss.weight)
    # These two orders have one spelling, because the model's identity hashes both fields.
    entropy.checkerboard = entropy.order == {"type": "checkerboard"}
    if entropy.checkerboard or entropy.order == {"type": "single"}:
        entropy.order = None
    predicting = entropy.hyperprior or entropy.contexts or entropy.skip
    if predicting and not entropy.parameters:
        raise RecipeError(
            f"{source}: entropy_model.parameters is missing, but a model with a hyperprior, a "
            "context model or a skip component needs it. Try 'parameters: pointwise'."
        )
    _record_choices(recipe, source)
    return recipe


def resolve(source: RecipeSource, overrides: Iterable[tuple[str, Any]] = ()) -> Recipe:
    """Return the complete, validated recipe for a name, a path or a mapping."""
    return check(compose(source, overrides), source_name(source))


def source_name(source: RecipeSource) -> str:
    """Return the name of a recipe for error messages."""
    return "recipe" if isinstance(source, Mapping) else str(source)


def changed_options(kind: str, node: Node) -> Node:
    """Return the options of a node that differ from their defaults."""
    defaults = option_defaults(registry.find(kind, node["type"]))
    return {name: node[name] for name, value in defaults.items() if node[name] != value}


def brief(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe as a mapping, without the fields and options that equal their defaults."""
    recipe = recipe.model_copy(deep=True)
    entropy = recipe.entropy_model
    if entropy.measured_by_default or entropy.spread == _default_spread(recipe) == "ranked":
        entropy.spread, entropy.measured_by_default = None, False
    for node in entropy.contexts.values():
        if node.get(READS_RAW) == component_class("context", node).reads_raw_slices:
            del node[READS_RAW]
    for _, kind, node in recipe.nodes():
        for name in options_of(kind, node).keys() - changed_options(kind, node).keys():
            del node[name]
    tree = recipe.model_dump(mode="json")
    for fields, schema in ((tree["entropy_model"], EntropyRecipe), (tree, Recipe)):
        for name, field in schema.model_fields.items():
            if fields[name] == field.default:
                del fields[name]
    return _collapse_names(tree)


def _collapse_names(value: Any) -> Any:
    if isinstance(value, dict):
        return _shortest({key: _collapse_names(item) for key, item in value.items()})
    return [_collapse_names(item) for item in value] if isinstance(value, list) else value


def summary(recipe: Recipe) -> str:
    return as_yaml(brief(recipe))
