import pytest
import torch

import lic_zoo
from lic_zoo import testing

TRANSFORM = {"transform": {"channels": 8, "latent_channels": 20, "head_widths": [4, 4, 4]}}
ENTROPY_MODEL = {
    "entropy_model.slices": 2,
    "entropy_model.hyperprior": {"channels": 8, "hidden": 8, "head_width": 4},
    "entropy_model.contexts.attention": {"channels": 8, "head_width": 4},
    "entropy_model.parameters.hidden": [8],
    "entropy_model.residual.hidden": [8],
}
NARROW = TRANSFORM | ENTROPY_MODEL
QUICK = ["shapes", "gradients", "round_trip"]


def test_contract():
    assert testing.check("tcm-64", NARROW) is None


def test_the_transform_takes_dcaes_dictionary():
    narrow = {
        "entropy_model.hyperprior": {"channels": 8, "head_width": 4},
        "entropy_model.contexts.dictionary": {"channels": 32, "depth": 1},
    }
    assert testing.check("tcm-dictionary", TRANSFORM | narrow, rules=QUICK) is None


def test_slice_attention_works_beside_another_hyperprior_and_another_context():
    others = {
        "transform": {"type": "gdn", "channels": 8, "latent_channels": 20},
        "entropy_model.hyperprior": {"type": "strided", "channels": 8, "means": True},
        "entropy_model.checkerboard": True,
        "entropy_model.contexts.local": "checkerboard",
    }
    assert testing.check("tcm-64", ENTROPY_MODEL | others, rules=[*QUICK, "effect"]) is None


def test_the_head_without_its_context_is_refused():
    with pytest.raises(lic_zoo.LicError, match="need 'slice_attention'"):
        lic_zoo.build_model("tcm-64", TRANSFORM | {"entropy_model.contexts": None})


def test_it_learns_and_takes_the_trellis_and_refinement():
    torch.manual_seed(0)
    model = lic_zoo.build_model("tcm-64", NARROW, lmbda=0.01)
    x = torch.nn.functional.interpolate(torch.rand(1, 3, 8, 8), size=128, mode="bilinear")
    optimizer, losses = torch.optim.Adam(model.parameters(), 1e-3), []
    for _ in range(12):
        output = model(x)
        bpp = sum(-p.log2().sum() for p in output["likelihoods"].values()) / 128**2
        loss = bpp + 0.01 * 255**2 * (output["x_hat"] - x).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]
    changes = {"entropy_model.quantizer": "trellis", "refiners": [{"type": "sga", "steps": 2}]}
    testing.check("tcm-64", NARROW | changes, rules=["round_trip"])
