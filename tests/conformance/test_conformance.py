"""Our MLIC++ and DCAE against the authors' outputs, through the public loader."""

import json
import math
from pathlib import Path
from unittest import mock

import pytest
import torch
from conformance.make_checkpoint import checkpoint, state_dict
from helpers import MACHINES, as_batch, decode_elsewhere, photograph
from PIL import Image
from safetensors.torch import load_file

import lic_zoo
from lic_zoo._checkpoints import loading

FOLDER = Path(__file__).parent
PARAMETERS = {"mlicpp-2024": 83_501_408, "mlicpp-2023": 116_716_928, "dcae": 119_400_351}


@pytest.fixture(scope="module", params=PARAMETERS)
def published(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("published") / "checkpoint.pth.tar"
    torch.save(checkpoint(request.param), path)
    yield request.param, path, lic_zoo.load_model(path)
    path.unlink()


def record_inner_tensors(model, found):
    """Collect the intermediate tensors under the names that the golden vectors use."""

    def keep(name, change=lambda output: output):
        def hook(module, inputs, output):
            view = inputs[0] if inputs else None
            found[name.format(view=view)] = change(output)

        return hook

    entropy = model.entropy_model
    stacks = {"g_a": model.g_a, "g_s": model.g_s, "h_a": entropy.hyperprior.analysis}
    hooks = [
        layer.register_forward_hook(keep(f"{name}.{index}"))
        for name, layers in stacks.items()
        for index, layer in enumerate(layers)
    ]
    for label, slot in entropy.contexts.items():
        short = label.rstrip("_").replace("dictionary", "dict")
        hooks.append(slot.register_forward_hook(keep("slice{view.index}." + short)))
    return hooks


def test_outputs_match_the_authors(published):
    name, _, model = published
    golden, found = load_file(FOLDER / f"{name}.safetensors"), {}
    hooks = record_inner_tensors(model, found)
    arguments = golden["x"] / 255, torch.zeros(1)
    with torch.no_grad():
        # The golden contexts cover every position, and ours only those that the head reads.
        with mock.patch.object(model.entropy_model.head, "reads_neighbours", True):
            model.run(*arguments)
        for hook in hooks:
            hook.remove()
        x_hat, _, estimate = model.run(*arguments)
        output = model(golden["x"] / 255)
    found["y"] = estimate.latents.y
    found["z"] = estimate.latents.z
    found["means"] = estimate.gather("y", lambda p, _: p.mean)
    found["scales"] = estimate.scales()
    found["symbols"] = estimate.gather("y", lambda _, symbols: symbols)
    found["z_symbols"] = estimate.gather("z", lambda _, symbols: symbols)
    found["x_hat"] = output["x_hat"]
    assert torch.equal(x_hat, output["x_hat"])
    compared = set()
    for key, expected in golden.items():
        tensor, _, step = key.partition("/")
        if tensor in found:
            actual = found[tensor].flatten()[:: int(step or 1)]
            tolerance = {"x_hat": 2e-3, "symbols": 0, "z_symbols": 0}.get(tensor, 2e-4)
            assert (actual - expected.flatten()).abs().max() <= tolerance, key
            compared.add(tensor)
    assert compared >= {"y", "z", "means", "scales", "symbols", "z_symbols", "x_hat", "g_s.1"}
    assert any(tensor.startswith("slice1.") for tensor in compared)
    for latent, tolerance in (("y", 1e-5), ("z", 1e-3)):
        bits = -output["likelihoods"][latent].double().log2().sum()
        assert bits.item() == pytest.approx(golden[f"{latent}_bits"].item(), rel=tolerance)


def test_parameter_count_is_the_published_one(published):
    name, _, model = published
    assert sum(parameter.numel() for parameter in model.parameters()) == PARAMETERS[name]


def test_every_key_translates_back(published):
    name, _, model = published
    theirs = json.loads((FOLDER / f"{name}.keys.json").read_text())
    telling = [key for key in theirs if "inter_context.1.keys" in key or "0.lrp_transform.6" in key]
    imported = loading.convert(dict.fromkeys(telling or ["dt_cross_attention.0"], torch.zeros(1)))
    assert {imported.spelling(key) for key in model.state_dict()} <= set(theirs)


@pytest.mark.slow
def test_files_decode_on_other_machines(published, tmp_path):
    name, path, model = published
    # The 2023 layout has no layer that the 2024 one lacks.
    machines = ["sse4.1"] if name == "mlicpp-2023" else MACHINES
    data = lic_zoo.encode(Image.fromarray(photograph(192, 256)), model=model)
    assert decode_elsewhere([(data, path)], machines, tmp_path) <= 1


@pytest.fixture(scope="module")
def state():
    return state_dict("mlicpp-2024")


@pytest.mark.parametrize("prefix", ["", "module."])
@pytest.mark.parametrize("spelling", ["{}s.", "_{}s."])
def test_prefixes_and_spellings_are_the_same_checkpoint(state, prefix, spelling, tmp_path):
    def respell(key):
        for old, stem in (("_matrix", "matrice"), ("_bias", "biase"), ("_factor", "factor")):
            key = key.replace(f"bottleneck.{old}", "bottleneck." + spelling.format(stem))
        return prefix + key

    respelt = {respell(key): torch.zeros(1) for key in state}
    assert set(respelt) != set(state)
    torch.save(respelt, tmp_path / "respelt.pth")
    imported = loading.convert(loading.read_state(tmp_path / "respelt.pth"))
    assert list(imported.tensors) == list(loading.convert(state).tensors)


def test_faulty_keys_are_named_as_the_file_spells_them(state, tmp_path):
    # Broadcast zeros keep the file small.
    faulty = {
        key: torch.zeros(1).expand(tensor.shape) for key, tensor in state.items() if tensor.ndim
    }
    del faulty["channel_context.3.fushion.2.bias"]
    faulty["h_a.reduction.9.bias"] = torch.zeros(1)
    faulty["lrp_anchor.1.lrp_transform.0.bias"] = torch.zeros(5)
    torch.save({"state_dict": faulty}, tmp_path / "faulty.pth")
    with pytest.raises(lic_zoo.LicError) as error:
        lic_zoo.load_model(tmp_path / "faulty.pth")
    assert "Missing: channel_context.3.fushion.2.bias." in str(error.value)
    assert "Left over: h_a.reduction.9.bias." in str(error.value)
    assert "lrp_anchor.1.lrp_transform.0.bias is [5] and not [224]" in str(error.value)


def test_mlicv2_warm_starts_from_mlicpp_and_has_the_papers_size(state, tmp_path, caplog):
    torch.save({"state_dict": state}, tmp_path / "mlicpp.pth")
    model = lic_zoo.build_model("mlicv2", warm_start=tmp_path / "mlicpp.pth")
    (tmp_path / "mlicpp.pth").unlink()
    assert torch.equal(model.g_a[2].conv2.weight, state["g_a.analysis_transform.2.conv2.weight"])
    assert "entropy_model.contexts.guided_" in caplog.text
    assert "transform.analysis" in caplog.text
    assert math.isclose(sum(p.numel() for p in model.parameters()), 84.3e6, rel_tol=0.02)


def test_a_graft_of_the_dictionary_keeps_the_published_function(published, caplog):
    name, path, model = published
    if name == "mlicpp-2023":
        pytest.skip("it has the same parts as the later layout")
    dictionary = {"type": "dictionary", "channels": 32, "depth": 1}
    changes = {"entropy_model.contexts.grafted": dictionary}
    recipe, start = ("dcae", model) if name == "dcae" else ("mlic++", path)
    grafted = lic_zoo.build_model(recipe, changes, warm_start=start)
    assert "The output is unchanged" in caplog.text
    before, after = (m.inspect(as_batch(photograph(64, 128))) for m in (model, grafted))
    assert torch.equal(after.symbols, before.symbols)
    assert after.bits.sum().item() == pytest.approx(before.bits.sum().item(), rel=1e-3)
