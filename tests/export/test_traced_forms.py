"""Some layers compute differently while they are traced. Both forms must give the same result.

`export` compares 8-bit pixels, which would hide a small error in a weak branch of a network.
"""

from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from helpers import lively, narrow

from lic_zoo._compression.mode import coding_mode
from lic_zoo._export.onnx_conversion import Tracer
from lic_zoo._export.stages import with_blocked_residuals


def run(graph, **inputs):
    return onnxruntime.InferenceSession(graph.SerializeToString()).run(None, inputs)[0]


@pytest.mark.parametrize("latent_channels", [5, 700])
def test_the_traced_lapped_synthesis_matches_pytorch(latent_channels):
    recipe = narrow("lite", entropy_model="factorized")
    recipe["transform"] |= {"latent_channels": latent_channels, "synthesis_depth": 1}
    model = lively(recipe).requires_grad_(False)
    for parameter in model.transform.synthesis.parameters():
        parameter += torch.randn_like(parameter) / 20
    with coding_mode(model):
        graph = Tracer(model, (3, 4)).synthesis()
        for size, rate in (((1, 1), -2.0), ((2, 5), 1.5)):
            y_hat, rate = torch.randn(1, latent_channels, *size), torch.tensor([rate])
            expected = model.synthesize(y_hat, rate).numpy()
            found = run(graph, y_hat=y_hat.numpy(), rate=rate.numpy())
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_split_into_unequal_parts_is_exported_correctly():
    class Splitting(torch.nn.Module):
        transform = SimpleNamespace(latent_channels=6)

        def synthesize(self, y_hat, rate):
            # After this reshape, the exporter no longer knows the length of the split axis.
            rows = y_hat.permute(0, 2, 3, 1).flatten(1, 2)
            pair, rest = rows.split(4, dim=2)
            return (pair.sum(2, keepdim=True) * rest * rate)[None]

    y_hat, rate = torch.arange(60.0).view(1, 6, 2, 5), torch.ones(1)
    graph = Tracer(Splitting(), (3, 4)).synthesis()
    found = run(graph, y_hat=y_hat.numpy(), rate=rate.numpy())
    np.testing.assert_array_equal(found, Splitting().synthesize(y_hat, rate))


def test_an_input_that_is_added_to_a_convolution_is_blocked_and_keeps_its_values():
    stage = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["" : 20]>
        stage (float[1, 16, H, W] state, float[16, 16, 1, 1] weight) => (float[1, 16, H, W] out) {
            update = Conv(state, weight)
            out = Add(state, update)
        }
    """)
    random = np.random.default_rng(0)
    shapes = {"state": (1, 16, 2, 3), "weight": (16, 16, 1, 1)}
    inputs = {name: random.random(shape, np.float32) for name, shape in shapes.items()}
    expected = run(stage, **inputs)
    identity, *_, addition = with_blocked_residuals(stage).graph.node
    assert identity.op_type == "Conv" and addition.input == [*identity.output, "update"]
    np.testing.assert_allclose(run(stage, **inputs), expected, rtol=1e-6)
