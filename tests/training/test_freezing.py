"""What a run must leave unchanged, and what it must still learn from."""

import pytest
import torch
from helpers import narrow
from torch import nn

import lic_zoo
from lic_zoo.interfaces import Context

QUICK = {"steps": 3, "crop": 64, "batch_size": 1}


class WithFixedParts(Context):
    def __init__(self, layout):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()), requires_grad=False)
        self.norm = nn.BatchNorm2d(4, affine=False)
        self.layer = nn.Conv2d(layout.hyper_channels, 4, 1)

    def width(self, index):
        return 4

    def forward(self, view):
        self.modes.add((torch.is_grad_enabled(), self.training))
        return self.norm(self.layer(view.hyper)) * self.gain


def test_fixed_parameters_and_frozen_statistics_do_not_change(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(WithFixedParts, "modes", set(), raising=False)
    lic_zoo.register("context", "own")(WithFixedParts)
    model = lic_zoo.build_model(narrow("lite"), {"entropy_model.contexts.own": "own"})
    lic_zoo.train(
        model, data=folder, out=tmp_path, freeze="entropy_model.contexts.own.context.norm", **QUICK
    )
    trained = lic_zoo.load_model(tmp_path / "last.safetensors")
    before, after = (m.entropy_model.contexts["own_"].context for m in (model, trained))
    assert after.gain == 1 and not after.norm.running_mean.any()
    assert not torch.equal(before.layer.weight, after.layer.weight)
    assert (True, True) in WithFixedParts.modes and (True, False) not in WithFixedParts.modes


@pytest.mark.parametrize(
    ("changes", "has_distortion"),
    [
        ({}, False),
        ({"entropy_model.residual": "convolutional"}, True),
        ({"entropy_model.quantizer.relaxation": "soft"}, True),
    ],
)
def test_the_distortion_is_in_the_loss_if_the_entropy_model_affects_it(
    changes, has_distortion, folder, tmp_path
):
    records = []
    freeze = ["transform", *(key for key in changes if key.endswith("residual"))]
    options = {"data": folder, "out": tmp_path, "freeze": freeze, "callback": records.append}
    lic_zoo.train(narrow("lite"), changes, **options, **QUICK)
    assert {r["psnr"] is not None for r in records if r["event"] == "step"} == {has_distortion}
