"""Everything that a user does with a model, on the device that LIC_ZOO_TEST_DEVICE names.

test_devices.py runs this file in a new process for each device.
"""

import contextlib
import os

import pytest
import torch
from devices import checks
from devices.subjects import FAMILIES
from helpers import as_batch, lively, photograph

import lic_zoo
from lic_zoo._network import network

DEVICE = os.environ["LIC_ZOO_TEST_DEVICE"]
if DEVICE == "guest":
    import guest

each_family = pytest.mark.parametrize("family", FAMILIES)


def device_enabled():
    return guest.present() if DEVICE == "guest" else contextlib.nullcontext()


@each_family
def test_coding_refining_inspecting_and_evaluating(family, folder):
    checks.code(family, torch.device(DEVICE), device_enabled)
    model = lively(FAMILIES[family])
    with device_enabled():
        (row,) = lic_zoo.evaluate(
            folder / "0.png", model, qualities=50, crop=40, device=DEVICE
        ).rows
    assert row["bytes"] > 0


@each_family
def test_training_and_resuming(family):
    with device_enabled():
        checks.train(family, torch.device(DEVICE))


@each_family
def test_a_default_device_gets_every_tensor(family):
    with device_enabled(), torch.device(DEVICE):
        model = lic_zoo.build_model(FAMILIES[family])
    assert {tensor.device.type for tensor in model.state_dict().values()} == {DEVICE}


@pytest.mark.skipif(DEVICE != "guest", reason="only the simulated device records synchronisations")
@each_family
def test_the_host_never_waits_for_the_device_inside_the_coding_loop(family, monkeypatch):
    walk, waits = network.walk, []

    def counted(*arguments):
        guest.WAITS.clear()
        y_hat = walk(*arguments)
        waits.append(list(guest.WAITS))
        return y_hat

    model = lic_zoo.build_model(FAMILIES[family])
    monkeypatch.setattr(network, "walk", counted)
    with device_enabled():
        x = as_batch(photograph(64, 64)).to(DEVICE)
        model.to(DEVICE)(x)
        x.nonzero()
    assert guest.WAITS[-1] == "aten.nonzero.default"
    assert waits == [[]]


@pytest.mark.skipif(DEVICE != "guest", reason="only the simulated device records synchronisations")
@pytest.mark.parametrize("name", ["mse", "psnr-yuv", "ms-ssim", "ssimulacra2"])
def test_the_host_never_waits_for_the_device_inside_a_metric(name):
    metric, x = lic_zoo.get_component("metric", name)(), as_batch(photograph(161, 161))
    with device_enabled():
        on_device = x.to(DEVICE)
        guest.WAITS.clear()
        distortion = metric(0.9 * on_device, on_device)
        assert guest.WAITS == []
        found = distortion.item()
    assert found == pytest.approx(metric(0.9 * x, x).item(), rel=1e-3)


@pytest.mark.skipif(DEVICE != "guest", reason="it tests the simulated device")
def test_the_guest_is_strict():
    with device_enabled():
        x = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="on the guest and on the CPU"):
            x + torch.ones(2)
        with pytest.raises(TypeError, match="float64"):
            x.double()
