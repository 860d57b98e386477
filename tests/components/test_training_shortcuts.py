"""Some layers take a cheaper route in training, which must give the same values and gradients."""

import pytest
import torch
from helpers import as_batch, enliven, narrow, photograph

import lic_zoo
from lic_zoo._network.estimate import Estimate, bits
from lic_zoo.layers import lower_bound


@pytest.mark.parametrize(
    "context",
    [
        {"type": "checkerboard"},
        {"type": "checkerboard", "kernel": 3},
        {"type": "window_attention", "position": "rope"},
    ],
    ids=str,
)
def test_a_context_computes_the_same_in_both_modes(context):
    torch.manual_seed(0)
    recipe = narrow("lite-hyperprior")
    model = enliven(lic_zoo.build_model(recipe, {"entropy_model.contexts.local": context})).eval()
    contexts, x = model.entropy_model.contexts, as_batch(photograph(96, 160))
    found = []
    for training in (False, True):
        contexts.train(training)
        estimate = model.infer(x, model.rate_settings(90), Estimate).estimate
        gradients = torch.autograd.grad(bits(estimate.likelihoods()), list(contexts.parameters()))
        found.append([estimate.scales(), torch.cat([g.flatten() for g in gradients])])
    for expected, actual in zip(*found, strict=True):
        assert (actual - expected).abs().max() < 1e-3 * expected.abs().max()


def test_a_lower_bound_passes_the_gradients_that_lead_back_inside():
    x = torch.tensor([0.5, 0.5, 1, 1, 2, 2], requires_grad=True)
    lower_bound(x, 1.0).backward(torch.tensor([3.0, -3, 3, -3, 3, -3]))
    assert x.grad.tolist() == [0, -3, 3, -3, 3, -3]
