"""Downloading weights, from a web server that the test starts."""

import hashlib
import socket

import pytest
import torch
from helpers import lively, narrow, photograph, run_python

import lic_zoo
from lic_zoo._checkpoints import records, remote
from lic_zoo.errors import CheckpointError


@pytest.fixture
def model(server):
    model = lively(narrow("mlic"))
    model.save(server.folder / "model.safetensors")
    return model


def test_a_url_is_fetched_once_and_then_works_offline(server, model, cli):
    url = f"{server.url}/model.safetensors"
    assert lic_zoo.load_model(url).identity() == model.identity()
    server.stop()
    cli("compress", "photo.png", "--weights", url)
    cli("decompress", "photo.lic", "--model", url, "-o", "back.png")
    assert server.requests == ["/model.safetensors"]
    with pytest.raises(CheckpointError, match=r"Cannot download .*other.*offline"):
        lic_zoo.load_model(f"{server.url}/other.safetensors")


def test_a_missing_or_bad_file_is_not_cached(server, model):
    url = f"{server.url}/late.safetensors"
    with pytest.raises(CheckpointError, match="404"):
        lic_zoo.load_model(url)
    (server.folder / "late.safetensors").write_text("<html>Please sign in</html>")
    with pytest.raises(CheckpointError, match="not a checkpoint"):
        lic_zoo.load_model(url)
    model.save(server.folder / "late.safetensors")
    assert lic_zoo.load_model(url).identity() == model.identity()


def offer(monkeypatch, server, model, sha256):
    url = f"{server.url}/model.safetensors"
    record = lic_zoo.Weights("mlic", "v1", url, sha256=sha256, identity=model.identity().hex())
    monkeypatch.setattr(records, "records", lambda: (("theirs", record),))


def test_a_file_names_the_download_that_it_needs_but_never_starts_it(server, model, monkeypatch):
    digest = hashlib.sha256((server.folder / "model.safetensors").read_bytes()).hexdigest()
    offer(monkeypatch, server, model, digest[:8])
    data = lic_zoo.encode(photograph(), model=model)
    with pytest.raises(CheckpointError, match="--model mlic@v1"):
        lic_zoo.decode(data)
    assert not server.requests
    lic_zoo.load_model("mlic@v1")
    assert lic_zoo.decode(data) == lic_zoo.decode(data, model=model)
    assert len(server.requests) == 1


def test_a_wrong_hash_is_refused(server, model, monkeypatch, tmp_path):
    offer(monkeypatch, server, model, "01234567")
    with pytest.raises(CheckpointError, match="wrong hash"):
        lic_zoo.build_model("mlic", pretrained=True)
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_hub_url_is_cached_and_explained_when_offline(server, model, tmp_path):
    model.save(server.folder / "owner/repository/resolve/main/in/model.safetensors")
    model.save(server.folder / "datasets/owner/data/resolve/refs/pr/1/model.safetensors")
    (server.folder / "owner/repository/resolve/main/notes.pth").write_text("No weights here.")
    script = """
import os, huggingface_hub, lic_zoo
def load(url):
    try:
        print(lic_zoo.load_model(url).identity().hex())
    except lic_zoo.LicError as error:
        print(error)
load("hf://owner/repository/in/model.safetensors")
load("hf://owner/model.safetensors")
load("hf://datasets/owner/data@refs%2Fpr%2F1/model.safetensors")
load("hf://owner/repository/notes.pth")
huggingface_hub.constants.HF_HUB_OFFLINE = True
load("hf://owner/repository/in/model.safetensors")
load("hf://owner/repository/other.safetensors")
"""
    home = {"HF_ENDPOINT": server.url, "HF_HUB_CACHE": str(tmp_path / "hub"), "HF_HUB_OFFLINE": "0"}
    result = run_python("-c", script, env=home | {"HF_HUB_DISABLE_TELEMETRY": "1"})
    fetched, malformed, of_dataset, unreadable, cached, absent = result.stdout.splitlines()
    assert "it was kept" in unreadable
    assert [path.read_text() for path in tmp_path.glob("hub/*/snapshots/*/notes.pth")] == [
        "No weights here."
    ]
    assert fetched == of_dataset == cached == model.identity().hex()
    assert "hf://OWNER/REPOSITORY" in malformed
    assert "offline" in absent


def test_a_server_that_stalls_is_given_up(server, monkeypatch):
    monkeypatch.setattr(remote, "TIMEOUT", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/model.safetensors"
        with pytest.raises(CheckpointError, match=r"Cannot download .* timed out"):
            lic_zoo.load_model(url)


def test_a_sound_file_that_nothing_imports_stays_in_the_cache(server):
    torch.save({"unknown.weight": torch.zeros(1)}, server.folder / "other.pth")
    for _ in range(2):
        with pytest.raises(CheckpointError, match="nor a published file"):
            lic_zoo.load_model(f"{server.url}/other.pth")
    assert len(server.requests) == 1


def test_a_damaged_download_of_named_weights_is_fetched_again(server, model, monkeypatch):
    offer(monkeypatch, server, model, None)
    (server.folder / "model.safetensors").write_text("<html>Please sign in</html>")
    with pytest.raises(CheckpointError, match="removed from the cache"):
        lic_zoo.build_model("mlic", pretrained=True)
    model.save(server.folder / "model.safetensors")
    assert lic_zoo.build_model("mlic", pretrained=True).identity() == model.identity()


def test_compressais_own_copy_is_used_and_never_deleted(server, model, monkeypatch, tmp_path):
    monkeypatch.setattr(remote, "_COMPRESSAI", server.url)
    model.save(theirs := tmp_path / "cache/checkpoints/model-01234567.pth.tar")
    assert lic_zoo.load_model(f"{server.url}/{theirs.name}").identity() == model.identity()
    theirs.write_text("cut short")
    with pytest.raises(CheckpointError, match="it was kept"):
        lic_zoo.load_model(f"{server.url}/{theirs.name}")
    assert theirs.exists()
    assert not server.requests
