"""One stage of a run: its model, its optimisers and its steps."""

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
    def __init__(
        self, model: Model, plan: Plan, stage: Stage, group: Group, compiled: bool
    ) -> None:
        self.model = model.to(group.device)
        self._plan = plan
        self._group = group
        self._compiled = compiled
        self.batch_size = plan.schedule.batch_of(stage)
        self.places = range(group.rank, self.batch_size, group.size)
        """This process's places in the batch."""
        self.skipped = 0
        """The steps in a row, up to the last, whose gradient was not finite."""
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(not frozen(stage, name))
        self.optimizers = Optimizers(model, plan.schedule, plan.amp, group)
        self._objective = Objective(
            model, model.new_metric(), stage.objective, plan.amp, plan.schedule.noise_draws
        )
        self._shared: nn.Module = self._objective
        if group.size > 1:
            self._shared = DistributedDataParallel(self._objective, find_unused_parameters=True)
        if compiled:
            model.g_a.compile()
            model.g_s.compile()
        self._train_mode()

    def _train_mode(self) -> None:
        """Set training mode, except where frozen layers would otherwise update their statistics."""
        for module in self.model.train().modules():
            own = list(module.parameters(recurse=False))
            if own and not any(parameter.requires_grad for parameter in own):
                module.training = False

    def _rates(self, random: np.random.Generator) -> Tensor:
        """Give each place in the batch its own band of qualities."""
        bands = (np.array(self.places) + random.random(len(self.places))) / self.batch_size
        return self.model.rates.settings((1 + 99 * bands).tolist(), self._group.device)

    def step(self, number: int, x: Tensor, learning_rate: float) -> dict[str, float]:
        random = np.random.default_rng([self._plan.seed, number, self._group.rank, 1])
        torch.manual_seed(int(random.integers(1 << 62)))
        loss, score = self._shared(x, self._rates(random))
        self.model.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.optimizers.clipped, self._plan.schedule.clip)
        # The gradients are shared, so every process comes to the same decision.
        self.skipped = 0 if math.isfinite(norm) else self.skipped + 1
        if not self.skipped:
            self.optimizers.step(learning_rate)
        elif self.skipped >= _MOST_SKIPPED_IN_A_ROW:
            raise UsageError(
                f"{self.skipped} steps in a row were not finite. Lower the learning rate."
            )
        score = score | {"gradient_norm": norm.to(loss.device)}
        return dict(zip(score, torch.stack(list(score.values())).tolist(), strict=True))

    def validate(self, pictures: list[Tensor]) -> dict[str, float]:
        self.model.eval()
        try:
            if self._compiled:  # Other sizes and modes would be compiled anew.
                with torch.compiler.set_stance("force_eager"):
                    return self._objective.validate(pictures)
            return self._objective.validate(pictures)
        finally:
            self._train_mode()
