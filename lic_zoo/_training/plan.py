"""The plan of a run: its recipe, schedule and length, checked before the first step."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lic_zoo._model.model import Model
from lic_zoo._recipe.components import component_class
from lic_zoo._recipe.fields import Fields
from lic_zoo._recipe.schema import Recipe, resolve
from lic_zoo._training.parts import check_parts, is_within
from lic_zoo._training.schedule import Schedule, Stage, read_schedule, scaled_steps
from lic_zoo.errors import UsageError


class Plan(Fields):
    """Everything that determines the final weights. A resumed run must have the same plan."""

    recipe: dict[str, Any]
    schedule: Schedule
    steps: int | None = None
    minutes: float | None = None
    seed: int = 0
    amp: bool = False
    warm_start: str | None = None
    source: str | None = None
    """The identity of the weights that `warm_start` names."""

    def essentials(self) -> dict[str, Any]:
        """Return the settings that affect the result, without names, paths and descriptions."""
        unused = {
            "recipe": {"description", "schedule"},
            "schedule": {"description", "if_frozen", "if_trained", "lmbdas"},
        }
        tree = self.model_dump(mode="json", exclude={"amp", "warm_start"})
        return tree | {
            part: {key: value for key, value in tree[part].items() if key not in names}
            for part, names in unused.items()
        }

    def stage_recipe(self, stage: Stage) -> Recipe:
        return resolve(self.recipe, stage.overrides.items())

    def lengths(self) -> list[float]:
        """Return the length of each stage: in steps, or in seconds under a time budget."""
        stages = self.schedule.stages
        if self.minutes is None:
            return list(scaled_steps(stages, self.steps))
        return [self.minutes * 60 * stage.steps / sum(s.steps for s in stages) for stage in stages]

    def crops(self) -> list[int]:
        return [side for s in self.schedule.stages for side in (s.crop, *s.crops.values())]


def frozen(stage: Stage, name: str) -> bool:
    """Return True if the parameter `name` is frozen in this stage."""
    in_skip = is_within(name, "entropy_model.skip")
    return in_skip != (stage.objective == "skip") or any(is_within(name, p) for p in stage.freeze)


def _freezes(model: Model, freeze: Sequence[str], whole: str) -> bool:
    """Return True if every parameter of a part of the model is frozen."""
    names = [name for name, _ in model.named_parameters() if is_within(name, whole)]
    return bool(freeze and names) and all(
        any(is_within(name, part) for part in freeze) for name in names
    )


def choose_schedule(
    model: Model,
    folder: Path,
    named: bool,
    fine_tunes: bool,
    freeze: Sequence[str],
    notes: list[str],
) -> Schedule:
    """Return the recipe's schedule, adapted to the parts that are frozen or already trained.

    If `named` is True, the user chose the schedule explicitly, so its `if_frozen` and `if_trained`
    alternatives are not used. Each decision is described in `notes`.
    """
    schedule = read_schedule(model.resolved.schedule, folder)
    if not named and schedule.if_frozen and _freezes(model, freeze, "transform"):
        notes.append(f"The transform is frozen, so the schedule is '{schedule.if_frozen}'.")
        schedule = read_schedule(schedule.if_frozen, folder)
    elif not named and schedule.if_trained and fine_tunes:
        notes.append(f"The model is trained already, so the schedule is '{schedule.if_trained}'.")
        schedule = read_schedule(schedule.if_trained, folder)
    if any(is_within(name, "entropy_model.contexts") for name in model.provenance.trained_tensors):
        while len(schedule.stages) > 1 and _replaces_contexts(model, schedule.stages[0]):
            name = schedule.stages.pop(0).name
            notes.append(f"The stage '{name}' is left out, since the contexts are trained already.")
    for stage in schedule.stages:
        stage.freeze = [*stage.freeze, *freeze]
        # The gain scales the latent after the analysis and before the synthesis.
        parts = "transform", "transform.analysis", "transform.synthesis"
        if (
            any(_freezes(model, stage.freeze, part) for part in parts)
            and "gain" not in stage.freeze
        ):
            stage.freeze.append("gain")
    return schedule


def _replaces_contexts(model: Model, stage: Stage) -> bool:
    """Return True if a stage's overrides remove all of the recipe's contexts."""
    staged = resolve(model.recipe, stage.overrides.items()).entropy_model.contexts
    return not staged.keys() & model.resolved.entropy_model.contexts.keys()


def _check_recipe(model: Model, plan: Plan) -> None:
    recipe = model.resolved
    metric = recipe.metric_node["type"]
    if recipe.lmbda is None:
        usual = ", ".join(f"{value:g}" for value in plan.schedule.lmbdas.get(metric, []))
        hint = f" For {metric} the authors use {usual}." if usual else ""
        raise UsageError(
            f"Training needs --lambda: one value, or LOW:HIGH for variable rate.{hint}"
        )
    least = component_class("metric", recipe.metric_node).min_side
    if min(plan.crops()) < least:
        raise UsageError(
            f"{metric.upper()} needs crops of at least {least} pixels, but the schedule has "
            f"crops of {min(plan.crops())}. Raise --crop."
        )
    if model.transform.picture_channels != 3:
        raise UsageError(
            f"The trainer reads RGB images, but this transform takes "
            f"{model.transform.picture_channels} channels. Use your own training loop."
        )


def checked(plan: Plan, model: Model, processes: int) -> Plan:
    """Raise if the plan cannot be run. Return it without the stages that have nothing to train."""
    schedule = plan.schedule
    _check_recipe(model, plan)
    for size in map(schedule.batch_of, schedule.stages):
        if size % processes:
            raise UsageError(
                f"A batch of {size} cannot be divided among {processes} processes. "
                "Change --batch-size."
            )
    if plan.steps is not None and plan.minutes is not None:
        raise UsageError("Give --steps or --minutes, not both.")
    names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    stages = [s for s in schedule.stages if not all(frozen(s, name) for name in names)]
    if not stages:
        raise UsageError("No stage of the schedule has anything to train: every part is frozen.")
    check_parts(model, schedule.adam, "for the schedule's 'adam'")
    for stage in stages:
        check_parts(model, stage.freeze, "to freeze")
        plan.stage_recipe(stage)
    plan = plan.model_copy(update={"schedule": schedule.model_copy(update={"stages": stages})})
    plan.lengths()
    return plan
