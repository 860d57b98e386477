"""From a configuration to the model at step 0 and the plan of its run. No file is written."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import xxhash
from pydantic import Field

from lic_zoo._model.build import build_for_training, copy_for_training, lmbda_scale, names_metric
from lic_zoo._model.model import Model
from lic_zoo._network.network import Rates
from lic_zoo._recipe.catalog import is_path
from lic_zoo._recipe.components import create
from lic_zoo._recipe.compose import RecipeSource
from lic_zoo._recipe.fields import Fields
from lic_zoo._recipe.schema import Recipe, resolve
from lic_zoo._training.config import Config
from lic_zoo._training.schedule import Schedule, Stage, check_parts, is_within, read_schedule
from lic_zoo._utils.text import some, suggest
from lic_zoo.errors import UsageError

_LEAST_USUAL_LMBDA = 2e-4  # For MSE. The papers' lowest λ is nine times as large.


class Plan(Fields):
    """Everything that determines the final weights. A resumed run must have the same plan.

    Checkpoints store the plan, so it holds no path of the user's machine.
    """

    recipe: dict[str, Any]
    schedule: Schedule
    steps: int | None = None
    minutes: float | None = None
    seed: int = 0
    amp: bool = False
    warm_start: str | None = None
    source: str | None = None
    """The identity of the weights that `warm_start` names."""
    schedule_name: str = Field("", exclude=True)
    """The name or the path of the schedule that was chosen. It is not stored."""

    def essentials(self) -> dict[str, Any]:
        """Return the settings that affect the result, without names and descriptions."""
        unused: dict[str, Any] = {
            "recipe": {"description", "schedule"},
            "schedule": {"description", "if_frozen", "if_trained", "lmbdas", "minutes"},
        }
        return self.model_dump(mode="json", exclude={"amp": True, "warm_start": True, **unused})

    def stage_recipe(self, stage: Stage) -> Recipe:
        return resolve(self.recipe, stage.overrides.items())

    def loss_weights(self, stage: Stage) -> dict[str, float]:
        """Return the weight of each of the recipe's losses that is in use in a stage."""
        weights = {label: loss["weight"] for label, loss in self.recipe["losses"].items()}
        return {label: weight for label, weight in (weights | stage.losses).items() if weight}

    def lengths(self) -> list[float]:
        """Return the length of each stage: in steps, or in seconds under a time budget."""
        lengths = [stage.steps for stage in self.schedule.stages]
        if self.minutes is not None:
            return [self.minutes * 60 * length / sum(lengths) for length in lengths]
        if self.steps is None:
            return list(lengths)
        # Every stage gets at least one step, and the longest one gets the remainder.
        shares = [1 + (self.steps - len(lengths)) * length // sum(lengths) for length in lengths]
        shares[lengths.index(max(lengths))] += self.steps - sum(shares)
        return list(shares)

    def crops(self) -> list[int]:
        return [side for s in self.schedule.stages for side in (s.crop, *s.crops.values())]


def make_plan(config: Config, notes: list[str], model: Model | None = None) -> tuple[Model, Plan]:
    """Return the model at step 0, unless it is given, and its checked plan.

    Each decision that the user should know of is described in `notes`.
    """
    torch.manual_seed(config.seed)
    model = model or _first_model(config, notes)
    name, schedule = _choose_schedule(config, model, notes)
    _check_schedule(config, model, name, schedule)
    plan = Plan(
        recipe=model.recipe | {"schedule": without_path(name)},
        schedule=_fitted(schedule, config, model, notes).adjusted(config),
        schedule_name=name,
        steps=config.steps,
        minutes=config.minutes or (None if config.steps else schedule.minutes),
        seed=config.seed,
        amp=config.amp,
        warm_start=start_name(config),
        source=model.provenance.source,
    )
    plan.schedule.stages = _useful_stages(plan.schedule.stages, model)
    _check_plan(plan, model)
    return model, plan


def recipe_source(config: Config) -> RecipeSource:
    return config.model.recipe if isinstance(config.model, Model) else config.model


def without_path(reference: str) -> str:
    """Replace the folders of a path or a URL, which may be private, by a hash of the whole."""
    if (name := Path(reference.partition("?")[0]).name) == reference:
        return reference
    return f"{name} [{xxhash.xxh3_64_hexdigest(os.fsencode(reference))[:6]}]"


def start_name(config: Config) -> str | None:
    if isinstance(config.model, Model) or isinstance(config.warm_start, Model):
        return "a model in memory"
    return None if config.warm_start is None else without_path(os.fspath(config.warm_start))


def _overrides_field(config: Config, field: str) -> bool:
    return any(key == field for key, _ in config.overrides)


def _first_model(config: Config, notes: list[str]) -> Model:
    """Return a new model for the trainer. A model that the user passed in is not changed."""
    given, recipe = config.model, resolve(recipe_source(config), config.overrides)
    if not isinstance(given, Model):
        model, report = build_for_training(recipe, config.warm_start)
    elif config.warm_start is not None:
        raise UsageError("warm_start needs a recipe, because a model has its own weights.")
    else:
        model, report = copy_for_training(given, recipe)
        stored = given.provenance.metric_is_stored and not names_metric(config.overrides)
        model.provenance = replace(model.provenance, metric_is_stored=stored)
    notes += [report] if report else []
    return model


def _freezes(model: Model, freeze: list[str], whole: str) -> bool:
    """Return True if every parameter of a part of the model is frozen."""
    names = [name for name, _ in model.named_parameters() if is_within(name, whole)]
    return bool(names) and all(is_within(name, *freeze) for name in names)


def _choose_schedule(config: Config, model: Model, notes: list[str]) -> tuple[str, Schedule]:
    """Return the schedule that the user named, or else the recipe's or its alternative."""
    name = model.resolved.schedule
    if _overrides_field(config, "schedule"):
        return name, read_schedule(name)
    # A path in a recipe file is relative to that file.
    folder = Path(config.model).parent if isinstance(config.model, str | os.PathLike) else Path()
    schedule = read_schedule(name, folder)
    if schedule.if_frozen and _freezes(model, config.freeze, "transform"):
        name = schedule.if_frozen
        notes.append(f"The transform is frozen, so the schedule is '{name}'.")
    elif schedule.if_trained and model.provenance.keeps_function:
        name = schedule.if_trained
        notes.append(f"The model is trained already, so the schedule is '{name}'.")
    return os.path.join(folder, name) if is_path(name) else name, read_schedule(name, folder)


def _check_schedule(config: Config, model: Model, name: str, schedule: Schedule) -> None:
    if config.steps is not None and config.minutes is not None:
        raise UsageError("Give --steps or --minutes, not both.")
    if is_path(name):  # An installed schedule serves many models, so it names parts that some lack.
        check_parts(model, schedule.adam, "for the schedule's 'adam'")
    for key in (key for stage in schedule.stages for key in stage.overrides):
        if key.partition(".")[0] == "losses":
            raise UsageError(
                f"A stage cannot override '{key}'. List every loss in the recipe, and set its "
                "weight under the stage's 'losses'."
            )
    for label in (label for stage in schedule.stages for label in stage.losses):
        if label not in model.resolved.losses:
            hint = suggest(label, model.resolved.losses)
            raise UsageError(f"The schedule weights a loss '{label}' that the recipe lacks. {hint}")


def _fitted(schedule: Schedule, config: Config, model: Model, notes: list[str]) -> Schedule:
    """Add the user's `freeze` to every stage, and drop first stages that would lose training."""
    stages = schedule.stages
    if any(is_within(name, "entropy_model.contexts") for name in model.provenance.trained_tensors):
        labels = model.resolved.entropy_model.contexts.keys()
        while len(stages) > 1 and labels.isdisjoint(
            resolve(model.recipe, stages[0].overrides.items()).entropy_model.contexts
        ):
            name = stages.pop(0).name
            notes.append(f"The stage '{name}' is left out, since the contexts are trained already.")
    for stage in stages:
        stage.freeze = [*stage.freeze, *config.freeze]
        # The gain scales the latent after the analysis and before the synthesis.
        sides = "transform", "transform.analysis", "transform.synthesis"
        if "gain" not in stage.freeze and any(_freezes(model, stage.freeze, s) for s in sides):
            stage.freeze.append("gain")
    return schedule


def _useful_stages(stages: list[Stage], model: Model) -> list[Stage]:
    """Return the stages that train something. Raise if a new part would stay untrained unasked."""
    names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    frozen = [part for stage in stages for part in stage.freeze]
    forgotten = dict.fromkeys(
        ".".join(name.split(".")[:2])
        for name in names
        if name not in model.provenance.trained_tensors
        if not any(stage.trains(name) for stage in stages) and not is_within(name, *frozen)
    )
    if forgotten:
        raise UsageError(
            f"No stage of the schedule trains {some(list(forgotten), 3)}, which has no trained "
            "weights. A stage with 'objective: skip' trains the skip component, and the other "
            "stages train the rest. Add such a stage, or pass --freeze to leave the part as it is."
        )
    if not (useful := [stage for stage in stages if any(map(stage.trains, names))]):
        raise UsageError("No stage of the schedule has anything to train: every part is frozen.")
    return useful


def _check_plan(plan: Plan, model: Model) -> None:
    recipe, stages = model.resolved, plan.schedule.stages
    if recipe.lmbda is None:
        metric = recipe.metric["type"]
        usual = ", ".join(f"{value:g}" for value in plan.schedule.lmbdas.get(metric, []))
        hint = f" For {metric} the authors use {usual}." if usual else ""
        raise UsageError(
            f"Training needs --lambda: one value, or LOW:HIGH for variable rate.{hint}"
        )
    as_losses = (loss.node for loss in recipe.losses.values() if loss.kind == "metric")
    for node in (recipe.metric, *as_losses):
        if min(plan.crops()) < (least := create("metric", node).min_side):
            raise UsageError(
                f"{node['type'].upper()} needs crops of at least {least} pixels, but the schedule "
                f"has crops of {min(plan.crops())}. Raise --crop."
            )
    if model.transform.picture_channels != 3:
        raise UsageError(
            f"The trainer reads RGB images, but this transform takes "
            f"{model.transform.picture_channels} channels. Use your own training loop."
        )
    for stage in stages:
        check_parts(model, stage.freeze, "to freeze")
        plan.stage_recipe(stage)
    if plan.steps is not None and plan.steps < len(stages):
        raise UsageError(f"--steps is {plan.steps}, but the schedule has {len(stages)} stages.")


def refuse_lmbda_of_another_metric(config: Config, recipe: Recipe) -> None:
    """Raise if λ was inherited from a recipe with another metric, whose scale differs."""
    if _overrides_field(config, "lmbda") or recipe.lmbda is None:
        return
    metric, scale = recipe.metric["type"], lmbda_scale(recipe)
    changed = False
    if names_metric(config.overrides):
        before = resolve(recipe_source(config))
        same_scale = scale is not None and math.isclose(scale, lmbda_scale(before) or 0)
        changed = before.metric["type"] != metric and not same_scale
    centre = Rates(recipe.lmbda).central_lmbda()
    if changed or (scale and scale > 1 and centre < _LEAST_USUAL_LMBDA * scale):
        hint = f" Usual values are {0.0018 * scale:.2g} to {0.05 * scale:.2g}." if scale else ""
        raise UsageError(
            f"The recipe's λ is meant for another metric than {metric}. Give --lambda "
            f"(lmbda=): one value, or LOW:HIGH for variable rate.{hint}"
        )
