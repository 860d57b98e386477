"""The model that a run trains, and the plan that is derived from it."""

import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path

from lic_zoo._checkpoints.identity import same_network
from lic_zoo._checkpoints.references import locate
from lic_zoo._model.build import (
    Overrides,
    build_for_training,
    build_untrained,
    build_warm_started,
    names_metric,
    read_start,
)
from lic_zoo._model.graft_rates import lmbda_scale, with_rate_offset
from lic_zoo._model.model import Model
from lic_zoo._model.saving import refuse_if_altered
from lic_zoo._network.rates import Rates
from lic_zoo._recipe.compose import RecipeSource, compose
from lic_zoo._recipe.schema import Recipe, resolve
from lic_zoo._training.options import Options
from lic_zoo._training.plan import Plan, choose_schedule
from lic_zoo._training.resuming import StoredRun
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import UsageError

_LEAST_USUAL_LMBDA = 2e-4  # For MSE. The papers' lowest λ is nine times as large.


@dataclass(frozen=True)
class Subject:
    """What to train.

    Attributes:
        source: A recipe or a model.
        changes: Overrides for its recipe.
        warm_start: The weights to start from, if `source` is a recipe.
        fine_tunes: Whether to use the recipe's fine-tuning schedule. With None, it is used if the
            model starts out computing exactly what its trained weights did.
    """

    source: RecipeSource | Model
    changes: Overrides
    warm_start: PathLike | Model | None
    fine_tunes: bool | None = None

    @property
    def _recipe(self) -> RecipeSource:
        return self.source.recipe if isinstance(self.source, Model) else self.source

    @property
    def _start(self) -> PathLike | Model | None:
        return self.source if isinstance(self.source, Model) else self.warm_start

    def _overrides_field(self, field: str) -> bool:
        return any(key == field for key, _ in self.changes)

    def start_name(self) -> str | None:
        if isinstance(self._start, Model):
            return "a model in memory"
        return None if self._start is None else os.fspath(self._start)

    def start_file(self) -> Path | None:
        if self._start is None or isinstance(self._start, Model):
            return None
        return locate(self._start).path.resolve()

    def model(self, notes: list[str]) -> Model:
        """Return a new model for the trainer. A model that the user passed in is not changed."""
        source, recipe = self.source, resolve(self._recipe, self.changes)
        if not isinstance(source, Model):
            return _build_with_report(recipe, self.warm_start, notes)
        if self.warm_start is not None:
            raise UsageError("warm_start needs a recipe, because a model has its own weights.")
        refuse_if_altered(source)
        same_spread = recipe.entropy_model.spread == source.resolved.entropy_model.spread
        if same_spread and same_network(with_rate_offset(recipe, source), source.resolved):
            model = copy.deepcopy(source).float()
            model.resolved = recipe
            model.entropy_model.adopt(recipe.entropy_model)
            origin = source.provenance.source or source.identity().hex()
            model.provenance = replace(source.provenance, source=origin)
        else:
            model = _build_with_report(recipe, source, notes)
        stored = source.provenance.metric_is_stored and not names_metric(self.changes)
        model.provenance = replace(model.provenance, metric_is_stored=stored)
        return model

    def resumed(self, stored: StoredRun) -> Model | None:
        """Return the model for resuming a run of an older checkpoint format, with the stored
        recipe.

        Returns None if the run has the current format or describes a different model.
        """
        if (own := stored.older_recipe(compose(self._recipe, self.changes))) is None:
            return None
        model = (
            build_untrained(own)
            if self._start is None
            else build_warm_started(own, read_start(self._start))[0]
        )
        model.provenance = replace(model.provenance, new_columns={})
        return model

    def plan(self, model: Model, options: Options, notes: list[str]) -> Plan:
        named = self._overrides_field("schedule")
        # A path in a recipe file is relative to that file, and any other to the working directory.
        in_file = isinstance(self.source, str | os.PathLike) and not named
        folder = Path(str(self.source)).parent if in_file else Path()
        tunes = model.provenance.keeps_function if self.fine_tunes is None else self.fine_tunes
        schedule = choose_schedule(model, folder, named, tunes, options.freeze, notes)
        return Plan(
            recipe=model.recipe,
            schedule=schedule.adjusted(options.batch_size, options.crop, options.learning_rate),
            steps=options.steps,
            minutes=options.minutes,
            seed=options.seed,
            amp=options.amp,
            warm_start=self.start_name(),
            source=model.provenance.source,
        )

    def refuse_lmbda_of_another_metric(self, recipe: Recipe) -> None:
        """Raise if λ was inherited from a recipe with another metric, whose scale differs."""
        if self._overrides_field("lmbda") or recipe.lmbda is None:
            return
        metric, scale = recipe.metric_node["type"], lmbda_scale(recipe)
        changed = False
        if names_metric(self.changes):
            before = resolve(self._recipe)
            same_scale = scale is not None and scale == lmbda_scale(before)
            changed = before.metric_node["type"] != metric and not same_scale
        centre = Rates(recipe.lmbda).central_lmbda()
        if changed or (scale and scale > 1 and centre < _LEAST_USUAL_LMBDA * scale):
            hint = f" Usual values are {0.0018 * scale:.2g} to {0.05 * scale:.2g}." if scale else ""
            raise UsageError(
                f"The recipe's λ is meant for another metric than {metric}. Give --lambda "
                f"(lmbda=): one value, or LOW:HIGH for variable rate.{hint}"
            )


def _build_with_report(recipe: Recipe, start: PathLike | Model | None, notes: list[str]) -> Model:
    model, report = build_for_training(recipe, start)
    notes += [report] if report else []
    return model
