"""Files and checkpoints as they were once written must open for ever."""

import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import imagecodecs
import pytest
import torch
from devices.subjects import picture
from helpers import largest_difference, narrow, psnr
from PIL import Image
from pinned import old_plugins, undeclared_plugins
from pinned.make import HERE, frozen, layout, layouts
from runs import log

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._checkpoints import native, records

FILES = sorted(HERE.glob("*.lic"))
OLD = HERE / "plugins-0.2"
UNDECLARED = HERE / "plugins-0.3"


@pytest.mark.parametrize("path", sorted(HERE.glob("deep-*.lic")), ids=lambda path: path.stem)
def test_a_pinned_deep_file_decodes_to_its_16_bits(path):
    expected = imagecodecs.imread(path.with_suffix(".png"))
    assert largest_difference(lic_zoo.decode(path, as_array=True), expected) <= 1


@pytest.mark.parametrize(
    "path", [p for p in FILES if p.stem != "deep-rgba"], ids=lambda path: path.stem
)
def test_a_pinned_file_decodes_to_its_picture(path):
    weights, expected = path.with_suffix(".safetensors"), Image.open(path.with_suffix(".png"))
    decoded = lic_zoo.decode(path, model=lic_zoo.load_model(weights) if weights.exists() else None)
    assert (decoded.mode, decoded.size) == (expected.mode, expected.size)
    expected.info.pop("XML:com.adobe.xmp", None)  # Pillow gives XMP twice, and cICP not at all.
    if tag := re.search(rb"cICP(....)", path.with_suffix(".png").read_bytes()[:100], re.DOTALL):
        expected.info["cicp"] = tuple(tag[1])
    assert decoded.info == expected.info
    assert largest_difference(decoded, expected) <= 1


@pytest.mark.parametrize("path", sorted(HERE.glob("cuda/*.lic")), ids=lambda path: path.stem)
def test_a_file_from_a_gpu_decodes_as_well_as_one_from_this_cpu(path):
    record = records.with_identity(Container.unpack(path.read_bytes(), 10**9).identity)
    assert path.stem == f"cuda-{record.recipe}-{record.version}"
    original = picture(256, 384)
    own = lic_zoo.decode(lic_zoo.encode(original, model=lic_zoo.load_model(record.name)))
    assert psnr(lic_zoo.decode(path), original) == pytest.approx(psnr(own, original), abs=0.05)


def test_every_version_of_the_shipped_weights_has_a_pinned_file():
    used = {Container.unpack(path.read_bytes(), 10**9).identity for path in FILES}
    shipped = [r for r in records.own_records() if records.is_shipped(Path(r.source))]
    assert used >= {bytes.fromhex(record.identity) for record in shipped}


def test_tensor_names_and_frozen_values_stay_as_checkpoints_know_them():
    current = layouts()
    ungated = {
        f"entropy_model.contexts.{c}.feed_forward": "mlp" for c in ("local", "intra", "inter")
    }
    first_release = current | dict.fromkeys(
        ["mlicv2", "mlicv2+"], layout(narrow("mlicv2", **ungated))
    )
    for path in HERE.glob("layouts*.json"):
        found = first_release if path.name == "layouts.json" else current
        pinned = json.loads(path.read_text())
        pinned = {key: value for key, value in pinned.items() if not key.startswith("refiner:")}
        assert {key: found.get(key, "gone") for key in pinned} == pinned, (
            "If you changed a default, add its earlier value to EARLIER_DEFAULTS."
        )


def test_the_frozen_value_of_every_option_that_weights_depend_on_is_pinned():
    pinned = {key for path in HERE.glob("layouts*.json") for key in json.loads(path.read_text())}
    unpinned = {key: value for key, value in frozen().items() if key not in pinned}
    assert not unpinned, "Pin these in a new layouts file, if they give the earlier behaviour."


def test_plugins_of_version_2_compute_what_they_did(tmp_path):
    old_plugins.register()
    stored = lic_zoo.load_model(OLD / "model.safetensors")
    stored.save(tmp_path / "again")
    named = lic_zoo.build_model(
        old_plugins.RECIPE, old_plugins.WITH_PLUGINS, weights=OLD / "model.safetensors"
    )
    for model in (stored, named, lic_zoo.load_model(tmp_path / "again")):
        decoded = lic_zoo.decode(OLD / "image.lic", model=model)
        assert largest_difference(decoded, Image.open(OLD / "image.png")) <= 1
    assert stored.recipe["refiners"][1]["schedule"] == "paper"


def test_an_unedited_plugin_of_version_2_is_told_what_to_edit(monkeypatch):
    old_plugins.register()
    monkeypatch.delattr(old_plugins.Earlier, "ported_from_0_2")
    with pytest.raises(lic_zoo.LicError, match=r"In residual:earlier, multiply .* by view\.known"):
        lic_zoo.load_model(OLD / "model.safetensors")


@pytest.mark.parametrize("name", undeclared_plugins.RECIPES)
def test_contexts_that_declare_nothing_compute_what_they_did(name, tmp_path):
    undeclared_plugins.register()
    weights = UNDECLARED / f"{name}.safetensors"
    stored = lic_zoo.load_model(weights)
    stored.save(tmp_path / "again")
    recipes = undeclared_plugins.RECIPES[name], weights.with_suffix(".yaml")
    models = [stored, lic_zoo.load_model(tmp_path / "again")]
    for file in (weights, tmp_path / "again"):
        models += [lic_zoo.build_model(recipe, weights=file) for recipe in recipes]
    for model in models:
        decoded = lic_zoo.decode(weights.with_suffix(".lic"), model=model)
        assert largest_difference(decoded, Image.open(weights.with_suffix(".png"))) <= 1


def test_the_tensors_decide_what_an_older_context_reads(monkeypatch, tmp_path):
    undeclared_plugins.register()
    monkeypatch.setattr(undeclared_plugins.Embedded, "new", lambda view: view.symbols, False)
    stored = lic_zoo.load_model(UNDECLARED / "embedding.safetensors")
    torch.save(stored.state_dict(), tmp_path / "bare.pth")
    recipe = undeclared_plugins.RECIPES["embedding"]
    for model in (stored, lic_zoo.build_model(recipe, weights=tmp_path / "bare.pth")):
        decoded = lic_zoo.decode(UNDECLARED / "embedding.lic", model=model)
        assert largest_difference(decoded, Image.open(UNDECLARED / "embedding.png")) <= 1


def test_a_recipe_that_relied_on_earlier_defaults_still_takes_its_weights(tmp_path):
    own = lic_zoo.load_model(OLD / "run/last.safetensors")
    torch.save(own.state_dict(), tmp_path / "bare.pth")
    for weights in (OLD / "run/last.safetensors", tmp_path / "bare.pth"):
        model = lic_zoo.build_model(old_plugins.RECIPE, weights=weights)
        assert model.recipe["entropy_model"] == own.recipe["entropy_model"]
    torch.save(
        {k: t for k, t in own.state_dict().items() if ".skip." not in k}, tmp_path / "bare.pth"
    )
    added = lic_zoo.build_model(
        old_plugins.RECIPE, {"entropy_model.skip": "threshold"}, weights=tmp_path / "bare.pth"
    )
    assert added.recipe["entropy_model"]["skip"]["threshold"] == 0.15
    assert lic_zoo.build_model(old_plugins.RECIPE).recipe["entropy_model"]["parameters"]["relative"]


def test_a_run_of_version_2_resumes_with_its_own_defaults(folder, tmp_path):
    shutil.copytree(OLD / "run", run := tmp_path / "run")
    options = {"data": folder, "out": run, "steps": 6, "crop": 64, "batch_size": 1, "resume": True}
    with pytest.raises(lic_zoo.LicError, match="another recipe"):
        lic_zoo.train(old_plugins.RECIPE, {"entropy_model.slices": 1}, **options)
    for _ in range(2):  # The second time it is stored in today's format.
        model = lic_zoo.train(old_plugins.RECIPE, **options)
    assert not model.recipe["entropy_model"]["parameters"]["relative"]
    assert native.read_header(run / "last.safetensors").training["position"]["step"] == 6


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
        if arguments is not None and not name.endswith("View"):  # Only the coding loop makes one.
            now = list(inspect.signature(found).parameters.values())
            assert set(arguments) <= {p.name for p in now}, name
            assert all(p.name in arguments or p.default is not p.empty for p in now), name
