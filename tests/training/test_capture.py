"""`capture=True` on a CPU, with graphs that replay PyTorch's operations as CUDA replays kernels.

`make gpu` compares real graphs with the plain step.
"""

import contextlib
import json
from unittest import mock

import pytest
import torch
from helpers import lively, narrow
from runs import assert_same_weights, log, terminate_at
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lic_zoo
from lic_zoo._training import api, step
from lic_zoo._training.processes import Group
from lic_zoo.components import MeanSquaredError

STEPS = 7  # At each of two crop sizes. SOAP's bases change in the fourth step and in the seventh.


class Graph(TorchDispatchMode):
    """Repeats operations on the tensors and with the numbers that they had when they were recorded.

    Recording runs them too, which stands for the first replay.
    """

    replays = 0

    def __init__(self):
        super().__init__()
        self.operations, self.has_just_run = [], True

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        result = operation(*arguments, **options or {})
        if operation.namespace == "aten" and not operation.is_view:
            self.operations.append((operation, arguments, options or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        Graph.replays += 1
        for operation, arguments, options, kept in [] if self.has_just_run else self.operations:
            result = operation(*arguments, **options)
            for old, new in zip(tree_leaves(kept), tree_leaves(result), strict=True):
                if isinstance(old, torch.Tensor) and old is not new:
                    old.copy_(new)
        self.has_just_run = False


@pytest.fixture
def graphs(monkeypatch):
    cuda = mock.Mock(CUDAGraph=Graph, graph=lambda graph, **_: graph, stream=contextlib.nullcontext)
    names = {name: getattr(torch, name) for name in ("empty", "empty_like", "OutOfMemoryError")}
    monkeypatch.setattr(step, "torch", mock.Mock(cuda=cuda, **names))
    monkeypatch.setattr(api, "require_one_gpu", lambda _: None)
    monkeypatch.setattr(Graph, "replays", 0)


def options(folder, tmp_path, optimizer):
    # Powers of two are the same in float32, in which a captured step keeps its learning rate.
    stage = {"name": "only", "steps": 2 * STEPS, "learning_rate": 2**-10, "crop": 32}
    stage |= {"crops": {STEPS: 48}, "drops": {4: 2**-11, 11: 2**-12}}
    schedule = {"optimizer": optimizer, "muon_decay": 0.125, "graft_factor": 0.5}
    schedule |= {"batch_size": 2, "stages": [stage]}
    (tmp_path / "schedule.yaml").write_text(json.dumps(schedule))
    return {"data": folder, "schedule": str(tmp_path / "schedule.yaml"), "save_every": 4}


@pytest.mark.parametrize(
    ("optimizer", "changes"),
    [
        ("soap", {}),
        ("muon", {"losses": {"real": {"type": "adversarial", "channels": 2}}}),
        ("adam", {"entropy_model.contexts.new": "checkerboard"}),
    ],
)
def test_a_captured_run_that_is_resumed_equals_a_plain_run(
    optimizer, changes, graphs, folder, tmp_path, monkeypatch
):
    source = lively(narrow("lite-hyperprior"))
    same = options(folder, tmp_path, optimizer) | {"warm_start": source}
    lic_zoo.train(source.recipe, changes, out=tmp_path / "plain", **same)
    terminate_at(2 * STEPS - 2, monkeypatch)
    with pytest.raises(SystemExit):
        lic_zoo.train(source.recipe, changes, out=tmp_path / "run", capture=True, **same)
    assert Graph.replays == 2 * ((STEPS - 2) + (STEPS - 4))
    lic_zoo.train(source.recipe, changes, out=tmp_path / "run", capture=True, resume=True, **same)
    assert log("step", tmp_path / "run") == log("step", tmp_path / "plain")
    assert_same_weights(tmp_path / "run", tmp_path / "plain")


def test_a_component_that_reads_a_value_gets_a_clear_error(graphs, folder, tmp_path, monkeypatch):
    def reading(self, x_hat, x):
        return (x_hat - x).square().mean((1, 2, 3)) / x.max().item()

    monkeypatch.setattr(MeanSquaredError, "forward", reading)
    same = options(folder, tmp_path, "adam")
    with pytest.raises(lic_zoo.LicError, match=r"without --capture.*not permitted"):
        lic_zoo.train(narrow("lite"), out=tmp_path / "run", capture=True, **same)


def test_capture_needs_one_gpu(folder, tmp_path):
    with pytest.raises(lic_zoo.LicError, match="needs a CUDA device, but the device is cpu"):
        lic_zoo.train("lite", data=folder, out=tmp_path / "run", capture=True, device="cpu")
    assert not (tmp_path / "run").exists()
    with pytest.raises(lic_zoo.LicError, match="single process, but this run has 2"):
        step.require_one_gpu(Group(torch.device("cuda"), size=2))
