"""Counting the parameters and multiply-accumulates (MACs) of the models in an evaluation."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lic_zoo._inspection.cost import costs
from lic_zoo._model.model import Model

SIZE = 512, 768
"""MACs are counted at the size of a Kodak image, as in most papers."""

_macs_by_recipe: dict[object, float] = {}


class ModelCost(NamedTuple):
    parameters: int | None = None
    macs_per_pixel: float | None = None


def _parameters(model: nn.Module) -> int | None:
    return sum(parameter.numel() for parameter in model.parameters()) or None


def lic_zoo_model_cost(model: Model) -> ModelCost:
    # Counting takes about a second, and the checkpoints of one curve differ only in λ.
    key = repr(model.recipe | {"lmbda": None}), frozenset(map(type, model.modules()))
    if key not in _macs_by_recipe:
        try:
            _macs_by_recipe[key] = costs(model.resolved, SIZE)["total"].macs
        except Exception:  # Counting may fail for a plugin. Keep the measured results.
            return ModelCost(_parameters(model))
    return ModelCost(_parameters(model), _macs_by_recipe[key] / (SIZE[0] * SIZE[1]))


def module_cost(model: nn.Module, device: torch.device) -> ModelCost:
    """Count the MACs of one forward pass. If `forward` fails, return only the parameter count."""
    counter = FlopCounterMode(display=False)
    try:
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), counter:
            model(torch.zeros(1, 3, *SIZE, device=device))
    except Exception:  # Keep the results that were measured through compress and decompress.
        return ModelCost(_parameters(model))
    return ModelCost(
        _parameters(model), counter.get_total_flops() / 2 / (SIZE[0] * SIZE[1]) or None
    )
