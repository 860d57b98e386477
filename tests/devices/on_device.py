"""Everything that a user does with a model, on the device that LIC_ZOO_TEST_DEVICE names.

test_devices.py and `make gpu` run this file in a new process for each device.
"""

import contextlib
import copy
import os

import pytest
import torch
from devices.subjects import FAMILIES
from helpers import as_batch, largest_difference, lively, photograph
from runs import log, terminate_at, weights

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
    on_cpu, image = lively(FAMILIES[family]), photograph(40, 56)
    from_the_cpu = lic_zoo.encode(image, model=on_cpu)
    with device_enabled():
        on_device = copy.deepcopy(on_cpu).to(DEVICE)
        from_the_device = lic_zoo.encode(image, model=on_device, refine=1)
        decoded = lic_zoo.decode(from_the_cpu, model=on_device)
        trace = on_device.inspect(as_batch(image), at=(20, 20))
        assert trace.bits.device.type == DEVICE
        total = trace.bits.sum().item()
        (row,) = lic_zoo.evaluate(
            folder / "0.png", on_cpu, qualities=50, crop=40, device=DEVICE
        ).rows
    assert largest_difference(decoded, lic_zoo.decode(from_the_cpu, model=on_cpu)) <= 1
    assert lic_zoo.decode(from_the_device, model=on_cpu).size == (56, 40)
    assert total == pytest.approx(on_cpu.inspect(as_batch(image)).bits.sum().item(), rel=0.01)
    assert row["bytes"] > 0


@each_family
def test_training_and_resuming(family, folder, tmp_path, monkeypatch):
    steps = 4 if family == "mlicv2" else 2
    options = {"steps": steps, "crop": 32, "batch_size": 1, "workers": 0, "resume": True}
    terminate_at(steps // 2, monkeypatch)
    with device_enabled():
        with pytest.raises(SystemExit):
            lic_zoo.train(FAMILIES[family], data=folder, out=tmp_path, device=DEVICE, **options)
        lic_zoo.train(FAMILIES[family], data=folder, out=tmp_path, device=DEVICE, **options)
    assert [line["step"] for line in log("step", tmp_path)] == list(range(1, steps + 1))
    assert all(tensor.isfinite().all() for tensor in weights(tmp_path).values())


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


@pytest.mark.skipif(DEVICE != "guest", reason="it tests the simulated device")
def test_the_guest_is_strict():
    with device_enabled():
        x = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="on the guest and on the CPU"):
            x + torch.ones(2)
        with pytest.raises(TypeError, match="float64"):
            x.double()
