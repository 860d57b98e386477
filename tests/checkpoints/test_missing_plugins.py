"""A checkpoint that needs one of our own plugins says how to install it."""

import json

import pytest
import torch
from examples import ROOT
from helpers import narrow

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._registry import registry
from lic_zoo.errors import CheckpointError


@pytest.fixture(autouse=True)
def _without_plugins():
    registry.entries()[:] = [e for e in registry.entries() if e.provider == registry.CORE]


@pytest.mark.parametrize("name", ["elic", "tcm-64", "hpcm-large"])
def test_a_published_file(name, tmp_path):
    keys = json.loads((ROOT / f"tests/conformance/{name}.keys.json").read_text())
    torch.save(dict.fromkeys(keys, torch.zeros(1)), tmp_path / "0.0018.pth.tar")
    with pytest.raises(CheckpointError, match=rf"pip install \./plugins/{name.partition('-')[0]}`"):
        lic_zoo.load_model(tmp_path / "0.0018.pth.tar")


@pytest.mark.parametrize("plugin", sorted(path.parent.name for path in ROOT.glob("plugins/*/src")))
def test_a_checkpoint_of_ours(plugin, tmp_path):
    header = native.Header(narrow("lite"), {"context:theirs": f"lic_zoo_{plugin}"}, "", {}, {})
    native.write(tmp_path / "model.safetensors", header, {})
    with pytest.raises(CheckpointError, match=rf"pip install \./plugins/{plugin}`"):
        lic_zoo.load_model(tmp_path / "model.safetensors")
