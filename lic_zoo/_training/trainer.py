"""The training loop.

Every random choice is derived from the seed, the step number and the process's rank. A run can
therefore be resumed exactly from its weights, its optimiser state and its progress.
"""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.references import BEST, LAST
from lic_zoo._model.build import build_untrained
from lic_zoo._model.graft import load_matching, matching
from lic_zoo._model.model import Model
from lic_zoo._training.crops import Crops, batches
from lic_zoo._training.data import Corpus
from lic_zoo._training.folder import snapshot_name
from lic_zoo._training.options import Options
from lic_zoo._training.plan import Plan
from lic_zoo._training.position import Position
from lic_zoo._training.processes import Group, caught_signals
from lic_zoo._training.records import Records
from lic_zoo._training.schedule import Stage
from lic_zoo._training.stage import StageRun
from lic_zoo._utils.devices import to_device

_SECONDS_BETWEEN_SAVES = 300

Show = Callable[[float, dict[str, Any]], None]
"""A progress callback. It receives the fraction of the run that is done, and the step's metrics."""


def _fixed_parameters(model: Model) -> set[str]:
    """Return the names of the parameters that a component or the user has made untrainable."""
    return {name for name, parameter in model.named_parameters() if not parameter.requires_grad}


class Trainer:
    """Runs the stages of a plan, and validates, logs and saves the model along the way.

    A stage with `overrides` trains a model of its own, which is built from the changed recipe.
    Matching weights are copied from the full model when such a stage starts, and copied back before
    the next stage. In a distributed run, only rank 0 validates and writes files.
    """

    def __init__(
        self,
        model: Model,
        plan: Plan,
        position: Position,
        corpus: Corpus,
        validation: list[Tensor],
        options: Options,
        group: Group,
    ) -> None:
        self._full_model = model
        self._fixed = _fixed_parameters(model)
        self._plan = plan
        self.position = position
        self._corpus = corpus
        self._options = options
        self._group = group
        self._validation_images = validation
        self.broken: set[str] = set()
        """The image files that have a valid header, but failed to decode."""
        self._saved = time.monotonic()
        self._records: Records | None = None
        self._best_is_unscored = False

    def forget_scores(self) -> None:
        """Discard the stored validation losses, because the validation images have changed."""
        position = self.position
        self._best_is_unscored = position.best is not None and (self._options.out / BEST).exists()
        position.best = position.start = position.latest = None

    @property
    def _stage(self) -> Stage:
        return self._plan.schedule.stages[self.position.stage]

    @property
    def _fraction(self) -> float:
        """The fraction of the current stage that is done."""
        return self.position.done / self._plan.lengths()[self.position.stage]

    def run(self, show: Show) -> int | None:
        """Train to the end and return None. If a signal stops the run, return its number."""
        position, corpus, options = self.position, self._corpus, self._options
        with contextlib.ExitStack() as stack:
            if self._group.rank == 0:
                facts = {"plan": self._plan.model_dump(mode="json"), **corpus.facts()}
                self._records = Records(options, facts, position.step)
                stack.callback(self._records.close)
            counts = {"unreadable": corpus.unreadable, "too_small": corpus.too_small}
            self._log("data", training=corpus.size, held_out=len(self._validation_images), **counts)
            signals = stack.enter_context(caught_signals())
            resuming = position.step > 0
            while True:
                run = self._resume_stage() if resuming else self._start_stage()
                if stopped := self._take_steps(run, signals, show):
                    return stopped
                if position.stage + 1 == len(self._plan.schedule.stages):
                    return None
                if run.model is not self._full_model:
                    load_matching(self._full_model, run.model.state_dict())
                position.stage += 1
                position.done = 0
                resuming = False

    def _log(self, event: str, **values: Any) -> None:
        if self._records:
            self._records.log(event, self.position.step, **values)

    def _stage_model(self) -> Model:
        """Return the model that the current stage trains."""
        if not self._stage.overrides:
            return self._full_model
        torch.manual_seed(self._plan.seed)
        model = build_untrained(self._plan.stage_recipe(self._stage))
        load_matching(model, self._full_model.state_dict())
        model.provenance = self._full_model.provenance
        return model

    def _prepare_stage(self, model: Model) -> StageRun:
        fixed = self._fixed | (set() if model is self._full_model else _fixed_parameters(model))
        return StageRun(model, self._plan, self._stage, self._group, self._options.compile, fixed)

    def _start_stage(self) -> StageRun:
        position, stages = self.position, self._plan.schedule.stages
        if position.stage and self._stage.overrides != stages[position.stage - 1].overrides:
            position.best = None  # The earlier losses were measured on a different model.
        run = self._prepare_stage(self._stage_model())
        is_warm = position.step == 0 and bool(self._full_model.provenance.trained_tensors)
        # A skip stage trains the skip predictor by cross-entropy, which can raise the validation
        # loss. Validate before such a stage, and before training from a warm start, so that the
        # starting weights can be kept as the best checkpoint.
        if is_warm or (self._stage.objective == "skip" and position.best is None):
            self._validate(run)
        return run

    def _resume_stage(self) -> StageRun:
        model, last = self._stage_model(), self._options.out / LAST
        model.load_state_dict(native.read_tensors(last))
        state = native.read_tensors(last, trainer_state=True)
        aside = {name: state.pop(name) for name in self._tensors_outside(model) if name in state}
        self._full_model.load_state_dict(aside, strict=False)
        run = self._prepare_stage(model)
        run.optimizers.restore(state)
        if self._best_is_unscored and self._records:
            self._score_best_again(run)
        return run

    def _score_best_again(self, run: StageRun) -> None:
        """Measure the loss of the best checkpoint on the current validation images."""
        best, latest = self._options.out / BEST, copy.deepcopy(run.model.state_dict())
        if (weights := native.read_tensors(best)).keys() == latest.keys():
            run.model.load_state_dict(weights)
            self.position.best = run.validate(self._validation_images)["loss"]
            run.model.load_state_dict(latest)

    def _tensors_outside(self, model: Model) -> dict[str, Tensor]:
        """Return the tensors of the full model that `model`, the current stage's model, lacks.

        Earlier stages may have trained them, so they are saved with the optimiser state.
        """
        if self.position.stage == 0:
            return {}
        held = matching(self._full_model.state_dict(), model)
        return {name: t for name, t in self._full_model.state_dict().items() if name not in held}

    def _take_steps(self, run: StageRun, signals: list[int], show: Show) -> int | None:
        """Train to the end of the stage. Return the number of a signal that stopped it earlier."""
        position, lengths = self.position, self._plan.lengths()
        with contextlib.closing(self._batches(run.batch_indexes)) as supply:
            while self._fraction < 1:
                began = time.monotonic()
                x = next(supply)
                waited = time.monotonic() - began
                figures = self._step(run, x)
                now = time.monotonic()
                seconds, unsaved, stopped = self._group.max_over_processes(
                    now - began, now - self._saved, max(signals, default=0)
                )
                position.step += 1
                position.seconds += seconds
                position.done += 1 if self._plan.minutes is None else seconds
                speed = run.batch_size / max(seconds, 1e-6)
                timing = {"images_per_second": speed, "wait_seconds": waited}
                self._log("skipped" if run.skipped else "step", **figures, **timing)
                show((sum(lengths[: position.stage]) + position.done) / sum(lengths), figures)
                due = self._fraction >= 1 or position.step % self._options.save_every == 0
                if due:
                    self._validate(run)
                self._keep_snapshot(run)
                if due or stopped or unsaved > _SECONDS_BETWEEN_SAVES:
                    self._save(run)
                if stopped:
                    return int(stopped)
        return None

    def _step(self, run: StageRun, x: Tensor) -> dict[str, Any]:
        learning_rate = self._stage.learning_rate_at(self._fraction)
        details = {"stage": self._stage.name, "learning_rate": learning_rate, "crop": x.shape[2]}
        return details | {"psnr": None} | run.step(self.position.step, x, learning_rate)

    def _batches(self, indexes: range) -> Generator[Tensor, None, None]:
        """Yield this process's part of each batch on the device, at the current crop size."""
        plan, device = self._plan, self._group.device
        workers = self._options.workers_for(device)
        while True:
            crop = self._stage.crop_at(self._fraction)
            crops = Crops(self._corpus, crop, plan.schedule.augment, plan.seed, indexes)
            with contextlib.closing(batches(crops, self.position.step, workers)) as loader:
                while self._stage.crop_at(self._fraction) == crop:
                    x, broken = next(loader)
                    for path in sorted(set(broken) - self.broken):
                        self.broken.add(path)
                        self._log("unreadable", path=path)
                    yield to_device(x.pin_memory() if device.type == "cuda" else x, device) / 255

    def _validate(self, run: StageRun) -> None:
        """Log the validation loss, and save the best checkpoint if the loss has improved."""
        if self._records is None:
            return
        position = self.position
        scores = run.validate(self._validation_images)
        self._log("validation", **scores)
        position.latest = scores["loss"]
        if position.step == 0:
            position.start = scores["loss"]
        if scores["loss"] < (math.inf if position.best is None else position.best):
            position.best, position.best_step = scores["loss"], position.step
            self._records.save(BEST, run.model, position, {})

    def _keep_snapshot(self, run: StageRun) -> None:
        every, position = self._options.keep_every, self.position
        if self._records and every and position.step % every == 0:
            self._records.save(snapshot_name(position.step), run.model, position, {})

    def _save(self, run: StageRun) -> None:
        state = run.optimizers.state()
        if self._records:
            self._records.save(
                LAST, run.model, self.position, state | self._tensors_outside(run.model)
            )
        self._saved = time.monotonic()
