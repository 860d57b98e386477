import json
import os
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import lively, narrow, photograph
from safetensors.torch import save_file
from torch.nn.modules.module import register_module_parameter_registration_hook

import lic_zoo
from lic_zoo._checkpoints import native, records
from lic_zoo._model.build import load_named_model
from lic_zoo._recipe.schema import resolve
from lic_zoo.errors import CheckpointError, RecipeError


def test_a_checkpoint_holds_the_recipe_and_lambda(tmp_path):
    model = lively(narrow("mlicv2"), lmbda=8.73, metric="ms-ssim")
    model.save(tmp_path / "model.safetensors")
    loaded = lic_zoo.load_model(tmp_path / "model.safetensors")
    assert loaded.recipe == model.recipe
    assert not loaded.training
    assert lic_zoo.encode(photograph(), model=loaded) == lic_zoo.encode(photograph(), model=model)
    named = lic_zoo.build_model(narrow("mlicv2+"), weights=tmp_path / "model.safetensors")
    assert (named.recipe["lmbda"], named.recipe["metric"]) == (8.73, "ms-ssim")


def test_identity_follows_only_what_affects_decoding():
    def identity(name="mlicv2", seed=0, **changes):
        return lively(narrow(name, **changes), seed).identity()

    assert identity() == identity("mlicv2+") == identity(lmbda=0.1, description="x")
    assert identity() == identity(
        **{"entropy_model.quantizer.rate_weight": 0.1, "entropy_model.drift": 1e-3}
    )
    others = [
        identity(seed=1),
        identity(**{"entropy_model.skip.threshold": 0.2}),
        identity(**{"entropy_model.distribution": "logistic"}),
    ]
    assert len({identity(), *others}) == 4


def test_shipped_weights_have_versions_and_record_their_true_identity(lite):
    versions = records.versions("lite")
    assert lic_zoo.build_model("LITE", pretrained=list(versions)[-1]).identity() == lite.identity()
    for record in records.own_records():
        if records.is_shipped(path := Path(record.source)):
            model = lic_zoo.load_model(record.name)
            assert path.stat().st_size <= 20_000_000
            assert native.read_header(path).identity == record.identity == model.identity().hex()
            assert tuple(model.recipe["lmbda"]) == record.lmbda
    with pytest.raises(CheckpointError, match="no weights 'v99'"):
        lic_zoo.build_model("lite", pretrained="v99")
    with pytest.raises(CheckpointError, match="No trained weights ship for 'dcae'"):
        lic_zoo.build_model("dcae", pretrained=True)


def test_a_pickle_cannot_run_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"state_dict": MakesAFolder()}, tmp_path / "model.pth")
    with pytest.raises(CheckpointError, match="loaded safely"):
        lic_zoo.load_model(tmp_path / "model.pth")
    assert not (tmp_path / "made").exists()


def test_unusable_files_are_explained(tmp_path):
    path, tensors = tmp_path / "model", {"w": torch.zeros(1)}

    def fails(message, error=CheckpointError):
        with pytest.raises(error, match=message):
            lic_zoo.load_model(path)

    fails("Cannot read")
    path.write_bytes(records.find("lite", True).source.read_bytes()[:50_000])
    fails("truncated")
    torch.save(tensors, path)
    fails("neither a lic_zoo checkpoint nor")
    save_file(tensors, path, {"lic_zoo": json.dumps({"schema": 99})})
    fails("schema version 99")
    save_file(tensors, path, {"lic_zoo": "[]"})
    fails("damaged header")
    native.write(path, native.Header({"extends": "./other.yaml"}, {}, "", {}, {}), tensors)
    fails("extends is not a known field", RecipeError)


def test_a_small_file_with_a_huge_recipe_is_refused_before_anything_is_allocated(tmp_path):
    recipe = resolve("mbt2018-mean", [("transform.channels", 2200)]).model_dump(mode="json")
    native.write(tmp_path / "model", native.Header(recipe, {}, "", {}, {}), {"a": torch.zeros(1)})
    devices = set()
    hook = register_module_parameter_registration_hook(lambda m, n, p: devices.add(p.device.type))
    with hook, pytest.raises(CheckpointError, match=r"does not fit the recipe.*Left over: a"):
        lic_zoo.load_model(tmp_path / "model")
    assert devices == {"meta"}


def test_weights_may_have_any_name_and_be_the_default(monkeypatch):
    v1 = records.find("mlicv2-small", "v1")
    named = [replace(v1, version=version) for version in ("perceptual", "ms-ssim")]
    own = (*named, *records.own_records())
    monkeypatch.setattr(records, "own_records", lambda: own)
    monkeypatch.setattr(records, "list_weights", lambda: list(own))
    assert records.find("mlicv2-small", True) is v1
    assert records.locate("mlicv2-small+@ms-ssim").record is named[1]
    assert (
        lic_zoo.build_model("mlicv2-small", pretrained="perceptual").identity().hex() == v1.identity
    )
    monkeypatch.setattr(records, "DEFAULT_MODEL", "mlicv2-small@perceptual")
    assert records.default_weights() is named[0]
    assert load_named_model(None, None, []).identity().hex() == v1.identity
