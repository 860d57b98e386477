"""What the CPU kernels, compiling, bfloat16 and exporting each gain on a whole model."""

import importlib
import subprocess
import sys
from functools import partial
from unittest import mock

import pytest
import torch
from benchmarks.common import backward_job, coding_jobs, peak_megabytes
from helpers import photograph
from torch.nn.functional import scaled_dot_product_attention as fused_attention

import lic_zoo
from lic_zoo._compression import compressor
from lic_zoo._export.package import export
from lic_zoo._utils.devices import has_bfloat16

# Each case has a model, a job, and the name in lic_zoo whose new value disables a kernel.
_KERNELS = [
    ("mlic++", "decoding", "layers._winograd._fastest_tile", lambda *_: None),
    ("mlic++", "training", "layers._winograd._fastest_tile", lambda *_: None),
    ("mlicv2", "decoding", "layers._cpu._PATCH_VALUES", 1 << 40),
    ("mlicv2", "training", "layers._cpu._PATCH_VALUES", 1 << 40),
    ("dcae", "decoding", "layers._cpu._STRIP_VALUES", 1 << 40),
    ("mlicv2", "decoding", "layers._convolutions._is_large", lambda *_: False),
    ("mlicv2", "training", "layers._convolutions.kernels_enabled", lambda x: False),
    ("dcae", "training", "layers._windows.can_use_kernels", lambda x: False),
    ("mlicv2-small", "--amp", "layers._convolutions.can_use_kernels", lambda x: False),
    ("mlicv2-small", "--amp", "components.contexts._window_attention._attention", fused_attention),
]


@pytest.mark.parametrize(("name", "work", "target", "value"), _KERNELS)
def test_kernels(measure, row, build, image, crops, tiny, name, work, target, value):
    if work == "--amp" and not (tiny or has_bfloat16(image.device)):
        pytest.skip("needs bfloat16 hardware")
    if work == "decoding":
        job = coding_jobs(build(name), image)[work]
    else:
        job = backward_job(build(name), crops, amp=work == "--amp")
    row["Disabled"] = f"`{target}`: `{name}`, {work}"
    measure(mock.patch(f"lic_zoo.{target}", value)(job), job, "Slowdown when disabled")


@pytest.mark.parametrize("name", ["lite", "mlicv2-small"])
def test_compile(measure, row, build, crops, tiny, name):
    row["Forward and backward"] = f"`{name}`"
    with torch.compiler.set_stance("force_eager" if tiny else "default"):
        compiled = backward_job(build(name), crops, compiled=True)
        compiled()
        measure(compiled, backward_job(build(name), crops), "Relative to eager mode", rounds=15)


@pytest.mark.parametrize("name", ["lite", "mlicv2-small", "mlic++", "mlicv2", "dcae"])
def test_bfloat16(measure, row, build, image, tiny, name):
    if not (tiny or has_bfloat16(image.device)):
        pytest.skip("needs bfloat16 hardware")
    model = build(name)
    decode = partial(model.decompress, **model.compress(image))
    row["Decoding"] = f"`{name}`"
    with mock.patch.object(compressor, "has_bfloat16", lambda device: True):
        half = measure(partial(decode, precision="bfloat16"), decode, "Relative to float32")
    change = (half["x_hat"] - decode()["x_hat"]).abs() * 255
    row["Pixel change: mean, largest"] = f"{change.mean():.2f}, {change.max():.1f}"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    export(lic_zoo.load_model("lite"), folder := tmp_path_factory.mktemp("project") / "exported")
    return folder


@pytest.mark.parametrize("work", ["process", "768×512", "1920×1080"])
def test_export(measure, row, project, tiny, tmp_path, monkeypatch, request, work):
    """The exported decoder of `lite` against lic_zoo's, both on one thread."""
    size = (64, 64) if tiny else (1080, 1920) if work == "1920×1080" else (512, 768)
    data = lic_zoo.encode(photograph(*size), model=lic_zoo.load_model("lite"))
    (path := tmp_path / "photo.lic").write_bytes(data)
    if work == "process":
        run = partial(peak_megabytes, OMP_NUM_THREADS="1")
        ours = partial(run, "lic_zoo", "decompress", path, "--force")
        search = {"PYTHONPATH": str(project / "src")}
        exported = partial(run, "exported", path, "--force", "--threads=1", **search)
    else:
        request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
        torch.set_num_threads(1)
        monkeypatch.syspath_prepend(project / "src")
        ours = partial(lic_zoo.decode, path)
        exported = partial(importlib.import_module("exported").decode, path, threads=1)
    row["Decoding"] = work
    result = measure(exported, ours, "Relative to lic_zoo", rounds=7)
    if work == "process":
        row["Peak memory, MB"] = f"{result} against {ours()}"


def test_export_environment(measure, row, project, tiny, tmp_path):
    if tiny:
        pytest.skip("needs the network")
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    measure(partial(subprocess.check_call, [tmp_path / "bin/pip", "install", project]), rounds=1)
    files = filter(lambda path: path.is_file(), (tmp_path / "lib").rglob("*"))
    row["Environment, MB"] = round(sum(path.stat().st_size for path in files) / 1e6)
