"""Muon: Nesterov momentum, with each matrix's update orthogonalised and scaled to Adam's size.

The versions in PyTorch and timm always orthogonalise in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lic_zoo._training.processes import Group

_MOMENTUM = 0.93  # A little under the usual 0.95, for runs of a few thousand steps.
_ADAM_SIZE = 0.2  # The root mean square of Adam's updates, so that one learning rate fits both.
_ITERATIONS = 4
_QUINTIC = (3.4445, -4.775, 2.0315)  # Keller Jordan's coefficients, with the steepest slope at 0.


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push singular values of at most 1 towards 1 with a quintic Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    x = matrix.contiguous()
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class Muon(torch.optim.Optimizer):
    def __init__(
        self, groups: Iterable[dict[str, Any]], decay: float, dtype: torch.dtype, processes: Group
    ) -> None:
        super().__init__(groups, {"lr": 0.0})
        self._decay = decay
        self._dtype = dtype
        self._processes = processes

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            learning = [parameter for parameter in group["params"] if parameter.grad is not None]
            directions = [self._direction(parameter) for parameter in learning]
            own = {
                learning[index]: _orthogonalise(directions[index]).reshape(learning[index].shape)
                for index in self._processes.own_indexes(learning)
            }
            updates = self._processes.exchange(own, learning)
            for parameter, direction in zip(learning, directions, strict=True):
                size = _ADAM_SIZE * max(direction.shape) ** 0.5
                parameter.mul_(1 - group["lr"] * self._decay)
                parameter.sub_(updates[parameter].float() * (group["lr"] * size))

    def _direction(self, parameter: Any) -> Tensor:
        if not (state := self.state[parameter]):
            state["momentum"] = torch.zeros_like(parameter)
        state["momentum"].lerp_(parameter.grad, 1 - _MOMENTUM)
        ahead = parameter.grad.lerp(state["momentum"], _MOMENTUM).flatten(1)
        return (ahead / (ahead.norm() + 1e-12)).to(self._dtype)
