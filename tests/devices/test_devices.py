"""Devices other than the CPU. CI also runs the whole device check, as `make gpu DEVICE=cpu`."""

import json
import sys
import tarfile
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from devices import check, checks
from devices.subjects import FAMILIES
from helpers import as_batch, lively, narrow, photograph, run_python
from torch.utils import backend_registration

import lic_zoo
from lic_zoo._utils.devices import choose_device, to_device

PRESENT = {
    "guest": hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    "cuda": torch.cuda.is_available(),
    "mps": torch.backends.mps.is_available(),
}


@pytest.mark.parametrize("device", PRESENT)
@pytest.mark.slow
def test_every_family_works_on_a_device(device):
    if not PRESENT[device]:
        pytest.skip(f"this machine, or this release of torch, has no {device} device")
    tests = Path(__file__).with_name("on_device.py")
    options = "-q", "--tb=short", "-p", "no:cacheprovider"
    result = run_python("-m", "pytest", *options, tests, env={"LIC_ZOO_TEST_DEVICE": device})
    assert result.returncode == 0, result.stdout


def test_mps_is_chosen_where_there_is_no_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    assert choose_device(None).type == "mps"


def test_an_old_torch_does_not_use_mps(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.7.1"))
    assert choose_device(None).type == "cpu"
    with pytest.raises(lic_zoo.LicError, match=r"needs PyTorch 2\.8"):
        choose_device("mps")


@pytest.mark.parametrize(("device", "asynchronous"), [("cuda", True), ("mps", False)])
def test_only_cuda_copies_without_waiting(device, asynchronous):
    to_device(tensor := mock.Mock(), torch.device(device))
    assert tensor.to.call_args.kwargs["non_blocking"] == asynchronous


@torch.no_grad()
@pytest.mark.parametrize("name", ["mlic++", "dcae"])
def test_attention_splits_a_batch_that_cuda_could_not_take(name, monkeypatch):
    model, x = lively(narrow(name)), as_batch(photograph(64, 128))
    expected, batches, fused = model(x)["x_hat"], [], F.scaled_dot_product_attention
    monkeypatch.setattr("lic_zoo.layers._attention._LARGEST_BATCH", 3)
    monkeypatch.setattr(
        F,
        "scaled_dot_product_attention",
        lambda q, *a, **k: batches.append(len(q)) or fused(q, *a, **k),
    )
    torch.testing.assert_close(model(x)["x_hat"], expected, atol=1e-3, rtol=0)
    assert max(batches) == 3


def test_foreign_codecs_run_with_deterministic_convolutions(folder):
    seen = []

    class Watching:
        def compress(self, x):
            seen.append(torch.backends.cudnn.deterministic)
            return {"strings": [[b"x"]], "shape": x.shape}

        def decompress(self, strings, shape):
            seen.append(torch.backends.cudnn.deterministic)
            return {"x_hat": torch.zeros(shape)}

    lic_zoo.evaluate(folder / "0.png", {"watching": Watching()}, codecs="none")
    assert set(seen) == {True}
    assert not torch.backends.cudnn.deterministic


def test_the_device_check_goes_on_after_a_failure_or_a_hang(tmp_path, monkeypatch):
    scripts = {"hangs": "import time; time.sleep(600)", "fails": "1 / 0", "works": ""}
    monkeypatch.setattr(
        check, "part_command", lambda name, *_: [sys.executable, "-c", scripts[name]]
    )
    monkeypatch.setattr(check, "PARTS", scripts)
    monkeypatch.setattr(check, "PHASES", [(["hangs"], 0.01), (["fails", "works"], 100)])
    assert not check.main(["--device=cpu", f"--out={tmp_path}"])
    assert [path.name for path in tmp_path.iterdir()] == ["gpu.tar"]
    with tarfile.open(tmp_path / "gpu.tar") as archive:
        parts = json.load(archive.extractfile("gpu/results.json"))["parts"]
        assert b"ZeroDivisionError" in archive.extractfile("gpu/fails.log").read()
    statuses = {name: outcome["status"] for name, outcome in parts.items()}
    assert statuses == {"hangs": "timed out", "fails": "failed", "works": "passed"}


def test_the_device_check_names_the_packages_that_are_missing(monkeypatch):
    monkeypatch.setitem(check.NEEDED, "no_such_module", "no-such-package")
    with pytest.raises(SystemExit, match=r"lacks these packages: no-such-package\."):
        check.main(["--device=cpu"])


@torch.no_grad()
@pytest.mark.parametrize("family", ["compressai", "serial"])
def test_the_device_check_notices_drift(family):
    encoder, decoder, x = lively(FAMILIES[family]), lively(FAMILIES[family]), as_batch(photograph())
    assert checks.measure_drift(encoder, decoder, x) < 1e-5
    for parameter in decoder.entropy_model.parameters():
        parameter *= 1.001
    assert 1e-4 < checks.measure_drift(encoder, decoder, x) < 0.5
