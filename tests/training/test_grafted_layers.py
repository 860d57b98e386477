"""Training the input channels that a graft adds to a trained layer."""

import shutil
from pathlib import Path

import pytest
import torch
import yaml
from runs import log, weights
from torch import nn

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._training.grafted_layers import GraftedLayer
from lic_zoo._training.processes import Group


def error_after_graft(layer_type, scale, grafted):
    """Train only the new columns, on features that are mostly a function of the old inputs."""
    torch.manual_seed(0)
    layer = nn.Linear(8, 3) if layer_type == "linear" else nn.Conv2d(8, 3, 3)
    layer.weight.data[:, 6:] = 0
    state = GraftedLayer(layer, (6, 7), 1.2, Group(torch.device("cpu")))
    layer.register_forward_pre_hook(state.observe)
    start, mixing = [p.detach().clone() for p in layer.parameters()], torch.randn(6, 2)
    wanted = start[0].clone()
    wanted[:, 6:] = 0.5
    function = nn.functional.linear if layer_type == "linear" else nn.functional.conv2d
    axis = -1 if layer_type == "linear" else 1
    for step in range(60):
        old, innovation = torch.randn(8, 10, 10, 6), 0.3 * torch.randn(8, 10, 10, 2)
        features = scale * (3 + old @ mixing + innovation)
        target = function(torch.cat([old, innovation], 3).movedim(3, axis), wanted, start[1])
        layer.zero_grad()
        error = (layer(torch.cat([old, features], 3).movedim(3, axis)) - target).square().mean()
        error.backward()
        with torch.no_grad():
            if grafted:
                state.before_step(1 - step / 60)
            layer.weight[:, 6:] -= 0.01 * (1 - step / 60) * layer.weight.grad[:, 6:].sign()
            if grafted:
                state.after_step()
    return error.item()


@pytest.mark.parametrize("layer_type", ["linear", "convolution"])
@pytest.mark.parametrize("scale", [1, 100])
def test_new_columns_learn_what_the_old_inputs_cannot_predict(layer_type, scale):
    plain = error_after_graft(layer_type, 1, grafted=False)
    assert error_after_graft(layer_type, scale, grafted=True) < 0.1 * plain


def test_an_interrupted_graft_resumes_exactly(folder, tmp_path):
    graft = {"entropy_model.contexts.new": {"type": "channel", "hidden": [8]}}
    options = {"data": folder, "steps": 4, "crop": 64, "batch_size": 1, "freeze": "transform"}
    options |= {"warm_start": "lite-hyperprior", "save_every": 2}

    def fail_at_step_3(record):
        if record["step"] == 3:
            raise InterruptedError

    lic_zoo.train("lite-hyperprior", graft, out=tmp_path / "whole", **options)
    with pytest.raises(InterruptedError):
        lic_zoo.train(
            "lite-hyperprior", graft, out=tmp_path / "parts", callback=fail_at_step_3, **options
        )
    lic_zoo.train("lite-hyperprior", graft, out=tmp_path / "parts", resume=True, **options)
    whole, parts = (
        lic_zoo.load_model(tmp_path / n / "last.safetensors") for n in ("whole", "parts")
    )
    assert whole.identity() == parts.identity()
    assert whole.entropy_model.head.networks[1][0][0].weight[:, :128].all()


def test_a_stage_without_the_grafted_context_has_no_new_columns(folder, tmp_path):
    stage = {"name": "a", "steps": 1, "learning_rate": 1e-3, "crop": 32}
    stages = [stage | {"overrides": {"entropy_model.contexts": None}}, stage]
    (path := tmp_path / "own.yaml").write_text(yaml.safe_dump({"stages": stages}))
    changes = {"entropy_model.contexts.new": "checkerboard", "schedule": str(path)}
    options = {"data": folder, "out": tmp_path, "batch_size": 1, "warm_start": "lite-hyperprior"}
    lic_zoo.train("lite-hyperprior", changes, **options)
    parts = [{r["part"] for r in line["rates"]} for line in log("learning_rates", tmp_path)]
    assert ["new columns of entropy_model.head" in each for each in parts] == [False, True]


def test_every_learning_rate_is_a_product_of_the_schedules_fields(folder, tmp_path, capsys):
    """Adam's first step moves every weight by its learning rate."""
    stage = {"name": "only", "steps": 1, "learning_rate": 1e-3, "crop": 64}
    factors = {"warm_factor": 0.1, "new_factor": 2, "graft_factor": 0.25, "column_factor": 3}
    factors |= {"adam": {"entropy_model.hyperprior": 5}, "quantile_learning_rate": 7e-3}
    (path := tmp_path / "own.yaml").write_text(yaml.safe_dump({**factors, "stages": [stage]}))
    graft = {"entropy_model.contexts.new": "checkerboard"}
    model = lic_zoo.build_model("lite-hyperprior", graft, warm_start="lite-hyperprior")
    for (
        name,
        columns,
    ) in model.provenance.new_columns.items():  # The context then learns at once.
        model.get_parameter(name).data[:, columns] = 0.01
    options = {"batch_size": 1, "freeze": "transform.analysis", "schedule": str(path)}
    lic_zoo.train(model, data=folder, out=tmp_path, **options)
    rates = {r["part"]: r["learning_rate"] for r in log("learning_rates", tmp_path)[0]["rates"]}
    expected = {
        "transform.synthesis": 1e-4,
        "entropy_model.hyperprior": 5e-4,
        "entropy_model.contexts.new": 5e-4,
        "entropy_model.priors.quantiles": 7e-3,
        "new columns of entropy_model.head": 6e-3,
    }
    assert {part: rates[part] for part in expected} == pytest.approx(expected)
    assert "0.0005 (learning_rate × new_factor × graft_factor)" in capsys.readouterr().err
    before, after = model.state_dict(), weights(tmp_path)
    for part in list(expected)[:3]:
        moved = [(after[n] - before[n]).abs().max() for n in before if n.startswith(part)]
        assert max(moved) == pytest.approx(expected[part], rel=0.02)


def test_a_stopped_graft_of_version_0_3_resumes_with_its_optimisers(folder, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "pinned/run-0.3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    graft = {"entropy_model.contexts.new": {"type": "channel", "hidden": [4]}}
    options = {"data": folder, "out": "run", "steps": 6, "crop": 32, "batch_size": 2}
    options |= {"warm_start": "start.safetensors", "freeze": "transform", "resume": True}
    with pytest.raises(lic_zoo.LicError, match="another crop"):
        lic_zoo.train("./recipe.json", graft, **options | {"crop": 64})
    before = native.read_tensors("run/last.safetensors", trainer_state=True)
    for _ in range(2):  # The second time it is stored in today's format.
        lic_zoo.train("./recipe.json", graft, **options)
    after = native.read_tensors("run/last.safetensors", trainer_state=True)
    assert [line["step"] for line in log("step")] == [1, 2, 3, 4, 5, 6]
    assert after.keys() == before.keys()
    assert {after[name].item() for name in after if name.endswith("/step")} == {6}


@pytest.mark.parametrize(("context", "factor"), [("checkerboard", 1), ("channel", 0.3)])
def test_a_graft_of_version_0_3_keeps_its_learning_rate(context, factor, folder, tmp_path):
    graft = {"entropy_model.contexts.new": context}
    options = {"data": folder, "out": tmp_path, "steps": 1, "crop": 32, "batch_size": 1}
    options |= {"warm_start": "lite-hyperprior", "freeze": "transform", "resume": True}
    lic_zoo.train("lite-hyperprior", graft, **options)
    header = native.read_header(last := tmp_path / "last.safetensors")
    del header.training["plan"]["schedule"]["graft_factor"]
    header.training["position"] |= {"started_with": 2, "done": 0}
    native.write(last, header, weights(tmp_path))
    lic_zoo.train("lite-hyperprior", graft, **options)
    assert native.read_header(last).training["plan"]["schedule"]["graft_factor"] == factor


def test_a_model_of_a_run_of_version_0_3_keeps_its_fixed_parameters(folder, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "pinned/run-0.3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    graft = {"entropy_model.contexts.new": {"type": "channel", "hidden": [4]}}
    model = lic_zoo.build_model("./recipe.json", graft, warm_start="start.safetensors")
    model.entropy_model.hyperprior.requires_grad_(False)
    before = weights()
    options = {"steps": 6, "crop": 32, "batch_size": 2, "freeze": "transform", "resume": True}
    lic_zoo.train(model, data=folder, out="run", **options)
    changed = {name.split(".")[1] for name, t in weights().items() if not t.equal(before[name])}
    assert "head" in changed
    assert "hyperprior" not in changed


def test_a_grafted_context_is_initialised_for_it_and_a_trained_one_is_not():
    graft = {"entropy_model.contexts.old": "channel"}
    first = lic_zoo.build_model("lite-hyperprior", graft, warm_start="lite-hyperprior")
    weight = first.entropy_model.contexts["old_"].context.networks["1"][0].weight
    assert weight[:, :, 1, 1].std() > 3 * weight[:, :, 0, 0].std()
    second = lic_zoo.build_model(
        first.recipe, {"entropy_model.contexts.new": "channel"}, warm_start=first
    )
    assert torch.equal(
        second.entropy_model.contexts["old_"].context.networks["1"][0].weight, weight
    )
