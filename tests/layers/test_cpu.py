import pytest
import torch
from helpers import as_batch, lively, photograph
from hypothesis import given
from hypothesis import strategies as st

from lic_zoo import layers
from lic_zoo.layers import _cpu
from lic_zoo.layers import _winograd as winograd


def error(actual, x, layer):
    exact = layer.double()(x.double())
    return ((actual - exact).std() / exact.std()).item()


@pytest.mark.parametrize("kind", [winograd.Conv3x3, winograd.Subpixel, winograd.Transposed5x5])
@given(st.integers(1, 60), st.integers(2, 30), st.sampled_from([2, 4, 6]), st.integers(1, 20000))
@torch.no_grad()
def test_winograd_is_a_convolution_at_any_size(kind, height, width, tile, strip):
    layer, x = kind(5, 7, precise=False), torch.randn(2, 5, height, width)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(winograd, "_STRIP_VALUES", strip)
        patch.setattr(winograd, "_fastest_tile", lambda *arguments: tile)
        actual = layer(x)
    assert error(actual, x, layer) < 1e-5


@pytest.mark.parametrize("shape", [(2, 5, 3, 4), (5, 1, 4), (1, 96, 32, 33)])
@pytest.mark.parametrize("training", [False, True])
def test_every_form_of_the_pointwise_layer_is_a_convolution(shape, training):
    layer, x = layers.conv(shape[-3], 96).train(training), torch.randn(shape, requires_grad=True)
    fast, plain = layer(x), torch.conv2d(x, layer.weight, layer.bias)
    torch.testing.assert_close(fast, plain)
    gradients = (torch.autograd.grad(y.square().mean(), [x, layer.weight]) for y in (fast, plain))
    torch.testing.assert_close(*gradients)


@torch.no_grad()
def test_the_precise_tile_rounds_about_as_well_as_a_plain_convolution():
    layer, x = winograd.Conv3x3(320, 128, precise=True), torch.randn(1, 320, 32, 32)
    assert winograd._fastest_tile(x, 128, precise=True) == 2
    assert error(layer(x), x, layer) < 1e-6


@pytest.mark.parametrize(
    "transform",
    [
        {"type": "residual", "channels": 128, "latent_channels": 32},
        {"type": "window_attention", "channels": [128, 32, 32], "depths": [2, 1, 1]},
        {"type": "token_mixing", "channels": 128, "latent_channels": 32, "depth": 1},
    ],
)
def test_transforms_give_the_same_with_and_without_gradients(transform, monkeypatch):
    monkeypatch.setattr(_cpu, "_STRIP_VALUES", 30_000)
    model = lively({"extends": "factorized", "transform": transform})
    x = as_batch(photograph(128, 128))
    monkeypatch.setenv("LIC_ZOO_PLAIN", "1")
    y = model.g_a(x)
    x_hat = model.g_s(y)
    monkeypatch.delenv("LIC_ZOO_PLAIN")
    with torch.no_grad():
        for fast, plain in ((model.g_a(x), y), (model.g_s(y), x_hat)):
            assert 0 < (fast - plain).abs().max() < 1e-4 * plain.abs().max()


def test_a_machine_with_plain_convolutions_decodes_what_winograd_wrote(monkeypatch):
    entropy = {
        "hyperprior": {"type": "magnitude", "features": 320},
        "slices": 2,
        "parameters": {"type": "convolutional", "hidden": [128]},
    }
    transform = {"type": "lapped", "latent_channels": 32, "channels": 8, "fine_channels": 4}
    model, x = (
        lively({"transform": transform, "entropy_model": entropy}),
        as_batch(photograph(512, 512)),
    )
    packed = model.compress(x)
    here = model.decompress(**packed)["x_hat"]
    monkeypatch.setattr(winograd, "_fastest_tile", lambda *arguments: None)
    assert 0 < (model.decompress(**packed)["x_hat"] - here).abs().max() < 1e-3


@given(st.integers(1, 40), st.integers(2, 30), st.sampled_from([2, 4, 6]), st.integers(1, 20000))
def test_winograd_has_the_gradients_of_a_convolution(height, width, tile, strip):
    layer = winograd.Conv3x3(5, 7, precise=False)
    x, pull = torch.randn(2, 5, height, width), torch.randn(2, 7, height, width)
    inputs = [x.requires_grad_(), layer.weight, layer.bias]
    expected = torch.autograd.grad(layer(x), inputs, pull)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(winograd, "_STRIP_VALUES", strip)
        patch.setattr(winograd, "_fastest_tile", lambda *arguments: tile)
        out = layer(x)
        assert "Winograd" in out.grad_fn.name()
        found = torch.autograd.grad(out, inputs, pull)
    for actual, exact in zip(found, expected, strict=True):
        assert (actual - exact).abs().max() < 1e-4 * exact.abs().max()


@pytest.mark.parametrize(
    "layer", [layers.TokenMixingBlock(6), layers.WindowStage(6, 3, 4, 2)], ids=["mixing", "windows"]
)
def test_the_cpu_paths_give_the_values_and_gradients_of_the_plain_ones(layer, monkeypatch):
    monkeypatch.setattr(_cpu, "_PATCH_VALUES", 100)
    x, pull = torch.randn(2, 2, 6, 40, 68)
    results = []
    for switch in "01":
        monkeypatch.setenv("LIC_ZOO_PLAIN", switch)
        out = layer(x.requires_grad_())
        results.append([out, *torch.autograd.grad(out, [x, *layer.parameters()], pull)])
    assert not all(map(torch.equal, *results)), "the custom kernels were not used"
    for fast, plain in zip(*results, strict=True):
        assert (fast - plain).abs().max() < 1e-4 * plain.abs().max()
