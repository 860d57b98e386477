"""The optimisers of one stage."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lic_zoo._model.graft_probes import layers_of
from lic_zoo._model.model import Model
from lic_zoo._training.grafted_layers import GraftedLayer
from lic_zoo._training.muon import Muon
from lic_zoo._training.parts import is_within
from lic_zoo._training.processes import Group
from lic_zoo._training.schedule import Schedule
from lic_zoo._training.soap import Soap
from lic_zoo._utils.devices import has_fused_adam

_QUANTILE_LEARNING_RATE = 1e-3  # CompressAI's learning rate for the quantiles.
_GRAFT_PREFIX = "graft_"
# The factor on the learning rate of a grafted context with several layers. Their changes compound,
# and at the full learning rate the layers that read the features could not keep up.
_GRAFT_FACTOR = 0.3
_BETAS = (0.9, 0.999)
_SHORT_BETAS = (0.9, 0.98)  # For schedules that use Muon or SOAP, which are short.


def _groups(by_factor: dict[float, list[Tensor]]) -> list[dict[str, Any]]:
    return [{"params": members, "factor": factor} for factor, members in by_factor.items()]


def _deep_contexts(model: Model) -> list[str]:
    """Return the names of the contexts that have more than one layer for each slice."""
    return [
        f"entropy_model.contexts.{label}"
        for label, slot in model.entropy_model.contexts.labelled()
        if len(layers_of(slot)) > sum(width > 0 for width in slot.widths)
    ]


class Optimizers:
    """The optimisers of one stage, for the parameters that are not frozen.

    Muon or SOAP trains the weight matrices if the schedule selects one of them. Adam trains
    everything else, including the priors' quantiles, which have a fixed learning rate.
    """

    def __init__(self, model: Model, schedule: Schedule, amp: bool, processes: Group) -> None:
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._names: dict[Tensor, str] = {parameter: name for name, parameter in named.items()}
        quantiles = [named.pop(name) for name in list(named) if name.endswith(".quantiles")]
        self.clipped = list(named.values())
        matrices: dict[float, list[Tensor]] = {}
        others: dict[float, list[Tensor]] = {}
        trained = model.provenance.trained_tensors
        slowed = _deep_contexts(model) if model.provenance.new_columns else []
        for name, parameter in named.items():
            part_factor = next((f for p, f in schedule.adam.items() if is_within(name, p)), None)
            factor = schedule.warm_factor if name in trained else schedule.new_factor
            if name not in trained and any(is_within(name, part) for part in slowed):
                factor *= _GRAFT_FACTOR
            factor *= part_factor or 1
            is_matrix = parameter.ndim in (2, 4) and min(parameter.shape[:2]) > 2
            uses_adam = schedule.optimizer == "adam" or part_factor is not None or not is_matrix
            (others if uses_adam else matrices).setdefault(factor, []).append(parameter)
        self._grafted = {
            name: GraftedLayer(model.get_submodule(name.rpartition(".")[0]), columns, processes)
            for name, columns in model.provenance.new_columns.items()
            if name in named
        }
        self._graft_speed = schedule.new_factor / schedule.warm_factor
        groups = [*_groups(others), {"params": quantiles, "factor": None}]
        betas = _BETAS if schedule.optimizer == "adam" else _SHORT_BETAS
        self._fused = has_fused_adam(processes.device)
        self.all: list[torch.optim.Optimizer] = [
            torch.optim.Adam(groups, _QUANTILE_LEARNING_RATE, betas, fused=self._fused)
        ]
        if matrices:
            dtype = torch.bfloat16 if amp else torch.float32
            arguments = _groups(matrices), schedule.muon_decay, dtype, processes
            one_sided = schedule.optimizer == "one_sided_soap"
            self.all.append(
                Muon(*arguments) if schedule.optimizer == "muon" else Soap(*arguments, one_sided)
            )

    @contextlib.contextmanager
    def observing(self) -> Iterator[None]:
        """Let the grafted layers measure their inputs during a forward pass."""
        with contextlib.ExitStack() as hooks:
            for grafted in self._grafted.values():
                grafted.start_batch()
                hooks.enter_context(grafted.layer.register_forward_pre_hook(grafted.observe))
            yield

    @torch.no_grad()
    def step(self, learning_rate: float, peak_learning_rate: float) -> None:
        for grafted in self._grafted.values():
            grafted.before_step(learning_rate / peak_learning_rate)
        for optimizer in self.all:
            for group in optimizer.param_groups:
                if group["factor"] is not None:
                    group["lr"] = learning_rate * group["factor"]
            optimizer.step()
        for grafted in self._grafted.values():
            grafted.after_step(self._graft_speed)

    def state(self) -> dict[str, Tensor]:
        """Return the optimiser state by parameter name. All processes must call this method."""
        for optimizer in self.all:
            if isinstance(optimizer, Soap):
                optimizer.collect_state()
        return {
            f"{self._names[parameter]}/{key}": value
            for optimizer in self.all
            for parameter, state in optimizer.state.items()
            for key, value in state.items()
        } | {
            f"{name}/{_GRAFT_PREFIX}{key}": value
            for name, grafted in self._grafted.items()
            for key, value in grafted.state.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Load the tensors that `state` returned."""
        owners = {
            self._names[parameter]: (optimizer, parameter)
            for optimizer in self.all
            for group in optimizer.param_groups
            for parameter in group["params"]
        }
        for path, value in tensors.items():
            name, _, key = path.partition("/")
            if name not in owners:  # An older run may have trained a parameter that is fixed.
                continue
            optimizer, parameter = owners[name]
            if key.startswith(_GRAFT_PREFIX):
                restored = value.to(parameter.device, copy=True)
                self._grafted[name].state[key.removeprefix(_GRAFT_PREFIX)] = restored
                continue
            if key == "step":
                restored = value.to(parameter.device if self._fused else "cpu", copy=True)
            elif isinstance(optimizer, Soap):
                restored = value.to(parameter.device, copy=True)
            else:  # Fused Adam needs the state in the same memory layout as the parameter.
                restored = torch.empty_like(parameter).copy_(value)
            optimizer.state[parameter][key] = restored
