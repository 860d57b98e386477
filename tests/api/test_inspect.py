"""Traces, and the sheet that draws them."""

import pytest
import torch
from helpers import as_batch, lively, narrow, photograph
from PIL import Image

from lic_zoo._inspection.diagram import diagram
from lic_zoo._recipe.schema import resolve
from lic_zoo.errors import UsageError

X = as_batch(photograph(120, 128), photograph(120, 128)[::-1])


def test_a_trace_is_what_forward_and_the_file_hold(lite):
    trace = lite.inspect(X, quality=70)
    with torch.no_grad():
        output = lite(X, quality=70)
    torch.testing.assert_close(trace.x_hat, output["x_hat"])
    torch.testing.assert_close(trace.bits, -output["likelihoods"]["y"].log2())
    torch.testing.assert_close(trace.y_hat, trace.symbols + trace.means)
    assert trace.y.shape == trace.scales.shape == trace.bits.shape == (2, 320, 8, 8)
    assert (trace.y - trace.y_hat).abs().max() < 1
    assert trace.slices == (8, 24, 48, 80, 160)
    size = len(lite.compress(X[:1], 70)["strings"][0][0])
    assert 0 < size - (trace.bits[0].sum() + trace.side_bits[0]) / 8 < 80
    assert not trace.attention


@pytest.mark.parametrize("name", ["mlic+", "mlicv2"])
def test_attention_goes_only_where_the_context_may_look(name):
    model = lively(narrow(name))
    trace = model.inspect(X, at=(70, 70))  # The non-anchor at row 4 and column 4.
    assert torch.equal(trace.symbols, model.inspect(X).symbols)
    assert set(trace.attention) == set(model.recipe["entropy_model"]["contexts"]) - {"channel"}
    rows, columns = torch.arange(8)[:, None], torch.arange(8)
    near = torch.maximum((rows - 4).abs(), (columns - 4).abs()) <= 2
    allowed = {"local": near, "intra": (rows + columns) % 2 == 1}
    allowed["guided"] = allowed["intra"]
    for label, by_slice in trace.attention.items():
        for weights in by_slice.values():
            torch.testing.assert_close(weights.sum((1, 2)), torch.ones(2))
            assert not weights[:, ~allowed.get(label, near | ~near)].any()
    assert trace.attention["intra"][1][:, near].any() == (name == "mlicv2")
    elsewhere = model.inspect(X, at=(0, 0)).attention["inter"][1]
    assert not torch.equal(elsewhere, trace.attention["inter"][1])


def test_entries_channel_weights_and_skipped_elements():
    trace = lively(narrow("dcae")).inspect(X, at=(0, 0))
    assert trace.entries["dictionary"][2].shape == (2, 8)
    torch.testing.assert_close(trace.entries["dictionary"][2].sum(1), torch.ones(2))
    trace = lively(narrow("mlicv2")).inspect(X, at=(0, 0))
    torch.testing.assert_close(trace.channel_weights["channel"][1].sum(1), torch.ones(2))
    assert trace.skipped.any()
    assert not trace.bits[trace.skipped].any()
    assert not trace.symbols[trace.skipped].any()


@pytest.mark.parametrize("at", [(120, 0), (-1, 0), (1, 2, 3), 5, (0.5, 1)])
def test_a_position_outside_the_picture_is_refused(lite, at):
    with pytest.raises(UsageError, match="120 rows and 128 columns"):
        lite.inspect(X, at=at)


def test_the_sheet_has_more_panels_for_a_model_with_more_to_show(cli):
    lively(narrow("mlicv2")).save("v2.safetensors")
    lively(narrow("factorized")).save("plain.safetensors")
    cli("inspect", "photo.png", "--model", "plain.safetensors")
    cli("inspect", "photo.png", "--model", "v2.safetensors", "--at", "10,20", "-o", "v2.png")
    assert Image.open("v2.png").height >= 4 * Image.open("photo.inspect.png").height
    assert r"Wrote \x1b[2J.png" in cli("inspect", "photo.png", "-o", "\x1b[2J.png").out
    assert "--force" in cli("inspect", "photo.png", code=1).err
    assert "is the input" in cli("inspect", "photo.png", "-o", "photo.png", "--force", code=1).err


def test_a_diagram_shows_the_real_flow():
    assert "embedding:" not in diagram(resolve("lite-hyperprior"))
    grafted = diagram(resolve("lite-hyperprior", [("entropy_model.contexts.new", "channel")]))
    assert grafted.index("embedding:") < grafted.index("context new:")
    refined = diagram(resolve("mlicv2+"))
    assert refined.index("latents y and z") < refined.index("latent refiner")
