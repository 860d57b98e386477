"""Builds models from a recipe, from stored weights, or from both."""

import copy
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lic_zoo._checkpoints import records
from lic_zoo._checkpoints.identity import identity, same_network
from lic_zoo._checkpoints.loading import Checkpoint, Overrides, read_checkpoint, read_located
from lic_zoo._model import saving
from lic_zoo._model.graft import graft, wake_contexts
from lic_zoo._model.model import Model
from lic_zoo._network.network import Rates, construct, has_shapes, tensor_shapes
from lic_zoo._network.provenance import Provenance
from lic_zoo._recipe.catalog import documents
from lic_zoo._recipe.components import create
from lic_zoo._recipe.compose import RecipeSource
from lic_zoo._recipe.schema import EntropyRecipe, Recipe, resolve
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import CheckpointError, LicError, RecipeError, UsageError
from lic_zoo.interfaces import Component

_logger = logging.getLogger("lic_zoo")


def build_untrained(recipe: Recipe) -> Model:
    """Return a model with newly initialised weights."""
    model = construct(Model, recipe)
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, Component):
                module.initialize()
    model.watch_loading()
    model.mark_built()
    return model


def names_metric(overrides: Overrides) -> bool:
    return any(key in ("metric", "metric.type") for key, _ in overrides)


def build_from_checkpoint(
    checkpoint: Checkpoint, recipe: RecipeSource | None, overrides: Overrides
) -> Model:
    """Return a model with exactly the checkpoint's weights, from `recipe` or the stored recipe."""
    resolved = checkpoint.resolve(recipe, overrides, partial(has_shapes, checkpoint.tensors))
    if not checkpoint.trusted or recipe is not None or overrides:
        # A small file may name a huge recipe, so the shapes are compared before it is built.
        checkpoint.refuse_misfit(tensor_shapes(resolved))
    with torch.random.fork_rng([]):
        model = construct(Model, resolved, trusted=True)
    model.load_state_dict(checkpoint.tensors)
    model.provenance = Provenance(
        plugin_defaults=checkpoint.defaults,
        trained_tensors=frozenset(checkpoint.tensors),
        metric_is_stored=not names_metric(overrides),
        keeps_function=True,
    )
    model.mark_built()
    return model.eval()


class Start(NamedTuple):
    """The weights of a warm start. `model` is None if their stored recipe cannot be built."""

    name: str
    tensors: Mapping[str, Tensor]
    model: Model | None


def read_start(start: PathLike | Model) -> Start:
    if isinstance(start, Model):
        return Start("the model", start.own_tensors(), start)
    checkpoint = read_checkpoint(start)
    try:
        source = build_from_checkpoint(checkpoint, None, [])
    except LicError:  # Without the recipe or its plugins, only names and shapes can be matched.
        source = None
    name = os.fspath(start) if checkpoint.trusted else checkpoint.name
    return Start(name, dict(checkpoint.tensors), source)


def lmbda_scale(recipe: Recipe) -> float | None:
    """Return the ratio of λ for the recipe's metric to λ for MSE, at a similar bit rate."""
    return create("metric", recipe.metric).lmbda_scale


def with_rate_offset(recipe: Recipe, source: Model) -> Recipe:
    """Return the recipe with a `rate_offset`, so that each λ starts at the source's bit rate.

    If either metric has no `lmbda_scale`, the centres of the two ranges of λ are matched instead.
    """
    before = source.resolved
    if source.gain is None or before.lmbda is None or recipe.lmbda is None:
        return recipe
    if recipe.transform["type"] != before.transform["type"]:
        return recipe
    ratio = Rates(recipe.lmbda).central_lmbda() / source.rates.central_lmbda()
    if recipe.metric != before.metric:
        old, new = lmbda_scale(before), lmbda_scale(recipe)
        if old and new:
            ratio *= old / new
        elif recipe.metric["type"] != before.metric["type"]:
            ratio = 1.0
    offset = round(source.rates.offset + math.log(ratio), 6)
    needed = offset != 0 or not Rates(recipe.lmbda).variable
    return recipe.model_copy(update={"rate_offset": offset if needed else None})


def build_warm_started(recipe: Recipe, start: Start) -> tuple[Model, str]:
    """Return a new model with the matching weights of `start`, and a report of what was loaded."""
    model, source = build_untrained(recipe), start.model
    found, report = graft(model, start.tensors, source, start.name)
    if not (loaded := found.trained_tensors):
        raise CheckpointError(f"No tensor of {start.name} fits the recipe.")
    if source is not None:
        origin = source.current_provenance()
        if origin.new_columns.keys() & found.new_columns.keys():
            loaded &= origin.trained_tensors  # The source is itself an untrained graft.
        if model.entropy_model.contexts and not source.entropy_model.contexts:
            # Only contexts read an embedding, so the source's embedding has never been trained.
            loaded = frozenset(n for n in loaded if not n.startswith("entropy_model.embedding."))
    model.provenance = Provenance(
        trained_tensors=loaded,
        new_columns=found.new_columns,
        keeps_function=found.keeps_function and not (source is not None and source.is_untrained()),
        source=(source.identity() if source else identity(recipe, start.tensors, {})).hex(),
    )
    model.mark_built()
    return model, report


def _relative(entropy: EntropyRecipe) -> bool | None:
    return (entropy.parameters or {}).get("relative")


def _context_types(entropy: EntropyRecipe) -> set[str]:
    return {node["type"] for node in entropy.contexts.values()}


def _nearest_learnable(model: Model) -> str:
    """Return the installed entropy model with a relative head and the most similar contexts."""
    wanted = _context_types(model.resolved.entropy_model)
    scores = {}
    for document in documents("entropy model"):
        try:
            other = resolve(model.resolved.model_dump(), [("entropy_model", document.name)])
        except LicError:  # The recipe of a broken plugin is not suggested.
            continue
        if _relative(other.entropy_model):
            types = _context_types(other.entropy_model)
            scores[document.name] = len(types & wanted), -len(types - wanted)
    return max(scores, key=scores.__getitem__)


def _refuse_if_unlearnable(model: Model) -> None:
    """Raise if the head expects channels of similar magnitude, but they differ greatly."""
    if model.transform.ranked_channels and _relative(model.resolved.entropy_model) is False:
        raise RecipeError(
            f"The channels of the transform '{model.resolved.transform['type']}' differ a "
            "hundredfold in magnitude. This entropy model predicts absolute means and scales, so "
            "it would need thousands of steps to do better than a factorized prior. Use "
            f"entropy_model={_nearest_learnable(model)}, which learns in minutes, or set "
            "entropy_model.parameters.relative to true."
        )


def build_for_training(recipe: Recipe, start: PathLike | Model | None) -> tuple[Model, str | None]:
    """Return a model that the user is about to train, and the report of any warm start."""
    if start is None:
        model, report = build_untrained(recipe), None
    else:
        weights = read_start(start)
        recipe = with_rate_offset(recipe, weights.model) if weights.model else recipe
        model, report = build_warm_started(recipe, weights)
    if not model.provenance.trained_tensors >= model.state_dict().keys():
        _refuse_if_unlearnable(model)
        wake_contexts(model)
    return model, report


def copy_for_training(source: Model, recipe: Recipe) -> tuple[Model, str | None]:
    """Return a copy of a user's model under `recipe`, and the report of any warm start."""
    saving.refuse_if_altered(source, source.own_tensors())
    if not same_network(with_rate_offset(recipe, source), source.resolved):
        return build_for_training(recipe, source)
    model = copy.deepcopy(source).float()
    for name in source.state_dict().keys() - source.own_tensors().keys():
        path, _, buffer = name.rpartition(".")
        delattr(model.get_submodule(path), buffer)
    model.resolved = recipe
    model.entropy_model.adopt(recipe.entropy_model)
    origin = source.current_provenance()
    model.provenance = replace(origin, source=origin.source or source.identity().hex())
    model.mark_built()
    return model, None


def named_weights(recipe: str, version: bool | str) -> Checkpoint:
    """Return the trained weights of a named recipe, even if a file has the same name."""
    if not records.versions(recipe):
        resolve(recipe)  # Reports a misspelt name as unknown, and not as lacking weights.
    record = records.find(recipe, version)
    return read_located(records.locate_record(record, recipe.strip()))


def load_named_model(
    named: PathLike | None, weights: PathLike | None, overrides: Overrides
) -> Model:
    """Return the model for `--model` and `--weights`. It never has random weights."""
    if weights is not None:
        return build_from_checkpoint(read_checkpoint(weights), named, overrides)
    if named is not None and (isinstance(named, os.PathLike) or records.is_checkpoint(named)):
        return build_from_checkpoint(read_checkpoint(named), None, overrides)
    name, _, version = (named or records.DEFAULT_MODEL).partition("@")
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
            residual, distribution parameter or block of `lapped` starts without any effect on the
            output. The logger `lic_zoo` reports what was loaded, and whether the output changed.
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
