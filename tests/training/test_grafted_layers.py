"""Training the input channels that a graft adds to a trained layer."""

import pytest
import torch
from torch import nn

import lic_zoo
from lic_zoo._training.grafted_layers import GraftedLayer
from lic_zoo._training.processes import Group


def error_after_graft(layer_type, scale, grafted):
    """Train only the new columns, on features that are mostly a function of the old inputs."""
    torch.manual_seed(0)
    layer = nn.Linear(8, 3) if layer_type == "linear" else nn.Conv2d(8, 3, 3)
    layer.weight.data[:, 6:] = 0
    state = GraftedLayer(layer, (6, 7), Group(torch.device("cpu")))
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
        state.start_batch()
        layer.zero_grad()
        error = (layer(torch.cat([old, features], 3).movedim(3, axis)) - target).square().mean()
        error.backward()
        with torch.no_grad():
            if grafted:
                state.before_step(1 - step / 60)
            layer.weight[:, 6:] -= 0.01 * (1 - step / 60) * layer.weight.grad[:, 6:].sign()
            if grafted:
                state.after_step(1.0)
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
