"""One training step, which either runs as Python code or is replayed as CUDA graphs.

A step launches thousands of small kernels, and a fast GPU finishes them sooner than Python can
launch them. A CUDA graph records the launches once, and then repeats them in a single call.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from lic_zoo._training.objective import Scores
from lic_zoo._training.optimizers import Optimizers
from lic_zoo._training.processes import Group
from lic_zoo.errors import UsageError

_Result = TypeVar("_Result")

_STEPS_BEFORE_CAPTURE = 2  # They compile the kernels, and create the optimisers' state.


class Step:
    """Trains on a batch, and returns its scores. `compute_loss` is the stage's `Objective`."""

    def __init__(self, compute_loss: Callable[..., Any], optimizers: Optimizers) -> None:
        self._compute_loss = compute_loss
        self._optimizers = optimizers

    def __call__(self, x: Tensor, rate: Tensor, learning_rate: float) -> Scores:
        scores = self._run(self._compute_gradients, x, rate)
        self._optimizers.before_update(learning_rate)
        self._run(self._optimizers.update)
        self._optimizers.after_update()
        return scores

    def _compute_gradients(self, x: Tensor, rate: Tensor) -> Scores:
        loss, scores = self._compute_loss(x, rate)
        self._optimizers.zero_grad()
        loss.backward()
        return scores | {"gradient_norm": self._optimizers.clip_gradients()}

    def _run(self, part: Callable[..., _Result], *inputs: Tensor) -> _Result:
        """Run a part of the step that launches the same kernels every time."""
        return part(*inputs)


def require_one_gpu(group: Group) -> None:
    if group.device.type != "cuda":
        raise UsageError(f"--capture needs a CUDA device, but the device is {group.device}.")
    if group.size > 1:
        raise UsageError(f"--capture needs a single process, but this run has {group.size}.")


class CapturedStep(Step):
    """Replays the gradients and the update as two graphs, which are captured for each crop size.

    A graph reads and writes fixed addresses. The batch is therefore copied into tensors that stay
    in place, and the scores are copied out.
    """

    def __init__(self, compute_loss: Callable[..., Any], optimizers: Optimizers) -> None:
        super().__init__(compute_loss, optimizers)
        optimizers.make_capturable()
        self._stream = torch.cuda.Stream()  # CUDA cannot capture its default stream.
        self._x = self._rate = torch.empty(0)
        self._graphs: dict[Callable[..., Any], tuple[torch.cuda.CUDAGraph, Any]] = {}
        self._steps = 0

    def __call__(self, x: Tensor, rate: Tensor, learning_rate: float) -> Scores:
        if x.shape != self._x.shape:
            self._x, self._rate = torch.empty_like(x), torch.empty_like(rate)
            self._graphs, self._steps = {}, 0
        scores = super().__call__(self._x.copy_(x), self._rate.copy_(rate), learning_rate)
        self._steps += 1
        return {name: value.clone() for name, value in scores.items()}

    def _run(self, part: Callable[..., _Result], *inputs: Tensor) -> _Result:
        if self._steps < _STEPS_BEFORE_CAPTURE:
            return self._warm_up(part, *inputs)
        if part not in self._graphs:
            self._graphs[part] = self._capture(part, *inputs)
        graph, result = self._graphs[part]
        graph.replay()
        return result

    def _warm_up(self, part: Callable[..., _Result], *inputs: Tensor) -> _Result:
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*constructed with capturable=True")
            result = part(*inputs)
        torch.cuda.current_stream().wait_stream(self._stream)
        return result

    def _capture(
        self, part: Callable[..., _Result], *inputs: Tensor
    ) -> tuple[torch.cuda.CUDAGraph, _Result]:
        graph = torch.cuda.CUDAGraph()
        try:
            # The loader's threads go on using the GPU meanwhile.
            with torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
                return graph, part(*inputs)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            cause = error.__context__ or error  # Ending a failed capture raises a second error.
            raise UsageError(
                "The step cannot be captured. A component may be reading a tensor's value, or "
                f"copying one from the CPU. Train without --capture. {str(cause).splitlines()[0]}"
            ) from cause
