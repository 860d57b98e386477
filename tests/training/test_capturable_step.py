"""A step is one static graph, and never makes the host wait for the device."""

import functools
from pathlib import Path

import pytest
import torch
from devices.subjects import FAMILIES
from helpers import as_batch, lively, narrow, photograph, run_python
from runs import weights

import lic_zoo
from lic_zoo._training.objective import Objective, build_losses
from lic_zoo._training.plan import Plan
from lic_zoo._training.schedule import read_schedule

pytestmark = pytest.mark.slow

LOSSES = {"real": {"type": "adversarial", "channels": 2}, "look": "psnr-yuv"}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_compiled_loss_is_one_graph_with_the_eager_loss_and_gradients(family):
    x, found = as_batch(photograph(64, 64), photograph(64, 128)[:, 64:]), []
    for compiled in (False, True):
        model = lively(FAMILIES[family], losses=LOSSES if family == "lite" else {})
        plan = Plan(recipe=model.recipe, schedule=read_schedule("finetune"))
        losses = build_losses(model, x.device)
        objective = Objective(model, losses, plan, plan.schedule.stages[0]).train()
        torch.compiler.reset()
        compile = functools.partial(
            torch.compile, fullgraph=True, dynamic=False, backend="aot_eager"
        )
        torch.manual_seed(0)
        loss, scores = (compile(objective) if compiled else objective)(x, torch.tensor([-0.3, 0.3]))
        loss.backward()
        gradients = {n: p.grad for n, p in objective.named_parameters() if p.grad is not None}
        found.append((scores, {n: g for n, g in gradients.items() if g.any()}))
    (eager_scores, eager), (compiled_scores, compiled) = found
    torch.testing.assert_close(compiled_scores, eager_scores, rtol=1e-4, atol=1e-5)
    scale = max(gradient.abs().max().item() for gradient in eager.values())
    assert len(eager) > 10
    for name, gradient in eager.items():
        torch.testing.assert_close(compiled[name], gradient, rtol=1e-3, atol=1e-4 * scale)


def test_a_compiled_graft_takes_one_graph_for_each_stage(folder, tmp_path, monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(inputs)
        assert "replicate" not in graph.code  # Inductor fails on the gradient of this padding.
        return graph.forward

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    source = lively(narrow("lite-hyperprior"))
    options = {"data": folder, "steps": 4, "crop": 32, "batch_size": 2, "warm_start": source}
    graft = {"entropy_model.contexts.new": "checkerboard"}
    for out, compiled in (("compiled", True), ("eager", False)):
        lic_zoo.train(source.recipe, graft, out=tmp_path / out, compile=compiled, **options)
    assert len(graphs) == 2
    assert not [value for inputs in graphs for value in inputs if isinstance(value, torch.SymInt)]
    torch.testing.assert_close(weights(tmp_path / "compiled"), weights(tmp_path / "eager"))


def test_steps_crop_on_the_device_and_never_wait_for_it(folder, tmp_path):
    """Steps 12 to 19 lie between two reports of a simulated device that records every wait."""
    (tmp_path / "script.py").write_text(f"""
import sys
sys.path[:0] = {[str(Path(__file__).parents[1] / name) for name in ("", "devices")]!r}
import guest, lic_zoo
from helpers import narrow
from lic_zoo._training import crops, trainer

waits, devices = [], set()
next_batch, random_crop = trainer.Trainer._next_batch, crops.random_crop
trainer.Trainer._next_batch = lambda *a: (waits.append(len(guest.WAITS)), next_batch(*a))[1]
crops.random_crop = lambda *a: (devices.add(a[0].device.type), random_crop(*a))[1]
with guest.present():
    lic_zoo.train(
        narrow("lite"), {{"losses": {{"real": {LOSSES["real"]!r}}}}}, schedule="entropy", steps=21,
        data={str(folder)!r}, out="run", crop=32, batch_size=1, workers=0, device="guest",
    )
assert devices == {{"guest"}}, devices
assert waits[13] == waits[19] < waits[20], guest.WAITS[waits[13] : waits[19]]
""")
    result = run_python("script.py", cwd=tmp_path, timeout=600)
    assert result.returncode == 0, result.stderr
