"""The training loop. `step.py` has the step itself.

Every random choice is derived from the seed, the step number and the process's rank. A run can
therefore be resumed exactly from its weights, its optimiser state and its progress.
"""

import math
import statistics
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.records import BEST, LAST
from lic_zoo._model.build import build_untrained
from lic_zoo._model.graft import load_matching, matching
from lic_zoo._model.model import Model
from lic_zoo._training.config import Config
from lic_zoo._training.crops import Loader
from lic_zoo._training.folder import RunFolder, snapshot_name
from lic_zoo._training.objective import Objective, Scores, build_losses
from lic_zoo._training.optimizers import Optimizers
from lic_zoo._training.plan import Plan
from lic_zoo._training.processes import Group, caught_signals
from lic_zoo._training.progress import Display, Progress
from lic_zoo._training.schedule import Stage, fixed_parameters
from lic_zoo._training.step import CapturedStep, Step
from lic_zoo._utils.progress import progress_bars, say
from lic_zoo.errors import UsageError

_SECONDS_BETWEEN_SAVES = 300
_STEPS_BETWEEN_REPORTS = 10  # On an accelerator. Reading the scores makes the host wait for it.
_MOST_SKIPPED_IN_A_ROW = 100


class Trainer:
    """Runs the stages of a plan, and validates, logs and saves the model along the way.

    A stage with `overrides` trains a model of its own, which is built from the changed recipe.
    Matching weights are copied from the full model when such a stage starts, and copied back before
    the next stage. In a distributed run, only rank 0 validates and writes files.
    """

    def __init__(
        self,
        config: Config,
        plan: Plan,
        model: Model,
        progress: Progress,
        loader: Loader,
        folder: RunFolder,
        group: Group,
    ) -> None:
        self._config = config
        self._plan = plan
        self._full_model = model
        self.progress = progress
        self._loader = loader
        self._folder = folder
        self._group = group
        self._fixed = fixed_parameters(model)
        torch.manual_seed(plan.seed)
        self._losses = build_losses(model, group.device)
        self._unreported: list[tuple[dict[str, Any], Scores]] = []
        self._skipped_in_a_row = 0
        self._saved_at = time.monotonic()
        self.broken: set[str] = set()
        """The images that have a valid header, but failed to decode."""

    @property
    def _stage(self) -> Stage:
        return self._plan.schedule.stages[self.progress.stage]

    @property
    def _fraction(self) -> float:
        """The fraction of the current stage that is done."""
        return self.progress.done / self._plan.lengths()[self.progress.stage]

    def run(self) -> int | None:
        """Train to the end and return None. If a signal stops the run, return its number."""
        progress, resuming = self.progress, self.progress.step > 0
        with caught_signals() as self._signals, progress_bars() as draw_bar:
            self._display = Display(draw_bar)
            while True:
                objective = self._build_objective()
                with Optimizers(objective, self._plan, self._stage, self._group) as optimizers:
                    if resuming:
                        self._resume_stage(objective, optimizers)
                    else:
                        self._start_stage(objective)
                    stopped = self._train_stage(objective, optimizers)
                if stopped or progress.stage + 1 == len(self._plan.schedule.stages):
                    return stopped
                if objective.model is not self._full_model:
                    load_matching(self._full_model, objective.model.state_dict())
                progress.stage, progress.done, resuming = progress.stage + 1, 0, False

    def _train_stage(self, objective: Objective, optimizers: Optimizers) -> int | None:
        """Train to the end of the stage. Return the number of a signal that stopped it earlier."""
        config, progress = self._config, self.progress
        if self._fraction < 1:
            self._report_learning_rates(optimizers)
        take_step = self._build_step(objective, optimizers)
        self._reported_at, self._is_compiling = time.monotonic(), config.compile or config.capture
        while self._fraction < 1:
            x, rate, waited = self._next_batch(objective.model)
            learning_rate = self._stage.learning_rate_at(self._fraction)
            scores = take_step(x, rate, learning_rate)

            progress.step += 1
            progress.done += self._plan.minutes is None
            facts = {"learning_rate": learning_rate, "crop": x.shape[2], "wait_seconds": waited}
            self._unreported.append((facts, scores))
            if not self._is_time_to_report():
                continue
            stopped, save_is_overdue = self._report_steps()

            if validates := self._fraction >= 1 or progress.step % config.save_every == 0:
                self._validate(objective)
            if config.keep_every and progress.step % config.keep_every == 0:
                self._folder.save(snapshot_name(progress.step), objective.model, progress)
            if validates or stopped or save_is_overdue:
                self._save(objective.model, optimizers)
            if stopped:
                return stopped
            self._reported_at = time.monotonic()
        return None

    def _next_batch(self, model: Model) -> tuple[Tensor, Tensor, float]:
        """Seed the next step. Return its crops, their rate settings, and the seconds it waited."""
        step, group, began = self.progress.step, self._group, time.monotonic()
        random = np.random.default_rng([self._plan.seed, step, group.rank, 1])
        torch.manual_seed(int(random.integers(1 << 62)))  # A dataset's transforms may use it too.
        size = self._plan.schedule.batch_of(self._stage)
        places = range(group.rank, size, group.size)
        x = self._loader.batch(step, self._stage.crop_at(self._fraction), places)
        waited = time.monotonic() - began
        # Each crop gets its own band of qualities, so that every batch covers them evenly.
        bands = (np.array(places) + random.random(len(places))) / size
        return x / 255, model.rates.settings((1 + 99 * bands).tolist(), group.device), waited

    # Starting a stage.

    def _build_objective(self) -> Objective:
        """Return the stage's objective, with its model on the device and its frozen parts set."""
        model, fixed = self._full_model, self._fixed
        if self._stage.overrides:
            torch.manual_seed(self._plan.seed)
            model = build_untrained(self._plan.stage_recipe(self._stage))
            loaded = load_matching(model, self._full_model.state_dict())
            origin = self._full_model.provenance
            columns = {name: new for name, new in origin.new_columns.items() if name in loaded}
            model.provenance = replace(origin, new_columns=columns)
            fixed = fixed | fixed_parameters(model)
        for name, parameter in model.to(self._group.device).named_parameters():
            parameter.requires_grad_(name not in fixed and self._stage.trains(name))
        return Objective(model, self._losses, self._plan, self._stage).train()

    def _build_step(self, objective: Objective, optimizers: Optimizers) -> Step:
        module: nn.Module = objective
        if self._config.compile:
            torch.compiler.reset()  # Earlier stages and runs would use up the limit on graphs.
            module = torch.compile(objective, dynamic=False)  # type: ignore[assignment]
        if self._group.size > 1:
            module = DistributedDataParallel(module, find_unused_parameters=True)
        return (CapturedStep if self._config.capture else Step)(module, optimizers)

    def _start_stage(self, objective: Objective) -> None:
        plan, progress, stage = self._plan, self.progress, self._stage
        before = plan.schedule.stages[max(progress.stage - 1, 0)]
        same_losses = plan.loss_weights(stage) == plan.loss_weights(before)
        if stage.overrides != before.overrides or not same_losses:
            # They were those of another model or loss.
            progress.best = progress.best_step = progress.start = None
        is_warm = progress.step == 0 and bool(self._full_model.provenance.trained_tensors)
        # A skip stage trains the skip predictor by cross-entropy, which can raise the validation
        # loss. Validate before such a stage, and before training from a warm start, so that the
        # starting weights can be kept as the best checkpoint.
        if is_warm or (stage.objective == "skip" and progress.best is None):
            self._validate(objective)

    def _resume_stage(self, objective: Objective, optimizers: Optimizers) -> None:
        model, last, best = objective.model, self._folder.path / LAST, self._folder.path / BEST
        # If the validation images have changed, the best checkpoint has lost its score.
        is_unscored = self.progress.best is None and self.progress.best_step is not None
        if is_unscored and self._loader.validation and best.exists():
            weights = native.read_tensors(best)
            if weights.keys() == matching(weights, model).keys() == model.state_dict().keys():
                model.load_state_dict(weights)
                self.progress.best = objective.validate(self._loader.validation)["loss"]
        model.load_state_dict(native.read_tensors(last))
        state = native.read_tensors(last, trainer_state=True)
        with torch.no_grad():
            for name, tensor in self._tensors_outside(model).items():
                tensor.copy_(state.get(name, tensor))
        optimizers.restore(state)

    # Validating and saving.

    def _validate(self, objective: Objective) -> None:
        """Log the validation loss, and save the best checkpoint if the loss has improved."""
        progress = self.progress
        if not self._loader.validation:
            return
        scores = objective.validate(self._loader.validation)
        self._folder.log("validation", progress.step, **scores)
        progress.latest = scores["loss"]
        if progress.step == 0:
            progress.start = scores["loss"]
        # Training gives up validation loss on purpose for a loss that validation leaves out.
        latest_is_best = objective.has_unvalidated_loss
        if scores["loss"] < (
            math.inf if progress.best is None or latest_is_best else progress.best
        ):
            progress.best, progress.best_step = scores["loss"], progress.step
            self._folder.save(BEST, objective.model, progress)

    def _save(self, model: Model, optimizers: Optimizers) -> None:
        state = optimizers.state() | self._tensors_outside(model)
        self._folder.save(LAST, model, self.progress, state)
        self._saved_at = time.monotonic()

    def _tensors_outside(self, model: Model) -> dict[str, Tensor]:
        """Return what the run may have trained beside `model`, which is the current stage's model.

        These are the losses' tensors, and those of the full model that this stage sets aside.
        """
        tensors: dict[str, Tensor] = {}
        for label, loss in self._losses.items():
            fixed = fixed_parameters(loss)
            own = loss.state_dict().items()
            tensors |= {f"losses.{label}.{name}": t for name, t in own if name not in fixed}
        if self.progress.stage > 0:
            whole = self._full_model.state_dict()
            tensors |= {name: whole[name] for name in whole.keys() - matching(whole, model).keys()}
        return tensors

    # Reporting. This is the only place where the host waits for the device and the other processes.

    def _is_time_to_report(self) -> bool:
        config, step = self._config, self.progress.step
        interval = 1 if self._group.device.type == "cpu" else _STEPS_BETWEEN_REPORTS
        is_due = any(n and step % n == 0 for n in (interval, config.save_every, config.keep_every))
        return is_due or self._fraction >= 1 or (bool(self._signals) and self._group.size == 1)

    def _report_steps(self) -> tuple[int | None, bool]:
        """Log the steps since the last report, and count their time.

        Return the signal that any process has caught, and whether the last save is too long ago.
        """
        steps, self._unreported, progress = self._unreported, [], self.progress
        flat = [value.float().to(self._group.device) for _, s in steps for value in s.values()]
        values = iter(torch.stack(flat).tolist())
        own = [{name: next(values) for name in scores} for _, scores in steps]
        now, signal = time.monotonic(), max(self._signals, default=0)
        own_report = own, now - self._reported_at, now - self._saved_at, signal, self._loader.broken
        scores, times, unsaved, signals, broken = zip(*self._group.collect(own_report), strict=True)

        seconds = max(times)
        progress.seconds += seconds
        if self._plan.minutes is not None:
            progress.done += 0 if self._is_compiling else seconds  # It could use up a short stage.
        self._is_compiling = False
        for name in sorted(set().union(*broken) - self.broken):
            self.broken.add(name)
            self._folder.log("unreadable", progress.step, path=name)
        speed = len(steps) * self._plan.schedule.batch_of(self._stage) / max(seconds, 1e-6)
        for index, (facts, _) in enumerate(steps):
            by_process = [each[index] for each in scores]
            means = {n: statistics.fmean(s.get(n, 0) for s in by_process) for n in by_process[0]}
            record = {"stage": self._stage.name, **facts, "psnr": None, **means}
            self._log_step(progress.step - len(steps) + 1 + index, record, speed)
        return max(signals) or None, max(unsaved) > _SECONDS_BETWEEN_SAVES

    def _log_step(self, step: int, record: dict[str, Any], speed: float) -> None:
        skipped = not math.isfinite(record["gradient_norm"])
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if skipped else 0
        if self._skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW:
            raise UsageError(
                f"{self._skipped_in_a_row} steps in a row were not finite. Lower the learning rate."
            )
        self._folder.log("skipped" if skipped else "step", step, **record, images_per_second=speed)
        if self._group.rank == 0:
            lengths = self._plan.lengths()
            done = sum(lengths[: self.progress.stage]) + self.progress.done
            self._display.show(done / sum(lengths), record)

    def _report_learning_rates(self, optimizers: Optimizers) -> None:
        rates = [rate._asdict() for rate in optimizers.rates]
        self._folder.log("learning_rates", self.progress.step, stage=self._stage.name, rates=rates)
        parts: dict[str, list[str]] = {}
        for part, rate, fields in sorted(optimizers.rates, key=lambda each: -each.learning_rate):
            parts.setdefault(f"  {rate:.3g} ({fields})", []).append(part)
        if self._group.rank == 0:
            say(f"The learning rates of the stage '{self._stage.name}', before warm-up and decay:")
            say("\n".join(f"{rate}: {', '.join(names)}" for rate, names in parts.items()))
