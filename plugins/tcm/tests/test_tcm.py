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


def test_it_learns_and_takes_the_trellis_and_refinement(check_training_and_coding):
    check_training_and_coding("tcm-64", NARROW)


def test_a_grafted_context_leaves_the_output_unchanged():
    source = lic_zoo.build_model("tcm-64", NARROW).eval()
    graft = {"entropy_model.contexts.new": {"type": "recurrent", "channels": 4}}
    model = lic_zoo.build_model("tcm-64", NARROW | graft, warm_start=source).eval()
    x = 30 * torch.rand(1, 3, 64, 64)  # Random weights need a large input for non-zero symbols.
    torch.testing.assert_close(model(x), source(x), atol=1e-4, rtol=1e-4)
