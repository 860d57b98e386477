"""Speeds up the training of the input channels that a graft has added to a trained layer.

A grafted layer computes W x + V f + b, where x are its old inputs and f the new features. Most of
f can be predicted from x, so a plain step on V mainly disturbs what W has already learned. The
useful part of f is its *innovation*, f − R x, where R is the linear regression of f on x and a
constant. Training therefore behaves as if the layer were

    W' x + V (f − R x) + b'.

V receives the gradient of that form, and its step is divided by the innovation's standard
deviation, so large features do not make it unstable. After each step, the change in
V R is subtracted from W and b. The model itself keeps its plain form throughout.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._training.processes import Group
from lic_zoo._utils.devices import autocast

_BATCH_WEIGHT = 0.15  # The weight of the newest batch in the moments, at the peak learning rate.
_FULL_BATCH = 512  # In positions. With fewer, the moments and V change more slowly.
_RIDGE = 1e-3  # Relative to the mean square of the old inputs.
_LEAST_DEVIATION = 0.13  # Limits V's learning rate when the features add almost nothing.


class GraftedLayer:
    """A linear layer or convolution whose input channels `columns` are new.

    `speed` is V's learning rate for a standard deviation of 1, divided by that of the whole weight.

    Attributes:
        state: The tensors that a resumed run needs. `moments` is the moving average of u uᵀ, where
            u is the input with a 1 appended. `subtracted` is the value of V R after the last step.
    """

    def __init__(
        self, layer: nn.Module, columns: Sequence[int], speed: float, processes: Group
    ) -> None:
        self._speed = speed
        self.state: dict[str, Tensor] = {}
        self._processes = processes
        self._weight = layer.get_parameter("weight")
        bias = getattr(layer, "bias", None)
        self._bias = bias if bias is not None and bias.requires_grad else None
        inputs = self._weight.shape[1]
        old = sorted(set(range(inputs)) - set(columns)) + [inputs] * (self._bias is not None)
        self._new = torch.tensor(columns, device=processes.device)
        self._old = torch.tensor(old, dtype=torch.long, device=processes.device)
        self._batch_moments = self._weight.new_zeros(inputs + 1, inputs + 1)

    def observe(self, layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        """Add the layer's input to the moments of this batch. This is a forward pre-hook."""
        if not layer.training:
            return
        x = inputs[0] if isinstance(layer, nn.Linear) else inputs[0].movedim(-3, -1)
        rows = F.pad(x.detach().reshape(-1, x.shape[-1]).float(), (0, 1), value=1)
        with autocast(rows.device, enabled=False):
            self._batch_moments.addmm_(rows.T, rows)

    def before_step(self, relative_learning_rate: float) -> None:
        """Update the regression, and replace V's gradient by the gradient for the innovation."""
        batch = self._processes.sum_over_processes(self._batch_moments)
        batch = torch.where(batch.isfinite().all(), batch, 0)
        self._batch_moments.zero_()
        moments = self.state.setdefault("moments", torch.zeros_like(batch))
        # The moments change more slowly as the learning rate decays. Otherwise, the noise in R
        # would remain in W.
        self._fullness = (batch[-1, -1] / _FULL_BATCH).clamp_max(1)
        moments.lerp_(batch, self._fullness * (_BATCH_WEIGHT * min(relative_learning_rate, 1)))
        self._fit(moments / moments[-1, -1].clamp_min(1e-12))
        self._before = self._weight[:, self._new]
        self.state.setdefault("subtracted", self._predictable_part())
        if (gradient := self._weight.grad) is not None:
            joined = _with_bias(gradient, None if self._bias is None else self._bias.grad)
            gradient[:, self._new] -= _mix(joined[:, self._old], self._regression)

    def after_step(self) -> None:
        """Lengthen V's step, and compensate in W and b."""
        weight, new = self._weight, self._new
        factor = self._speed * self._fullness.sqrt() / self._deviation.clamp_min(_LEAST_DEVIATION)
        weight[:, new] = self._before.lerp(weight[:, new], factor)
        predictable = self._predictable_part()
        change = predictable - self.state["subtracted"]
        self.state["subtracted"] = predictable
        if self._bias is None:
            weight[:, self._old] -= change
        else:
            weight[:, self._old[:-1]] -= change[:, :-1]
            self._bias -= change[:, -1].reshape(len(change), -1).sum(1)

    def _fit(self, moments: Tensor) -> None:
        """Find R and the innovation's standard deviation, averaged over the new features."""
        old, cross = moments[self._old][:, self._old], moments[self._old][:, self._new]
        old.diagonal().add_(_RIDGE * old.diagonal().mean() + 1e-12)
        device = old.device if old.is_cuda else "cpu"  # MPS has no solver.
        solution, _ = torch.linalg.solve_ex(old.to(device), cross.to(device))
        self._regression = solution.T.to(old.device)  # (new, old)
        variances = moments.diagonal()[self._new] - (self._regression * cross.T).sum(1)
        self._deviation = variances.clamp_min(0).mean().sqrt()

    def _predictable_part(self) -> Tensor:
        return _mix(self._weight[:, self._new], self._regression.T)


def _mix(weight: Tensor, matrix: Tensor) -> Tensor:
    """Multiply the input channels of a weight by a matrix, for each tap of the kernel."""
    return torch.einsum("oi...,ji->oj...", weight, matrix).contiguous()


def _with_bias(gradient: Tensor, bias_gradient: Tensor | None) -> Tensor:
    """Append the bias's gradient as that of one more input channel, which is always 1."""
    if bias_gradient is None:
        return gradient
    column = bias_gradient.view(-1, *[1] * (gradient.ndim - 1)).expand_as(gradient[:, :1])
    return torch.cat([gradient, column], 1)
