"""Serial orders: wavefronts in coding, and one parallel pass in training."""

import pytest
import torch
from helpers import lively, narrow
from torch import nn

import lic_zoo
from lic_zoo import testing
from lic_zoo._network.estimate import Estimate, bits
from lic_zoo._network.serial import plan_wavefronts
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.interfaces import Latents, SerialContext

CPU = torch.device("cpu")


def serial(**changes):
    return narrow("mbt2018", **{f"entropy_model.{key}": value for key, value in changes.items()})


def test_kodak_takes_141_wavefronts_and_a_narrow_map_has_no_empty_one():
    assert len(plan_wavefronts(3, (32, 48), CPU)) == 141
    fronts = plan_wavefronts(3, (3, 2), CPU)
    assert [front.positions.tolist() for front in fronts] == [[0], [1], [2], [3], [4], [5]]
    assert [front.is_last for front in fronts] == [False] * 5 + [True]


def test_training_runs_the_head_once_for_each_slice():
    model, calls = lic_zoo.build_model(serial(slices=3)), []
    model.entropy_model.head.register_forward_hook(lambda *_: calls.append(1))
    model(synthetic_images(2, 64, 128))
    assert len(calls) == 3


@pytest.mark.parametrize(("kernel", "slope"), [(3, 2), (5, 3), (7, 5)])
def test_the_parallel_pass_predicts_what_the_wavefronts_do(kernel, slope):
    changes = {"contexts.spatial.kernel": kernel, "order.slope": slope, "contexts.more": "channel"}
    model, rate = lively(serial(slices=3, **changes)), torch.zeros(2)
    y = (3 * torch.randn(2, 24, 4, 8)).requires_grad_()
    latents = Latents(y, model.to_latents(y.detach(), rate).z)
    y_hat, in_wavefronts = model.quantize(latents, rate, Estimate)

    class Parallel(Estimate):
        def relaxed_y(self):
            return y + (y_hat - y).detach()

    at_once = model.quantize(latents, rate, Parallel).estimate
    assert len(at_once.passes) == 4
    torch.testing.assert_close(at_once.means(), in_wavefronts.means(), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(at_once.scales(), in_wavefronts.scales(), atol=1e-4, rtol=1e-4)
    first, second = (
        torch.autograd.grad(e.means().square().sum(), y) for e in (at_once, in_wavefronts)
    )
    torch.testing.assert_close(first, second, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"skip": "threshold", "skip.threshold": 1, "skipping": "lossless"},
        {"skip": "threshold", "skip.threshold": 1, "quantizer": "trellis"},
        {"slices": 3, "residual": {"type": "convolutional", "contexts": True}},
        {"slices": 3, "embedding": "magnitude", "contexts.channel": "channel"},
        {"contexts.spatial": None},
    ],
)
@torch.no_grad()
def test_other_parts_work_with_wavefronts(changes):
    model, x = lively(serial(**changes)), synthetic_images(2, 65, 130)
    output = model(x)
    packed = model.compress(x)
    decoded = model.decompress(**packed)["x_hat"]
    torch.testing.assert_close(decoded, output["x_hat"].clamp(0, 1), atol=1e-3, rtol=0)
    assert (bits(output["likelihoods"]) > 1000).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": "convolutional"}, r"parameters reads neighbouring .* to pointwise"),
        ({"skip": "guided"}, r"skip reads neighbouring .* to threshold"),
        ({"wrapper": "reweighting"}, "cannot have a wrapper"),
        ({"contexts.spatial.kernel": 7}, r"Set entropy_model\.order\.slope to 4"),
        ({"order": "checkerboard"}, r"Set entropy_model\.order to wavefront"),
        ({"contexts.local": "checkerboard"}, "Use the context 'masked'"),
    ],
)
def test_what_cannot_be_serial_is_refused_with_the_reason(changes, message):
    with pytest.raises(RecipeError, match=message):
        lic_zoo.build_model(serial(**changes))


@pytest.mark.parametrize("shift", [1, 0])
def test_the_check_finds_a_serial_context_that_reads_ahead(shift):
    @lic_zoo.register("context", "left")
    class Left(SerialContext):
        def __init__(self, layout):
            super().__init__()
            self.slices = layout.slices

        def width(self, index):
            return self.slices[index]

        def forward(self, view):
            return nn.functional.pad(view.anchors, (shift, -shift))

    if shift:
        testing.check("left", rules=["causality", "effect", "round_trip"])
    else:
        with pytest.raises(ComponentError, match="different features in training and in coding"):
            testing.check("left", rules=["causality"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mbt2018", "cheng2020-anchor", "cheng2020-attn"])
def test_a_serial_recipe_learns_and_takes_the_trellis_and_refinement(name):
    torch.manual_seed(0)
    model, x = lic_zoo.build_model(narrow(name)), synthetic_images(2, 64, 64)
    optimizer, losses = torch.optim.Adam(model.parameters(), 1e-3), []
    for _ in range(15):
        output = model(x)
        loss = (
            bits(output["likelihoods"]).mean() / 64**2 + 650 * (output["x_hat"] - x).square().mean()
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]
    changes = {"entropy_model.quantizer": "trellis", "refiners": [{"type": "sga", "steps": 2}]}
    testing.check(narrow(name), changes, rules=["round_trip", "causality"])
