"""CompressAI's six baselines, against the installed CompressAI."""

import os
import re
from dataclasses import replace

import pytest
import torch
from helpers import MACHINES, as_batch, decode_elsewhere, photograph

import lic_zoo
from lic_zoo._checkpoints import records
from lic_zoo._network.estimate import bits

zoo = pytest.importorskip("compressai.zoo.image", reason="needs the extra 'compressai'")

from compressai_stand_ins import SERIAL, X, theirs  # noqa: E402

NAMES = ["bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018-mean"]


def old_keys(state):
    """Spell the keys as the published files do."""
    stems = {"matrices": "_matrices", "biases": "_biases", "factors": "_factors"}
    pattern = re.compile("|".join(stems))
    state = {key.replace(".skip.", ".downsample."): tensor for key, tensor in state.items()}
    return {f"module.{pattern.sub(lambda m: stems[m[0]], k)}": t for k, t in state.items()}


@torch.no_grad()
def their_coding(reference, x):
    packed = reference.compress(x)
    return reference.decompress(packed["strings"], packed["shape"])["x_hat"], packed["strings"]


@pytest.mark.parametrize("spell", [dict, old_keys])
@pytest.mark.parametrize("name", NAMES)
@torch.no_grad()
def test_outputs_match_and_files_decode(name, spell, tmp_path):
    reference = theirs(name)
    torch.save(spell(reference.state_dict()), tmp_path / "model.pth.tar")
    model = lic_zoo.load_model(tmp_path / "model.pth.tar")
    assert (
        lic_zoo.build_model(name, weights=tmp_path / "model.pth.tar").identity() == model.identity()
    )
    expected, output = reference(X), model(X)
    assert (model.inspect(X).symbols != 0).float().mean() > 0.5
    torch.testing.assert_close(output["x_hat"], expected["x_hat"], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(output["likelihoods"], expected["likelihoods"], atol=1e-4, rtol=0)
    assert bits(output["likelihoods"]) == pytest.approx(bits(expected["likelihoods"]), rel=1e-4)
    decoded = model.decompress(**model.compress(X))["x_hat"]
    torch.testing.assert_close(decoded, expected["x_hat"].clamp(0, 1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", SERIAL)
@torch.no_grad()
def test_serial_models_give_the_image_of_compressais_own_coding(name, tmp_path):
    reference = theirs(name)
    torch.save(old_keys(reference.state_dict()), tmp_path / "old.pth.tar")
    torch.save({"state_dict": reference.state_dict()}, tmp_path / "own.pth.tar")
    model = lic_zoo.load_model(tmp_path / "old.pth.tar")
    assert (
        lic_zoo.build_model(name, weights=tmp_path / "own.pth.tar").identity() == model.identity()
    )
    expected, trace = their_coding(reference, X)[0], model.inspect(X)
    assert (trace.symbols != 0).float().mean() > 0.5
    hyper = reference.h_s(reference.entropy_bottleneck(reference.h_a(reference.g_a(X)))[0])
    both = reference.entropy_parameters(
        torch.cat([hyper, reference.context_prediction(trace.y_hat)], 1)
    )
    torch.testing.assert_close(torch.cat([trace.scales, trace.means], 1), both, atol=1e-4, rtol=0)
    assert (reference(X)["x_hat"].clamp(0, 1) - expected).abs().max() > 0.01
    torch.testing.assert_close(model(X)["x_hat"].clamp(0, 1), expected, atol=1e-4, rtol=0)
    packed = model.compress(X)
    torch.testing.assert_close(model.decompress(**packed)["x_hat"], expected, atol=1e-4, rtol=0)


def test_a_file_with_another_mask_is_not_taken_for_a_serial_model(tmp_path):
    state = theirs("mbt2018").state_dict()
    state["context_prediction.mask"][:, :, 3, 2] = 1
    torch.save(state, tmp_path / "checkerboard.pth")
    with pytest.raises(lic_zoo.LicError, match="nor a published file"):
        lic_zoo.load_model(tmp_path / "checkerboard.pth")


@pytest.mark.slow
def test_serial_files_at_the_published_widths_decode_on_other_machines(tmp_path):
    files = []
    for name in SERIAL:
        torch.save(theirs(name, *zoo.cfgs[name][1]).state_dict(), weights := tmp_path / name)
        model = lic_zoo.load_model(
            weights, {"entropy_model.quantizer": "trellis"} if name == "mbt2018" else {}
        )
        files.append((lic_zoo.encode(photograph(192, 256), model=model), weights))
    assert decode_elsewhere(files, MACHINES, tmp_path) <= 1


@pytest.mark.skipif(
    not os.environ.get("LIC_ZOO_DOWNLOAD"), reason="set LIC_ZOO_DOWNLOAD=1 to download"
)
def test_a_real_checkpoint_codes_as_it_does_in_compressai():
    reference = zoo.cheng2020_attn(1, pretrained=True).eval()
    reference.update(force=True)
    model = lic_zoo.build_model("cheng2020-attn", pretrained="mse-1")
    expected, strings = their_coding(reference, x := as_batch(photograph(256, 384)))
    packed = model.compress(x)
    decoded = model.decompress(**packed)["x_hat"]
    # One tie that rounds the other way changes later symbols, so the images need not be equal.
    assert (decoded - expected).square().mean() < 0.25 * (expected - x).square().mean()
    assert (decoded - x).square().mean() == pytest.approx((expected - x).square().mean(), rel=0.01)
    assert len(packed["strings"][0][0]) == pytest.approx(sum(len(s) for (s,) in strings), rel=0.05)


def test_the_88_records_have_compressais_addresses():
    ours = {r.name: r for r in lic_zoo.list_weights() if r.recipe in NAMES + SERIAL}
    expected = {
        f"{name}@{metric}-{quality}": url
        for name in NAMES + SERIAL
        for metric, urls in zoo.model_urls[name].items()
        for quality, url in urls.items()
    }
    assert len(expected) == 88
    assert {name: record.source for name, record in ours.items()} == expected
    assert not any(record.sha256 for record in ours.values())  # CompressAI checks none either.
    assert ours["mbt2018-mean@ms-ssim-4"].metric == "ms-ssim"
    assert ours["mbt2018-mean@ms-ssim-4"].lmbda == 16.64


@pytest.mark.parametrize(
    ("name", "quality"),
    [
        ("bmshj2018-hyperprior", 3),
        ("mbt2018-mean", 8),
        pytest.param("mbt2018", 8, marks=pytest.mark.slow),
        pytest.param("cheng2020-anchor", 3, marks=pytest.mark.slow),
    ],
)
def test_a_name_downloads_at_the_published_size_and_knows_lambda(
    name, quality, server, monkeypatch
):
    reference = theirs(name, *zoo.cfgs[name][quality])
    torch.save(old_keys(reference.state_dict()), server.folder / "a-01234567.pth.tar")
    record = records.find(name, f"mse-{quality}")
    local = replace(record, source=f"{server.url}/a-01234567.pth.tar")
    monkeypatch.setattr(records, "records", lambda: (("lic_zoo", local),))
    model = lic_zoo.build_model(name, pretrained=f"mse-{quality}")
    assert model.recipe["lmbda"] == {3: 0.0067, 8: 0.18}[quality]
    assert torch.equal(next(model.g_s.parameters()), next(reference.g_s.parameters()))
    data = lic_zoo.encode(photograph(64, 64), model=model, refine=1)
    assert lic_zoo.decode(data, model=model).size == (64, 64)


def test_pretrained_alone_lists_the_versions():
    with pytest.raises(lic_zoo.LicError, match=r"Name one.*mse-3"):
        lic_zoo.build_model("bmshj2018-hyperprior", pretrained=True)
