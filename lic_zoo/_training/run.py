"""From a user's arguments to a finished run."""

import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from lic_zoo._checkpoints.identity import same_network
from lic_zoo._model.build import Overrides, fresh, names_metric, started, warm_started
from lic_zoo._model.model import Model
from lic_zoo._model.saving import refuse_if_altered
from lic_zoo._recipe.compose import RecipeSource, compose
from lic_zoo._recipe.schema import Recipe, resolve
from lic_zoo._training.data import Corpus, Data, parse_sources
from lic_zoo._training.display import Display
from lic_zoo._training.options import Options
from lic_zoo._training.plan import Plan, checked, choose_schedule
from lic_zoo._training.processes import Group
from lic_zoo._training.records import older_recipe, starting_point
from lic_zoo._training.trainer import Trainer
from lic_zoo._training.tuning import keep_freed_memory, without_denormals
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.progress import progress_bars, say
from lic_zoo.errors import UsageError


@dataclass(frozen=True)
class Subject:
    """What to train: a recipe or a model, changes to its recipe, and any weights to start from."""

    source: RecipeSource | Model
    changes: Overrides
    warm_start: PathLike | Model | None

    @property
    def names_schedule(self) -> bool:
        return any(key == "schedule" for key, _ in self.changes)

    @property
    def schedule_folder(self) -> Path:
        """A schedule's path counts from where it was written."""
        in_file = isinstance(self.source, str | os.PathLike) and not self.names_schedule
        return Path(str(self.source)).parent if in_file else Path()

    def start_name(self) -> str | None:
        start = self.source if isinstance(self.source, Model) else self.warm_start
        if isinstance(start, Model):
            return "a model in memory"
        return None if start is None else os.fspath(start)

    def model(self, notes: list[str]) -> Model:
        """Return a model of the trainer's own."""
        if not isinstance(self.source, Model):
            return _started(resolve(self.source, self.changes), self.warm_start, notes)
        if self.warm_start is not None:
            raise UsageError("A model brings its own weights. Give warm_start with a recipe.")
        refuse_if_altered(self.source)
        recipe = resolve(self.source.recipe, self.changes)
        same_spread = recipe.entropy_model.spread == self.source.resolved.entropy_model.spread
        if same_spread and same_network(recipe, self.source.resolved):
            model = copy.deepcopy(self.source).float()
            model.resolved = recipe
            model.entropy_model.adopt(recipe.entropy_model)
        else:
            model = _started(recipe, self.source, notes)
        stored = self.source.provenance.metric_is_stored and not names_metric(self.changes)
        model.provenance = replace(model.provenance, metric_is_stored=stored)
        return model

    def resumed(self, out: Path) -> Model | None:
        """Return the model of a run that an earlier release started, with the run's own recipe."""
        source = self.source
        asked = compose(source.recipe if isinstance(source, Model) else source, self.changes)
        if (own := older_recipe(out, asked)) is None:
            return None
        start = source if isinstance(source, Model) else self.warm_start
        return fresh(own) if start is None else warm_started(own, start)[0]


def _started(recipe: Recipe, start: PathLike | Model | None, notes: list[str]) -> Model:
    model, report = started(recipe, start)
    notes += [report] if report else []
    return model


@dataclass(frozen=True)
class Ending:
    step: int
    signal: int | None


def _plan(subject: Subject, model: Model, options: Options, notes: list[str]) -> Plan:
    folder, named = subject.schedule_folder, subject.names_schedule
    schedule = choose_schedule(model, folder, named, options.freeze, notes)
    schedule.batch_size = options.batch_size or schedule.batch_size
    for stage in schedule.stages:
        if options.batch_size:
            stage.batch_size = None
        if options.crop:
            stage.crop = options.crop
            stage.crops = {}
    return Plan(
        recipe=model.recipe,
        schedule=schedule,
        steps=options.steps,
        minutes=options.minutes,
        seed=options.seed,
        amp=options.amp,
        warm_start=subject.start_name(),
    )


def _prepare(subject: Subject, data: Data, options: Options, group: Group) -> Trainer:
    notes: list[str] = []
    sources = parse_sources(data)
    torch.manual_seed(options.seed)
    model = (subject.resumed(options.out) if options.resume else None) or subject.model(notes)
    wanted = checked(_plan(subject, model, options, notes), model, group.size)
    corpus = Corpus.scan(sources, options.validation, wanted.crops())
    plan, position = starting_point(
        options.out, wanted, corpus.fingerprint(), options.resume, options.force
    )
    trainer = Trainer(model, plan, position, corpus, options, group)
    if group.rank == 0:
        for note in (*notes, *corpus.notes):
            say(note)
        say(
            f"{corpus.size} pictures to train on and {len(corpus.held_out)} held out. "
            f"Skipped: {corpus.unreadable} unreadable, {corpus.too_small} too small."
        )
    return trainer


def run_training(subject: Subject, data: Data, options: Options, group: Group) -> Ending:
    """Train in this process's share of a group. The caller's random state stays as it is."""
    keep_freed_memory()
    devices = [group.device] if group.device.type == "cuda" else []
    with torch.random.fork_rng(devices), torch.enable_grad(), progress_bars() as report:
        trainer = _prepare(subject, data, options, group)
        with without_denormals():
            stopped = trainer.run(
                Display(report) if group.rank == 0 else lambda share, figures: None
            )
    if trainer.broken and group.rank == 0:
        say(f"Skipped {len(trainer.broken)} more that failed to decode. The log names them.")
    return Ending(trainer.position.step, stopped)
