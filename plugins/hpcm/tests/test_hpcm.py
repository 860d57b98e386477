import pytest
import torch
from lic_zoo_hpcm.grids import HierarchicalOrder
from lic_zoo_hpcm.probability import FixedShape

import lic_zoo
from lic_zoo import testing

ENTROPY_MODEL = {
    "entropy_model.hyperprior.channels": 8,
    "entropy_model.contexts.progressive": {
        "coarse_depths": [1, 0],
        "fine_depths": [0, 1],
        "heads": 2,
    },
}
NARROW = {"transform": {"channels": [4, 4, 8], "latent_channels": 20}} | ENTROPY_MODEL


def test_contract():
    assert testing.check("hpcm-base", NARROW) is None


def test_the_passes_of_one_group():
    numbers = HierarchicalOrder().masks(16, 16).int().argmax(0)
    assert numbers[6, :4, :8].tolist() == [
        [8, 2, 7, 3, 8, 2, 7, 3],
        [6, 10, 5, 9, 6, 10, 5, 9],
        [7, 4, 8, 1, 7, 4, 8, 0],
        [5, 9, 6, 10, 5, 9, 6, 10],
    ]


def test_the_likelihood_has_the_right_gradient_also_at_the_edge_of_a_bin():
    offsets = torch.tensor([-2.2, -0.5, 0.2, 0.5, 1.3], dtype=torch.float64, requires_grad=True)
    scale = torch.full_like(offsets, 0.8, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *a: FixedShape().likelihood(*a, []), (offsets, scale))


def test_the_entropy_model_works_on_another_transform_and_with_another_context():
    recipe = {"extends": "mlicv2", "entropy_model": "hpcm-base"}
    changes = {
        "transform": {"channels": 8, "latent_channels": 24, "depth": 1},
        "entropy_model.contexts.local": "checkerboard",
    }
    assert testing.check(recipe, ENTROPY_MODEL | changes, rules=["gradients", "round_trip"]) is None


@pytest.mark.parametrize(
    "change", [{"entropy_model.slices": 2}, {"entropy_model.order": "quadtree"}]
)
def test_the_context_says_what_it_needs(change):
    with pytest.raises(lic_zoo.LicError, match="needs the order 'hierarchical', one slice"):
        lic_zoo.build_model("hpcm-base", NARROW | change)


def test_it_learns_and_takes_the_trellis_and_refinement(check_training_and_coding):
    check_training_and_coding("hpcm-base", NARROW)


def test_a_grafted_context_leaves_the_output_unchanged():
    source = lic_zoo.build_model("hpcm-base", NARROW).eval()
    graft = {"entropy_model.contexts.new": {"type": "recurrent", "channels": 4}}
    model = lic_zoo.build_model("hpcm-base", NARROW | graft, warm_start=source).eval()
    x = 30 * torch.rand(1, 3, 64, 64)  # Random weights need a large input for non-zero symbols.
    torch.testing.assert_close(model(x), source(x), atol=1e-4, rtol=1e-4)
