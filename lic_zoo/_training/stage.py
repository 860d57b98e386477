"""One stage of a run: its model, its optimisers and its training step."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from lic_zoo._model.model import Model
from lic_zoo._training.objective import Objective
from lic_zoo._training.optimizers import Optimizers
from lic_zoo._training.plan import Plan, frozen
from lic_zoo._training.processes import Group
from lic_zoo._training.schedule import Stage
from lic_zoo.errors import UsageError

_MOST_SKIPPED_IN_A_ROW = 100


class StageRun:
    """Freezes the parameters that a stage does not train, and takes the steps of that stage.

    The parameters in `fixed` are frozen in every stage.
    """

    def __init__(
        self, model: Model, plan: Plan, stage: Stage, group: Group, compiled: bool, fixed: set[str]
    ) -> None:
        self.model = model.to(group.device)
        self._plan = plan
        self._group = group
        self._compiled = compiled
        self._stage = stage
        self.batch_size = plan.schedule.batch_of(stage)
        self.batch_indexes = range(group.rank, self.batch_size, group.size)
        """The indexes of this process's crops within the whole batch."""
        self.skipped = 0
        """The number of consecutive steps, up to the latest, whose gradient was not finite."""
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in fixed and not frozen(stage, name))
        self.optimizers = Optimizers(model, plan.schedule, plan.amp, group)
        self._objective = Objective(
            model, model.new_metric(), stage.objective, plan.amp, plan.schedule.noise_draws
        )
        self._wrapped_objective: nn.Module = self._objective
        if group.size > 1:
            self._wrapped_objective = DistributedDataParallel(
                self._objective, find_unused_parameters=True
            )
        if compiled:
            model.g_a.compile()
            model.g_s.compile()
        self._train_mode()

    def _train_mode(self) -> None:
        """Set training mode, except in frozen layers, whose running statistics must not change."""
        for name, module in self.model.train().named_modules():
            if any(parameter.requires_grad for parameter in module.parameters()):
                continue
            has_buffers = bool(list(module.buffers(recurse=False)))
            if list(module.parameters(recurse=False)) or (
                has_buffers and frozen(self._stage, name)
            ):
                module.training = False

    def _rates(self, random: np.random.Generator) -> Tensor:
        """Draw a rate setting for each crop, so that the batch covers the qualities evenly."""
        bands = (
            np.array(self.batch_indexes) + random.random(len(self.batch_indexes))
        ) / self.batch_size
        return self.model.rates.settings((1 + 99 * bands).tolist(), self._group.device)

    def step(self, number: int, x: Tensor, learning_rate: float) -> dict[str, float]:
        """Take one step and return its metrics. A step with a non-finite gradient is skipped."""
        random = np.random.default_rng([self._plan.seed, number, self._group.rank, 1])
        torch.manual_seed(int(random.integers(1 << 62)))
        with self.optimizers.observing():
            loss, score = self._wrapped_objective(x, self._rates(random))
        self.model.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.optimizers.clipped, self._plan.schedule.clip)
        # All processes hold the same averaged gradients, so they all skip the same steps.
        self.skipped = 0 if math.isfinite(norm) else self.skipped + 1
        if not self.skipped:
            self.optimizers.step(learning_rate, self._stage.learning_rate)
        elif self.skipped >= _MOST_SKIPPED_IN_A_ROW:
            raise UsageError(
                f"{self.skipped} steps in a row were not finite. Lower the learning rate."
            )
        score = score | {"gradient_norm": norm.to(loss.device)}
        return dict(zip(score, torch.stack(list(score.values())).tolist(), strict=True))

    def validate(self, images: list[Tensor]) -> dict[str, float]:
        """Return the mean metrics of the validation images, in evaluation mode."""
        self.model.eval()
        try:
            if self._compiled:  # Each new size or mode would trigger another compilation.
                with torch.compiler.set_stance("force_eager"):
                    return self._objective.validate(images)
            return self._objective.validate(images)
        finally:
            self._train_mode()
