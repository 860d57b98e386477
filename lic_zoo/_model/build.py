"""Builds models from a recipe, from stored weights, or from both."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lic_zoo._checkpoints import records
from lic_zoo._checkpoints.identity import identity, same_network
from lic_zoo._checkpoints.loading import (
    Checkpoint,
    load_strictly,
    read_checkpoint,
    read_located,
)
from lic_zoo._checkpoints.references import is_checkpoint, locate_record
from lic_zoo._model.advice import refuse_if_unlearnable
from lic_zoo._model.graft import Graft, graft
from lic_zoo._model.graft_rates import with_rate_offset
from lic_zoo._model.model import Model
from lic_zoo._network.construction import construct
from lic_zoo._network.provenance import Provenance
from lic_zoo._recipe.compose import RecipeSource, Tree, compose
from lic_zoo._recipe.migration import fit_to_stored, fit_to_tensors
from lic_zoo._recipe.schema import Recipe, check, resolve, source_name
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import CheckpointError, LicError, UsageError
from lic_zoo.interfaces import Component

Overrides = Sequence[tuple[str, Any]]

_logger = logging.getLogger("lic_zoo")


def build_untrained(recipe: Recipe) -> Model:
    """Return a model with newly initialised weights."""
    model = construct(Model, recipe)
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, Component):
                module.initialize()
    model.mark_untrained()
    return model


class Start(NamedTuple):
    """The weights of a warm start. `model` is None if their stored recipe cannot be built."""

    name: str
    tensors: Mapping[str, Tensor]
    model: Model | None


def read_start(start: PathLike | Model) -> Start:
    if isinstance(start, Model):
        return Start("the model", start.state_dict(), start)
    checkpoint = read_checkpoint(start)
    try:
        source = build_from_checkpoint(checkpoint, None, [])
    except LicError:  # Without the recipe or its plugins, only names and shapes can be matched.
        source = None
    name = os.fspath(start) if checkpoint.trusted else checkpoint.name
    return Start(name, dict(checkpoint.tensors), source)


def build_warm_started(recipe: Recipe, start: Start) -> tuple[Model, Graft]:
    """Return a new model with the matching weights of `start`, and a report of what was loaded."""
    model, source = build_untrained(recipe), start.model
    report = graft(model, start.tensors, source, start.name)
    if not report.loaded:
        raise CheckpointError(f"No tensor of {start.name} fits the recipe.")
    loaded, kept = report.loaded, report.kept
    if source is not None and source.is_untrained():
        kept = False
    elif source is not None and source.provenance.new_columns.keys() & report.new_columns.keys():
        loaded &= source.provenance.trained_tensors  # The source is itself an untrained graft.
    if source is not None and model.entropy_model.contexts and not source.entropy_model.contexts:
        # Only contexts read an embedding, so the source's embedding has never been trained.
        loaded = frozenset(n for n in loaded if not n.startswith("entropy_model.embedding."))
    model.provenance = Provenance(
        trained_tensors=loaded,
        new_columns=report.new_columns,
        keeps_function=kept,
        source=(source.identity() if source else identity(recipe, start.tensors, {})).hex(),
    )
    return model, report


def build_for_training(recipe: Recipe, start: PathLike | Model | None) -> tuple[Model, str | None]:
    """Return a model that the user is about to train, and the report of any warm start."""
    if start is None:
        model, report = build_untrained(recipe), None
    else:
        weights = read_start(start)
        recipe = with_rate_offset(recipe, weights.model) if weights.model else recipe
        model, result = build_warm_started(recipe, weights)
        report = result.text
    if not model.provenance.trained_tensors >= model.state_dict().keys():
        refuse_if_unlearnable(model)
    return model, report


def _tree_for(checkpoint: Checkpoint, recipe: RecipeSource | None, overrides: Overrides) -> Tree:
    """Return the composed recipe for loading a checkpoint: `recipe`, or else the stored recipe."""
    stored = checkpoint.recipe
    if recipe is None:
        tree = compose(checkpoint.own_recipe(), overrides)
        if checkpoint.quantizer is not None:
            tree = _with_quantizer(checkpoint, tree, overrides)
    else:
        # λ and the metric describe the weights, so they apply to any recipe.
        facts = [(key, stored[key]) for key in ("lmbda", "rate_offset", "metric") if key in stored]
        widths = _imported_widths(stored, recipe, overrides)
        tree = compose(recipe, [*facts, *widths, *overrides])
    if not checkpoint.written:
        fit_to_tensors(tree, checkpoint.tensors)
    elif recipe is not None:
        fit_to_stored(tree, checkpoint.written, stored)
    return tree


def _with_quantizer(checkpoint: Checkpoint, plain: Tree, overrides: Overrides) -> Tree:
    """Return the recipe with the quantizer from the weights' record, unless it is overridden."""
    chosen = [("entropy_model.quantizer", checkpoint.quantizer), *overrides]
    tree = compose(checkpoint.recipe, chosen)
    named = (tree["entropy_model"] or {}).get("quantizer")
    return tree if isinstance(named, dict) and named.get("type") == checkpoint.quantizer else plain


def _imported_widths(stored: Tree, recipe: RecipeSource, overrides: Overrides) -> Overrides:
    """Return the widths that an importer read from a file, if `recipe` is the imported
    architecture.
    """
    if not isinstance(stored.get("extends"), str):
        return []
    if not same_network(resolve(stored["extends"]), resolve(recipe, overrides)):
        return []
    return [(key, value) for key, value in stored.items() if key != "extends"]


def names_metric(overrides: Overrides) -> bool:
    return any(key in ("metric", "metric.type") for key, _ in overrides)


def build_from_checkpoint(
    checkpoint: Checkpoint, recipe: RecipeSource | None, overrides: Overrides
) -> Model:
    """Return a model with exactly the checkpoint's weights, from `recipe` or the stored recipe."""
    name = checkpoint.name if recipe is None else source_name(recipe)
    resolved = check(_tree_for(checkpoint, recipe, overrides), name)
    span = checkpoint.recipe.get("lmbda")
    if checkpoint.spelling is not None:  # An importer's recipe may inherit λ through `extends`.
        span = compose(checkpoint.recipe).get("lmbda")
    span = list(span) if isinstance(span, tuple) else span
    given = resolved.model_dump(mode="json")["lmbda"]
    if checkpoint.recipe and span != given and list in (type(span), type(given)):
        kind = f"cover λ in {span}, chosen by quality" if isinstance(span, list) else "have one λ"
        raise UsageError(f"These weights {kind}, so lmbda (--lambda) cannot be {given}.")
    with torch.random.fork_rng([]):
        model = construct(
            Model, resolved, trusted=checkpoint.trusted and recipe is None and not overrides
        )
    load_strictly(model, checkpoint)
    model.provenance = Provenance(
        plugin_defaults=checkpoint.defaults,
        trained_tensors=frozenset(checkpoint.tensors),
        metric_is_stored=not names_metric(overrides),
        keeps_function=True,
    )
    return model.eval()


def named_weights(recipe: str, version: bool | str) -> Checkpoint:
    """Return the trained weights of a named recipe, even if a file has the same name."""
    if not records.versions(recipe):
        resolve(recipe)  # Reports a misspelt name as unknown, and not as lacking weights.
    record = records.find(recipe, version)
    return read_located(locate_record(record, recipe.strip()))


def load_named_model(
    named: PathLike | None, weights: PathLike | None, overrides: Overrides
) -> Model:
    """Return the model for `--model` and `--weights`. It never has random weights."""
    if weights is not None:
        return build_from_checkpoint(read_checkpoint(weights), named, overrides)
    if named is not None and (isinstance(named, os.PathLike) or is_checkpoint(named)):
        return build_from_checkpoint(read_checkpoint(named), None, overrides)
    name, _, version = (named or records.DEFAULT_RECIPE).partition("@")
    return build_from_checkpoint(named_weights(name, version or True), None, overrides)


def as_overrides(overrides: Mapping[str, Any] | None, fields: Mapping[str, Any]) -> Overrides:
    if not isinstance(overrides, Mapping | None):
        raise UsageError(
            f"The second argument is a mapping of overrides, but is {overrides!r:.80}."
        )
    return [*fields.items(), *(overrides or {}).items()]


def build_model(
    recipe: RecipeSource,
    overrides: Mapping[str, Any] | None = None,
    /,
    *,
    pretrained: bool | str = False,
    weights: PathLike | None = None,
    warm_start: PathLike | Model | None = None,
    **fields: Any,
) -> Model:
    """Build a model from a recipe.

    With `pretrained` or `weights`, the model is returned in evaluation mode. Otherwise it is in
    training mode. At most one of `pretrained`, `weights` and `warm_start` may be given.

    Args:
        recipe: The name of an installed recipe, the path of a YAML file, or a mapping.
        overrides: Changes to the recipe by dotted path, such as `{"entropy_model.slices": 5}`.
        pretrained: Load the recipe's trained weights. True selects the newest version, and a
            string selects a version such as `"v1"` or `"mse-3"`. The model is built from the recipe
            that is stored with those weights.
        weights: Anything that `load_model` accepts. The weights must fit the recipe exactly.
        warm_start: A model, or anything that `load_model` accepts. It may have a different
            recipe. Layers with matching names and shapes are loaded. A new context, wrapper,
            residual or distribution parameter starts without any effect on the output. The logger
            `lic_zoo` reports what was loaded, and whether the output is unchanged.
        **fields: Changes to top-level fields, such as `transform="token_mixing"` or `lmbda=0.013`.
    """
    changes = as_overrides(overrides, fields)
    if sum([bool(pretrained), weights is not None, warm_start is not None]) > 1:
        raise UsageError("Give only one of pretrained, weights and warm_start.")
    if pretrained:
        if not isinstance(recipe, str):
            raise CheckpointError("pretrained needs a recipe's name. Pass changes as overrides.")
        return build_from_checkpoint(named_weights(recipe, pretrained), None, changes)
    if weights is not None:
        return build_from_checkpoint(read_checkpoint(weights), recipe, changes)
    model, report = build_for_training(resolve(recipe, changes), warm_start)
    if report:
        _logger.warning("%s", report)
    return model


def load_model(
    path: PathLike, overrides: Mapping[str, Any] | None = None, /, **fields: Any
) -> Model:
    """Load a trained model from a checkpoint, and return it in evaluation mode.

    Args:
        path: A lic_zoo checkpoint, the folder of a training run, a name such as `lite@v1`, a
            published MLIC++, DCAE or CompressAI checkpoint, a file that a plugin's importer reads,
            or a URL of the form `https://...` or `hf://OWNER/REPOSITORY/FILE`.
        overrides: Changes to the stored recipe by dotted path, as for `build_model`.
        **fields: Changes to top-level fields. Published checkpoints do not record their λ, so pass
            `lmbda=` if you want to use latent refinement with them.
    """
    return build_from_checkpoint(read_checkpoint(path), None, as_overrides(overrides, fields))
