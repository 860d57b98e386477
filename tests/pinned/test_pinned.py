"""Files and checkpoints as they were once written must open for ever."""

import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import pytest
from helpers import largest_difference, narrow
from PIL import Image
from pinned.make import HERE, layout, layouts
from runs import log

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._checkpoints import records

FILES = sorted(HERE.glob("*.lic"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_pinned_file_decodes_to_its_picture(path):
    weights, expected = path.with_suffix(".safetensors"), Image.open(path.with_suffix(".png"))
    decoded = lic_zoo.decode(path, model=lic_zoo.load_model(weights) if weights.exists() else None)
    assert (decoded.mode, decoded.size) == (expected.mode, expected.size)
    expected.info.pop("XML:com.adobe.xmp", None)  # Pillow gives XMP twice, and cICP not at all.
    if tag := re.search(rb"cICP(....)", path.with_suffix(".png").read_bytes()[:100], re.DOTALL):
        expected.info["cicp"] = tuple(tag[1])
    assert decoded.info == expected.info
    assert largest_difference(decoded, expected) <= 1


def test_every_version_of_the_shipped_weights_has_a_pinned_file():
    used = {Container.unpack(path.read_bytes(), 10**9).identity for path in FILES}
    shipped = [r for r in records.own_records() if records.is_shipped(Path(r.source))]
    assert used >= {bytes.fromhex(record.identity) for record in shipped}


def test_tensor_names_and_defaults_stay_as_checkpoints_know_them():
    current = layouts()
    ungated = {
        f"entropy_model.contexts.{c}.feed_forward": "mlp" for c in ("local", "intra", "inter")
    }
    first_release = current | dict.fromkeys(
        ["mlicv2", "mlicv2+"], layout(narrow("mlicv2", **ungated))
    )
    for name, found in (("layouts.json", first_release), ("layouts-0.2.json", current)):
        pinned = json.loads((HERE / name).read_text())
        assert {key: found.get(key, "gone") for key in pinned} == pinned


@pytest.mark.parametrize("name", ["mlicv2", "mlicv2+"])
def test_the_first_releases_mlicv2_loads_under_the_name_of_todays(name):
    weights = HERE / "mlicv2.safetensors"
    own = lic_zoo.load_model(weights)
    changes = {"transform": own.recipe["transform"], "entropy_model.slices": 2}
    recipe = narrow(name) | {"lmbda": 0.01}
    assert lic_zoo.build_model(recipe, changes, weights=weights).identity() == own.identity()


def test_a_run_of_the_first_release_resumes(cli, folder):
    shutil.copytree(HERE / "run", "run")
    Path("recipe.json").write_text(json.dumps(lic_zoo.load_model("run").recipe))
    options = "--steps", 6, "--crop", 32, "--batch-size", 1, "--resume"
    cli("train", "./recipe.json", "--data", folder, "--out", "run", *options)
    assert [line["step"] for line in log("step")] == [1, 2, 3, 4, 5, 6]


def test_the_first_releases_names_and_arguments_are_still_there():
    for name, arguments in json.loads((HERE / "interface.json").read_text()).items():
        found = pkgutil.resolve_name(name)
        if arguments is not None:
            now = list(inspect.signature(found).parameters.values())
            assert set(arguments) <= {p.name for p in now}, name
            assert all(p.name in arguments or p.default is not p.empty for p in now), name
