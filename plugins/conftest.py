"""A fixture that the tests of the model plugins share."""

from collections.abc import Callable
from typing import Any

import pytest
import torch

import lic_zoo
from lic_zoo import testing


def _check_training_and_coding(recipe: str, overrides: dict[str, Any]) -> None:
    torch.manual_seed(0)
    model = lic_zoo.build_model(recipe, overrides, lmbda=0.01)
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
    encoder = {"entropy_model.quantizer": "trellis", "refiners": [{"type": "sga", "steps": 2}]}
    testing.check(recipe, overrides | encoder, rules=["round_trip"])


@pytest.fixture
def check_training_and_coding() -> Callable[[str, dict[str, Any]], None]:
    """Check that a recipe's loss falls, and that it codes with the trellis and with refinement."""
    return _check_training_and_coding
