"""The plugins' ELIC, TCM and HPCM against the authors' outputs. `make plugins` runs this."""

import json
from pathlib import Path

import pytest
import torch
from conformance.make_checkpoint import checkpoint
from helpers import DATA, decode_elsewhere, photograph
from safetensors.torch import load_file

import lic_zoo
from lic_zoo._checkpoints import loading
from lic_zoo._compression.compressor import Compressor
from lic_zoo._network.estimate import Estimate

FOLDER = Path(__file__).parent
WITH_INPUTS = DATA.parent / "conformance"
GAINS = 9_600  # HPCM's published files lack them.
PARAMETERS = {
    "elic": 33_792_771,
    "tcm-64": 45_180_752,
    "hpcm-base": 68_495_699 + GAINS,
    "hpcm-large": 89_709_203 + GAINS,
}


def stand_in(name, folder):
    pytest.importorskip(f"lic_zoo_{name.partition('-')[0]}", reason="needs the plugin")
    torch.save(checkpoint(name), path := folder / "checkpoint.pth.tar")
    return path


@pytest.fixture(scope="module", params=PARAMETERS)
def published(request, tmp_path_factory):
    path = stand_in(request.param, tmp_path_factory.mktemp("published"))
    yield request.param, path, lic_zoo.load_model(path)
    path.unlink()


def compare(name, golden, found):
    tolerances = {"x_hat": 2e-3 if "hpcm" in name else 1e-3, "symbols": 0}
    keys = {key.partition("/")[0]: key for key in golden}
    for tensor, values in found.items():
        expected = golden[keys[tensor]]
        if tensor.endswith("_bits"):
            relative = {"y_bits": 1e-5, "z_bits": 1e-3}[tensor]
            assert values.item() == pytest.approx(expected.item(), rel=relative), tensor
        else:
            actual = values.flatten()[:: int(keys[tensor].partition("/")[2] or 1)]
            assert (actual - expected.flatten()).abs().max() <= tolerances.get(tensor, 2e-4), tensor


def bits_of(likelihoods):
    return {f"{latent}_bits": -p.double().log2().sum() for latent, p in likelihoods.items()}


def clamped(golden):
    return {k: v.clamp(0, 1) if k.startswith("x_hat") else v for k, v in golden.items()}


def test_the_authors_symbols_decode_to_their_image_through_real_bytes(published):
    name, _, model = published
    golden, found = load_file(FOLDER / f"{name}.safetensors"), {}

    class TheirSymbols(Estimate):
        def choose(self, offsets, prediction, coded):
            symbols = golden["z_symbols" if prediction.latent == "z" else "symbols"]
            return symbols[:, prediction.channels] * coded

    def observe(box, estimate):
        found.update(
            bits_of(estimate.likelihoods()), means=estimate.means(), scales=estimate.scales()
        )

    size = [16 * side for side in golden["symbols"].shape[2:]]
    compressor = Compressor(model, quantization=TheirSymbols, observe=observe)
    data = compressor.compress(torch.zeros(1, 3, *size), None)
    with model.g_s.register_forward_pre_hook(lambda _, inputs: found.update(y_hat=inputs[0])):
        found["x_hat"] = model.decompress([[data]], size)["x_hat"]
    assert len(found) == 6
    compare(name, clamped(golden), found)


@pytest.mark.skipif(not WITH_INPUTS.is_dir(), reason="needs the inputs in ../shared/conformance")
@torch.no_grad()
def test_the_authors_image_gives_their_outputs_in_forward_and_in_a_file(published):
    name, _, model = published
    golden = load_file(WITH_INPUTS / f"{name}.safetensors")
    x = golden["x"] / 255
    output, trace = model(x), model.inspect(x)
    found = {key: getattr(trace, key) for key in ("y", "means", "scales", "symbols", "y_hat")}
    compare(name, golden, found | bits_of(output["likelihoods"]) | {"x_hat": output["x_hat"]})
    data = lic_zoo.encode(golden["x"][0].permute(1, 2, 0).numpy(), model=model)
    pixels = torch.frombuffer(
        bytearray(lic_zoo.decode(data, model=model).tobytes()), dtype=torch.uint8
    )
    expected = golden["x_hat"][0].permute(1, 2, 0).flatten().float().clamp(0, 1)
    assert (pixels / 255 - expected).abs().max() <= 0.5 / 255 + 1e-3


def test_the_parameters_are_the_published_ones_and_every_key_translates_back(published):
    name, _, model = published
    assert sum(parameter.numel() for parameter in model.parameters()) == PARAMETERS[name]
    theirs = json.loads((FOLDER / f"{name}.keys.json").read_text())
    telling = (
        "ParamAggregation.0.0.w",
        "cc_transforms.0.0.w",
        "atten_mean.0.0.in_",
        "g_a.1.conv1_1",
        "means_",
        "attn_s1.conv_q",
    )
    imported = loading.convert({k: torch.zeros(128) for k in theirs if k.startswith(telling)})
    spelt = {imported.spelling(key) for key in model.state_dict()}
    assert {key for key in spelt if not key.startswith("adaptive_params_list.")} <= set(theirs)


def test_files_decode_on_the_most_different_machine(published, tmp_path):
    _, path, model = published
    data = lic_zoo.encode(photograph(128, 192), model=model)
    assert decode_elsewhere([(data, path)], ["sse4.1"], tmp_path) <= 1


def test_tcm_128_loads(tmp_path):
    path = stand_in("tcm-128", tmp_path)
    model = lic_zoo.load_model(path)
    path.unlink()
    assert sum(parameter.numel() for parameter in model.parameters()) == 76_568_148
