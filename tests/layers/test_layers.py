"""lic_zoo's layers, compared with the PyTorch and CompressAI layers that they replace."""

import pytest
import torch
import torch.nn.functional as F
from helpers import needs_compressai

from lic_zoo import layers


@needs_compressai
@pytest.mark.parametrize(
    ("name", "options"), [("GDN", {}), ("GDN", {"inverse": True}), ("AttentionBlock", {})]
)
def test_a_layer_has_the_tensors_values_and_gradients_of_compressais(name, options):
    import compressai.layers

    torch.manual_seed(0)
    ours, theirs = (getattr(source, name)(6, **options) for source in (layers, compressai.layers))
    if name == "GDN":
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    for parameter in theirs.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)  # Some fall below GDN's bound.
    ours.load_state_dict(theirs.state_dict())
    x, pull = torch.randn(2, 2, 6, 5, 7)
    outputs = [layer(x) for layer in (ours, theirs)]
    torch.testing.assert_close(*outputs)
    for output in outputs:
        (output * pull).sum().backward()
    gradients = [{n: p.grad for n, p in layer.named_parameters()} for layer in (ours, theirs)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kernel", [5, 7])
@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (2, 3, 4, 9)])
def test_a_large_depthwise_kernel_has_the_gradients_of_torchs(kernel, shape):
    layer, x, pull = layers.depthwise(3, kernel), torch.randn(shape), torch.randn(shape)
    inputs = [x.requires_grad_(), layer.weight, layer.bias]
    plain = F.conv2d(*inputs, padding=kernel // 2, groups=3)
    fast = layer(x)
    assert fast.grad_fn.name() != plain.grad_fn.name(), "the custom kernel was not used"
    torch.testing.assert_close(
        torch.autograd.grad(fast, inputs, pull), torch.autograd.grad(plain, inputs, pull)
    )


@torch.no_grad()
def test_one_switch_turns_the_cpu_paths_off(monkeypatch):
    layer, x = layers.conv(96, 96, 3, precise=False), torch.randn(1, 96, 32, 32)
    plain = F.conv2d(x, layer.weight, layer.bias, padding=1)
    assert not torch.equal(layer(x), plain)
    monkeypatch.setenv("LIC_ZOO_PLAIN", "1")
    assert torch.equal(layer(x), plain)


def test_put_undoes_take_and_shuffle_is_torchs():
    x, positions = torch.randn(2, 8, 3, 4, requires_grad=True), torch.tensor([1, 6, 11])
    mask = torch.zeros(12).index_fill(0, positions, 1).view(3, 4)
    assert torch.equal(layers.put(layers.take(x, positions), positions, (3, 4)), x * mask)
    assert torch.equal(layers.shuffle(x, 2), F.pixel_shuffle(x, 2))


@pytest.mark.parametrize(
    "layer",
    [
        *map(layers.activation_layer, ["gelu", "relu", "leaky_relu"]),
        layers.inverted_bottleneck(4, 4, 4),
        layers.stack([4, 4, 4], 1),
        layers.ResidualBlock(4, 4),
        layers.ResampleBlock(4, 4, up=True),
        layers.AttentionBlock(4),
        layers.Bottleneck(4),
        layers.TokenMixingBlock(4),
        layers.SwinBlock(4, 2, 4, shifted=True),
        layers.WindowStage(4, 2, 4, 2),
    ],
    ids=lambda layer: type(layer).__name__,
)
@torch.no_grad()
def test_no_layer_or_part_of_one_changes_its_input(layer):
    seen = []
    for module in layer.modules():
        module.register_forward_pre_hook(lambda _, given: seen.append((given[0], given[0].clone())))
    layer.eval()(torch.randn(1, 4, 8, 8))
    assert all(torch.equal(*pair) for pair in seen)
