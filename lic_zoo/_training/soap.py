"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., arXiv:2409.11321).

The inputs of a codec's layers are strongly correlated, so plain Adam converges slowly. Neither
PyTorch nor timm has SOAP. This version stacks the matrices of each shape, so that a step takes a
few batched products, and it divides the matrices among the processes of a distributed run.

The one-sided form has a single basis for each weight, over its input channels, which all taps of
a kernel share. That is much cheaper, and it also covers kernels that are too large for a basis
over all their inputs.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.adam import adam

from lic_zoo._training.processes import Group
from lic_zoo._utils.devices import has_fused_adam

_BETAS = (0.93, 0.99)
_COVARIANCE_BETA = 0.97  # The decay of the covariances each time that they are updated.
_COVARIANCE_INTERVAL = 3
_REFRESH_INTERVAL = 48
_EARLY_REFRESHES = (3, 6, 12, 24)  # The covariances change quickly at the start.
_LONGEST_SIDE = 1024  # A longer side of a matrix gets no basis, which would cost too much.
_CHOLESKY_ROUNDS, _CHOLESKY_SHIFT = 3, 1e-11
_SIDES = ("rows", "columns")

State = dict[str, Tensor]


def _as_matrices(weights: Tensor, one_sided: bool) -> Tensor:
    """Reshape a stack of weights, (N, outputs, inputs, *kernel), to N matrices."""
    return weights.movedim(2, -1).flatten(1, -2) if one_sided else weights.flatten(2)


def _as_weights(matrices: Tensor, shape: torch.Size, one_sided: bool) -> Tensor:
    """Undo `_as_matrices` for weights of the given shape."""
    if one_sided:
        return matrices.unflatten(1, (shape[0], *shape[2:])).movedim(-1, 2)
    weights = matrices.unflatten(2, shape[1:])
    return weights.movedim(2, -1).contiguous().movedim(-1, 2)  # Channels-last, like the parameters.


def _initial_state(weight: Tensor, one_sided: bool) -> State:
    shape = _as_matrices(weight[None], one_sided).shape[1:]
    state = {
        "step": weight.new_zeros(()),
        "momentum": weight.new_zeros(shape),
        "squares": weight.new_zeros(shape),
    }
    for side, length in zip(_SIDES, shape, strict=True):
        if length <= _LONGEST_SIDE and not (one_sided and side == "rows"):
            state[f"{side}_covariance"] = weight.new_zeros(length, length)
            state[f"{side}_basis"] = torch.eye(length, device=weight.device)
    return state


def _orthonormalize(matrices: Tensor) -> Tensor:
    if matrices.is_cuda:
        return _cholesky_qr(matrices)
    return torch.linalg.qr(matrices.cpu()).Q.to(matrices.device)  # MPS has no QR decomposition.


def _cholesky_qr(matrices: Tensor) -> Tensor:
    """Return Q of the QR decomposition, up to its signs. CUDA's own QR loops over a batch.

    The shift keeps a singular Gram matrix positive definite. Each round then enlarges the small
    singular values by up to 1 / √shift.
    """
    q = F.normalize(matrices.double(), dim=1, eps=1e-30)
    for _ in range(_CHOLESKY_ROUNDS):
        gram = q.mT @ q
        gram.diagonal(0, 1, 2).add_(_CHOLESKY_SHIFT)
        lower = torch.linalg.cholesky_ex(gram).L
        q = torch.linalg.solve_triangular(lower, q.mT, upper=False).mT
    return q.float()


class _Stack:
    """The state of matrices that have the same shape and have taken the same number of steps.

    Each parameter's own state is replaced by views of the stacked tensors, so checkpoints do not
    depend on how the matrices are grouped.
    """

    def __init__(self, parameters: list[Tensor], states: list[State]) -> None:
        self.parameters = parameters
        self._steps = int(states[0]["step"])
        device = parameters[0].device
        self.step = torch.tensor(
            float(self._steps), device=device if has_fused_adam(device) else "cpu"
        )
        names = states[0].keys() - {"step"}
        self.tensors = {name: torch.stack([state[name] for state in states]) for name in names}
        for index, state in enumerate(states):
            state.update({name: self.tensors[name][index] for name in names}, step=self.step)

    def rotate(self, matrices: Tensor, dtype: torch.dtype, inverse: bool = False) -> Tensor:
        """Rotate matrices into the eigenbases, or with `inverse` back out of them."""
        matrices = matrices.to(dtype)
        if (basis := self.tensors.get("rows_basis")) is not None:
            matrices = torch.bmm((basis if inverse else basis.mT).to(dtype), matrices)
        if (basis := self.tensors.get("columns_basis")) is not None:
            matrices = torch.bmm(matrices, (basis.mT if inverse else basis).to(dtype))
        return matrices.float()

    def gradients(self, one_sided: bool) -> Tensor:
        stacked = torch.stack([p.grad for p in self.parameters if p.grad is not None])
        return _as_matrices(stacked, one_sided).contiguous()

    def update_bases(self, dtype: torch.dtype, one_sided: bool) -> None:
        if self._steps % _COVARIANCE_INTERVAL == 0:
            self._update_covariances(self.gradients(one_sided).to(dtype))
        if self._steps % _REFRESH_INTERVAL == 0 or self._steps in _EARLY_REFRESHES:
            self._refresh_bases()
        self._steps += 1

    def _update_covariances(self, gradients: Tensor) -> None:
        for side, matrices in zip(_SIDES, (gradients, gradients.mT), strict=True):
            if (covariance := self.tensors.get(f"{side}_covariance")) is not None:
                covariance.lerp_(torch.bmm(matrices, matrices.mT).float(), 1 - _COVARIANCE_BETA)

    def _refresh_bases(self) -> None:
        """Take one step of orthogonal iteration, and sort the directions by their eigenvalues."""
        tensors = self.tensors
        momentum = self.rotate(tensors["momentum"], torch.float32, inverse=True)
        for axis, side in enumerate(_SIDES, 1):
            if f"{side}_basis" in tensors:
                basis, covariance = tensors[f"{side}_basis"], tensors[f"{side}_covariance"]
                trace = covariance.diagonal(0, 1, 2).sum(1)[:, None, None]
                # The small multiple of the basis keeps the directions that no gradient has had yet.
                moved = (covariance @ basis / (trace + 1e-30)).add_(basis, alpha=1e-8)
                order = (basis * moved).sum(1).argsort(descending=True, stable=True)
                squares = tensors["squares"]
                squares.copy_(squares.gather(axis, order.unsqueeze(3 - axis).expand_as(squares)))
                basis.copy_(_orthonormalize(moved.gather(2, order[:, None].expand_as(moved))))
        tensors["momentum"].copy_(self.rotate(momentum, torch.float32))


def _adam_updates(stacks: list[_Stack], gradients: list[Tensor]) -> list[Tensor]:
    """Update the moments, and return Adam's change of the weights for a learning rate of 1."""
    updates = list(torch._foreach_mul(gradients, 0))
    adam(
        updates,
        gradients,
        [stack.tensors["momentum"] for stack in stacks],
        [stack.tensors["squares"] for stack in stacks],
        [],
        [stack.step for stack in stacks],
        fused=has_fused_adam(gradients[0].device),
        amsgrad=False,
        beta1=_BETAS[0],
        beta2=_BETAS[1],
        lr=1.0,
        weight_decay=0.0,
        eps=1e-12,
        maximize=False,
    )
    # Just after a refresh, a direction's second moment may be far too small for its momentum.
    torch._foreach_clamp_min_(updates, -2)
    torch._foreach_clamp_max_(updates, 2)
    return updates


class Soap(torch.optim.Optimizer):
    """SOAP with decoupled weight decay. Each process keeps the state of its own matrices.

    Call `update_bases` before each `step`.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        decay: float,
        dtype: torch.dtype,
        processes: Group,
        one_sided: bool,
    ) -> None:
        super().__init__(groups, {"lr": 0.0})
        self._decay = decay
        self._one_sided = one_sided
        self._dtype = dtype
        self._processes = processes
        self._parameters = [p for group in self.param_groups for p in group["params"]]
        self._own = processes.own_indexes(self._parameters)
        self._stacked: list[int] = []
        self._stacks: list[_Stack] = []

    @torch.no_grad()
    def update_bases(self) -> None:
        """Update the covariances and the eigenbases from the gradients, where that is due."""
        with_gradient = [index for index in self._own if self._parameters[index].grad is not None]
        if with_gradient != self._stacked:
            self._stacked = with_gradient
            self._stacks = self._build_stacks([self._parameters[i] for i in with_gradient])
        for stack in self._stacks:
            stack.update_bases(self._dtype, self._one_sided)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        updates = self._processes.exchange(self._own_updates(), self._parameters)
        for group in self.param_groups:
            if self._decay:
                torch._foreach_mul_(group["params"], 1 - group["lr"] * self._decay)
            if changed := [parameter for parameter in group["params"] if parameter in updates]:
                changes = [updates[parameter] for parameter in changed]
                torch._foreach_mul_(changes, group["lr"])
                torch._foreach_add_(changed, changes)

    def _own_updates(self) -> dict[Tensor, Tensor]:
        if not self._stacks:
            return {}
        gradients = [s.rotate(s.gradients(self._one_sided), self._dtype) for s in self._stacks]
        updates: dict[Tensor, Tensor] = {}
        for stack, rotated in zip(
            self._stacks, _adam_updates(self._stacks, gradients), strict=True
        ):
            matrices = stack.rotate(rotated, self._dtype, inverse=True)
            weights = _as_weights(matrices, stack.parameters[0].shape, self._one_sided)
            updates.update(zip(stack.parameters, weights.unbind(), strict=True))
        return updates

    def _build_stacks(self, parameters: list[Tensor]) -> list[_Stack]:
        alike = defaultdict(list)
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter] = _initial_state(parameter, self._one_sided)
            alike[parameter.shape, int(self.state[parameter]["step"])].append(parameter)
        return [_Stack(members, [self.state[p] for p in members]) for members in alike.values()]

    def collect_state(self) -> None:
        """Give every process the whole state, for saving. All processes must call this method."""
        if self._processes.size == 1:
            return
        own = {
            index: {
                name: t.to("cpu", copy=True)
                for name, t in self.state[self._parameters[index]].items()
            }
            for index in self._own
        }
        for states in self._processes.collect(own):
            self.state.update({self._parameters[i]: states[i] for i in states.keys() - own.keys()})
