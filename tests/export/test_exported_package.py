"""Tests which files an exported package of the trained `lite` decodes, and which it refuses."""

import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import imagecodecs
import numpy as np
import pytest
from helpers import largest_difference, lively, narrow, photograph, run_python
from PIL import Image
from pinned.make import HERE

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._export import model_files
from lic_zoo._export.package import export
from lic_zoo.errors import UsageError

OF_LITE = [
    *("rgb", "rgba", "grey", "metadata", "lossless", "tiled", "trellis-tiled", "enhanced"),
    *("deep-grey", "deep-rgba", "deep-lossless"),
]


def project_of(decoder):
    return Path(decoder.__file__).parents[2]


def with_payload(**changes):
    container = Container.unpack((HERE / "rgb.lic").read_bytes(), 10**6)
    payload = replace(Payload.unpack(container.payload), **changes)
    return replace(container, payload=payload.pack()).pack()


def check_pinned_files(decoder):
    for name in OF_LITE:
        found = decoder.decode(HERE / f"{name}.lic", as_array=True)
        expected = imagecodecs.imread(HERE / f"{name}.png")
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
        assert largest_difference(found, expected) <= (0 if "lossless" in name else 1), name


def check_profiles_and_metadata(decoder):
    for name in ("rgba", "grey", "metadata"):
        data = (HERE / f"{name}.lic").read_bytes()
        ours, theirs = lic_zoo.decode(data), decoder.decode(io.BytesIO(data))
        assert theirs.info and (theirs.mode, theirs.info) == (ours.mode, ours.info)


def check_table_refiners(decoder):
    refiners = {"refiners": ["mixture", "center_bin", "zero_mean"]}
    model = lic_zoo.build_model("lite", refiners, pretrained=True)
    noise = np.random.default_rng(0).integers(0, 256, (192, 192, 3), np.uint8)
    data = lic_zoo.encode(noise, model=model, quality=90, enhance=False)
    assert Payload.unpack(Container.unpack(data, 10**6).payload).sections
    assert largest_difference(decoder.decode(data), lic_zoo.decode(data)) <= 1


def check_damaged_files(decoder):
    whole = (HERE / "rgb.lic").read_bytes()
    cases = [
        (b"", {}),
        (whole[:-9], {}),
        (whole[:30] + bytes([whole[30] ^ 1]) + whole[31:], {}),
        (whole, {"max_pixels": 100}),
        (with_payload(check=b"abc"), {}),
        (with_payload(quality=None), {}),
        (with_payload(sections=(("enhancement", b""),)), {}),
        (with_payload(image_sections=(("mixture", b""),)), {}),
        (HERE / "absent.lic", {}),
    ]
    for data, options in cases:
        with pytest.raises(lic_zoo.errors.FormatError) as ours:
            lic_zoo.decode(data, **options)
        with pytest.raises(decoder.FormatError) as theirs:
            decoder.decode(data, **options)
        assert str(theirs.value) == str(ours.value)


def check_foreign_files(decoder):
    with pytest.raises(decoder.CheckpointError, match="other weights"):
        decoder.decode(HERE / "mlicv2-small-v1-low.lic")
    for changes in (
        {"quantizer": {"type": "theirs"}},
        {"sections": (("theirs", b""),)},
        {"image_sections": (("theirs", b""),)},
    ):
        with pytest.raises(decoder.FormatError, match=r"The file needs .*'theirs'"):
            decoder.decode(with_payload(**changes))
    with pytest.raises(decoder.UsageError, match="threads"):
        decoder.decode(HERE / "rgb.lic", threads=-1)


def check_the_command(decoder, folder):
    def run(*arguments):
        path = {"PYTHONPATH": str(project_of(decoder) / "src")}
        return run_python("-m", decoder.__name__, *arguments, env=path, cwd=folder)

    (folder / "bad.lic").write_bytes(b"text")
    for name in ("kept", "good"):
        (folder / f"{name}.lic").write_bytes((HERE / "rgba.lic").read_bytes())
    (folder / "kept.png").write_bytes(b"mine")
    ended = run("bad.lic", "kept.lic", "good.lic")
    first, second = ended.stderr.splitlines()
    assert ended.returncode == 1 and "not a .lic file" in first and "--force" in second
    assert (folder / "kept.png").read_bytes() == b"mine" and not (folder / "bad.png").exists()
    assert largest_difference(Image.open(folder / "good.png"), Image.open(HERE / "rgba.png")) <= 1


def test_an_export_of_lite(lite_decoder, tmp_path):
    """The checks share one test, so that only one of pytest's workers has to export."""
    check_pinned_files(lite_decoder)
    check_profiles_and_metadata(lite_decoder)
    check_table_refiners(lite_decoder)
    check_damaged_files(lite_decoder)
    check_foreign_files(lite_decoder)
    check_the_command(lite_decoder, tmp_path)


@pytest.mark.slow
def test_a_large_image_has_no_seams(lite_decoder, lite):
    data = lic_zoo.encode(photograph(1050, 1100), model=lite, quality=30, enhance=False)
    assert largest_difference(lite_decoder.decode(data, threads=2), lic_zoo.decode(data)) <= 1


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="names the programs of a POSIX environment")
def test_an_export_installs_in_a_clean_environment_and_decodes_the_pinned_files(
    lite_decoder, tmp_path
):
    def run(*command):
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        ended = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "install", "--no-compile", project_of(lite_decoder))
    installed = {each["name"] for each in json.loads(run("env/bin/pip", "list", "--format=json"))}
    assert "onnxruntime" in installed and not installed & {"torch", "lic_zoo", "onnx"}
    files = (path for path in (tmp_path / "env/lib").rglob("*") if path.is_file())
    assert sum(path.stat().st_size for path in files) < 300e6
    names = [*OF_LITE, "enhanced-strips"]
    for name in names:
        (tmp_path / f"{name}.lic").write_bytes((HERE / f"{name}.lic").read_bytes())
    run(f"env/bin/{lite_decoder.__name__}", *(f"{name}.lic" for name in names))
    for name in names:
        found, expected = (imagecodecs.imread(place / f"{name}.png") for place in (tmp_path, HERE))
        assert found.dtype == expected.dtype and largest_difference(found, expected) <= 1, name


def test_a_full_disk_is_not_blamed_on_the_model(tmp_path):
    resource = pytest.importorskip("resource")
    model, limits = lively(narrow("factorized")), resource.getrlimit(resource.RLIMIT_FSIZE)
    save_tables = model_files.save_tables

    def fill_the_disk(*arguments):
        save_tables(*arguments)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))

    try:
        with (
            mock.patch.object(model_files, "save_tables", fill_the_disk),
            pytest.raises(UsageError, match=r"Cannot write .*no room"),
        ):
            export(model, tmp_path / "decoder")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
