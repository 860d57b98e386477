"""The parameters and multiply-accumulates of a model that is evaluated."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lic_zoo._inspection.cost import costs
from lic_zoo._model.model import Model

SIZE = 512, 768
"""MACs are counted at the size of a Kodak image, as papers count them."""

_macs_by_recipe: dict[object, float] = {}


class ModelCost(NamedTuple):
    parameters: int | None = None
    macs_per_pixel: float | None = None


def _parameters(model: nn.Module) -> int | None:
    return sum(parameter.numel() for parameter in model.parameters()) or None


def own_cost(model: Model) -> ModelCost:
    # Counting takes about a second, and the checkpoints of one curve differ only in λ.
    key = repr(model.recipe | {"lmbda": None}), frozenset(map(type, model.modules()))
    if key not in _macs_by_recipe:
        try:
            _macs_by_recipe[key] = costs(model.resolved, SIZE)["total"].macs
        except Exception:  # A plugin may not bear counting, and its measured results still stand.
            return ModelCost(_parameters(model))
    return ModelCost(_parameters(model), _macs_by_recipe[key] / (SIZE[0] * SIZE[1]))


def foreign_cost(model: nn.Module, device: torch.device) -> ModelCost:
    """Count one forward pass. A model without a `forward` that works has only its parameters."""
    counter = FlopCounterMode(display=False)
    try:
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), counter:
            model(torch.zeros(1, 3, *SIZE, device=device))
    except Exception:  # Its compress and decompress have been measured, and those results stand.
        return ModelCost(_parameters(model))
    return ModelCost(
        _parameters(model), counter.get_total_flops() / 2 / (SIZE[0] * SIZE[1]) or None
    )
