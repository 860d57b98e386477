"""The optimisers of one stage. They give each tensor the learning rate that the schedule sets."""

import contextlib
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo._training.grafted_layers import GraftedLayer
from lic_zoo._training.muon import Muon
from lic_zoo._training.objective import Objective
from lic_zoo._training.plan import Plan
from lic_zoo._training.processes import Group
from lic_zoo._training.schedule import Stage, is_within
from lic_zoo._training.soap import Soap
from lic_zoo._utils.devices import has_fused_adam

_GRAFT_PREFIX = "graft_"
_BETAS = (0.9, 0.999)
_SHORT_BETAS = (0.9, 0.98)  # For schedules that use Muon or SOAP, which are short.


class PartRate(NamedTuple):
    """The learning rate of a part before warm-up and decay, and the fields whose product it is."""

    part: str
    learning_rate: float
    fields: str


def _part(name: str) -> str:
    """Return the part of the recipe that holds a parameter, such as `entropy_model.hyperprior`."""
    depth = 3 if name.startswith("entropy_model.contexts.") else 2
    return re.sub("_$", "", ".".join(name.split(".")[:-1][:depth]))


def _groups(by_factor: dict[float, list[Tensor]]) -> list[dict[str, Any]]:
    return [{"params": members, "factor": factor} for factor, members in by_factor.items()]


class Optimizers(contextlib.ExitStack):
    """The optimisers of one stage, for the parameters that are not frozen.

    Muon or SOAP trains the weight matrices if the schedule selects one of them, and Adam trains the
    rest. Each opponent has its own optimiser. No method that a step calls waits for the device.
    `update` launches the same kernels in every step, and the work that varies is in `before_update`
    and `after_update`. Leaving the `with` block removes the hooks from the grafted layers.

    Attributes:
        rates: The learning rate of each part.
    """

    def __init__(self, objective: Objective, plan: Plan, stage: Stage, processes: Group) -> None:
        super().__init__()
        model, schedule = objective.model, plan.schedule
        self._stage, self._schedule, self._device = stage, schedule, processes.device
        self.rates: dict[PartRate, None] = {}
        named = dict(model.named_parameters())
        opponents = {}
        for label, loss in objective.learning_losses.items():
            named |= loss.named_parameters(f"losses.{label}")
            if loss.opponent is not None:
                own = [p for p in loss.opponent.parameters() if p.requires_grad]
                opponents[f"losses.{label}.opponent"] = loss.opponent_optimizer(own)
        named = {name: parameter for name, parameter in named.items() if parameter.requires_grad}
        self._names: dict[Tensor, str] = {parameter: name for name, parameter in named.items()}

        matrices: dict[float, list[Tensor]] = {}
        others: dict[float, list[Tensor]] = {}
        quantiles = []
        for name, parameter in named.items():
            if is_within(name, *opponents):
                continue
            if name.endswith(".quantiles"):
                quantiles.append(parameter)
                self._note_constant(f"{_part(name)}.quantiles", "quantile_learning_rate")
            else:
                factors = schedule.factors(name, model.provenance)
                is_matrix = parameter.ndim in (2, 4) and min(parameter.shape[:2]) > 2
                uses_adam = schedule.optimizer == "adam" or "adam" in factors or not is_matrix
                factor = math.prod(factors.values())
                (others if uses_adam else matrices).setdefault(factor, []).append(parameter)
                self._note(schedule.adam_part(name) or _part(name), factors)

        betas = _BETAS if schedule.optimizer == "adam" else _SHORT_BETAS
        groups = [*_groups(others), {"params": quantiles}]
        fused = has_fused_adam(processes.device)
        self._own: list[torch.optim.Optimizer] = [
            torch.optim.Adam(groups, schedule.quantile_learning_rate, betas, fused=fused)
        ]
        if matrices:
            dtype = torch.bfloat16 if plan.amp else torch.float32
            arguments = _groups(matrices), schedule.muon_decay, dtype, processes
            one_sided = schedule.optimizer == "one_sided_soap"
            is_muon = schedule.optimizer == "muon"
            self._own.append(Muon(*arguments) if is_muon else Soap(*arguments, one_sided))
        # The model's gradient and each opponent's are clipped apart.
        self._clipped = [[p for group in (*others.values(), *matrices.values()) for p in group]]
        self._opponents = list(opponents.values())
        self._all = self._own + self._opponents
        for part, optimizer in opponents.items():
            self._clipped.append([p for group in optimizer.param_groups for p in group["params"]])
            for group in optimizer.param_groups:
                group["lr"] = schedule.opponent_learning_rate
            self._note_constant(part, "opponent_learning_rate")

        self._grafted: dict[str, GraftedLayer] = {}
        factors = {"new_factor": schedule.new_factor, "column_factor": schedule.column_factor}
        for name, columns in model.provenance.new_columns.items():
            if name in named:
                whole = schedule.factors(name, model.provenance)
                speed = math.prod(factors.values()) / math.prod(whole.values())
                layer = model.get_submodule(name.rpartition(".")[0])
                self._grafted[name] = GraftedLayer(layer, columns, speed, processes)
                self.enter_context(layer.register_forward_pre_hook(self._grafted[name].observe))
                self._note(f"new columns of {_part(name)}", factors)

    def _note(self, part: str, factors: dict[str, float]) -> None:
        rate = self._stage.learning_rate * math.prod(factors.values())
        self.rates[PartRate(part, rate, " × ".join(["learning_rate", *factors]))] = None

    def _note_constant(self, part: str, field: str) -> None:
        self.rates[PartRate(part, getattr(self._schedule, field), field)] = None

    def zero_grad(self) -> None:
        for parameter in self._names:
            parameter.grad = None

    @torch.no_grad()
    def clip_gradients(self) -> Tensor:
        """Clip the gradients, and return the model's norm before clipping.

        If any norm is not finite, all gradients become zero and the result is not finite either.
        """
        norm, *others = (nn.utils.clip_grad_norm_(p, self._schedule.clip) for p in self._clipped)
        norm = sum((0 * other for other in others), norm)
        # NaN times 0 is NaN, so the product is taken of the bits. A branch would wait for a GPU.
        bits = [p.grad.view(torch.int32) for p in self._names if p.grad is not None]
        if bits:
            torch._foreach_mul_(bits, norm.isfinite().to(bits[0].device, torch.int32))
        return norm

    def _scheduled_groups(self) -> list[dict[str, Any]]:
        return [group for own in self._own for group in own.param_groups if "factor" in group]

    def make_capturable(self) -> None:
        """Keep the learning rates in tensors. A graph would record a number as a constant."""
        for group in self._scheduled_groups():
            group["lr"] = torch.zeros((), device=self._device)
        for group in self._own[0].param_groups:
            group["capturable"] = True

    @torch.no_grad()
    def before_update(self, learning_rate: float) -> None:
        for group in self._scheduled_groups():
            if isinstance(group["lr"], Tensor):
                group["lr"].fill_(learning_rate * group["factor"])
            else:
                group["lr"] = learning_rate * group["factor"]
        for grafted in self._grafted.values():
            grafted.before_step(learning_rate / self._stage.learning_rate)
        for optimizer in self._own:
            if isinstance(optimizer, Soap):
                optimizer.update_bases()

    def update(self) -> None:
        for optimizer in self._own:
            optimizer.step()

    @torch.no_grad()
    def after_update(self) -> None:
        for optimizer in self._opponents:
            optimizer.step()
        for grafted in self._grafted.values():
            grafted.after_step()

    def state(self) -> dict[str, Tensor]:
        """Return the optimisers' state by parameter name. All processes must call this method."""
        for optimizer in self._all:
            if isinstance(optimizer, Soap):
                optimizer.collect_state()
        return {
            f"{self._names[parameter]}/{key}": torch.as_tensor(value)
            for optimizer in self._all
            for parameter, state in optimizer.state.items()
            for key, value in state.items()
        } | {
            f"{name}/{_GRAFT_PREFIX}{key}": value
            for name, grafted in self._grafted.items()
            for key, value in grafted.state.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Load the tensors that `state` returned, and ignore any others."""
        owners = {
            self._names[parameter]: (optimizer, group, parameter)
            for optimizer in self._all
            for group in optimizer.param_groups
            for parameter in group["params"]
        }
        for path, value in tensors.items():
            name, _, key = path.partition("/")
            if not key or name not in owners:
                continue
            optimizer, group, parameter = owners[name]
            on_device = value.to(parameter.device)
            if key.startswith(_GRAFT_PREFIX):
                self._grafted[name].state[key.removeprefix(_GRAFT_PREFIX)] = on_device
            elif key == "step":  # Only a fused optimiser counts its steps on the device.
                optimizer.state[parameter][key] = on_device if group.get("fused") else value
            elif value.shape == parameter.shape:  # Fused kernels need the same memory layout.
                optimizer.state[parameter][key] = torch.empty_like(parameter).copy_(value)
            else:
                optimizer.state[parameter][key] = on_device
