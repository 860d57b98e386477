"""Counting a model's parameters and multiply-accumulate operations (MACs)."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lic_zoo._network.estimate import Estimate
from lic_zoo._network.network import Network, construct
from lic_zoo._recipe.schema import Recipe

SIZE = (256, 256)
KODAK_SIZE = (512, 768)
"""The size at which evaluations count the MACs per pixel, as most papers do."""


class Cost(NamedTuple):
    """A part's parameter count, and the MACs of its convolutions and matrix products per image."""

    parameters: int
    macs: float


def _count_macs(run: Callable[[], Any]) -> tuple[Any, float]:
    # The counter only sees standard operators. Enabling gradients turns off our inference kernels,
    # and the math backend turns off fused attention.
    counter = FlopCounterMode(display=False)
    with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), counter:
        result = run()
    return result, counter.get_total_flops() / 2


def _parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _costs(model: Network, size: tuple[int, int]) -> dict[str, Cost]:
    model.eval().requires_grad_(False)  # The counter fails on a parameter that is a layer's input.
    rate = model.rate_settings(None)
    x = model.geometry.pad(rate.new_zeros(1, model.transform.picture_channels, *size))
    y, analysis = _count_macs(lambda: model.analyze(x, rate))
    y_hat, entropy = _count_macs(
        lambda: model.quantize(model.to_latents(y, rate), rate, Estimate)[0]
    )
    _, synthesis = _count_macs(lambda: model.synthesize(y_hat, rate))
    total = _parameters(model)
    return {
        "analysis": Cost(_parameters(model.transform.analysis), analysis),
        "entropy model": Cost(
            total - _parameters(model.transform.analysis) - _parameters(model.transform.synthesis),
            entropy,
        ),
        "synthesis": Cost(_parameters(model.transform.synthesis), synthesis),
        "total": Cost(total, analysis + entropy + synthesis),
    }


def costs(recipe: Recipe, size: tuple[int, int] = SIZE) -> dict[str, Cost]:
    """Return the cost of each part and the total, for an image of size (height, width)."""
    with torch.random.fork_rng([]):
        # The meta device counts any size without computing. If a plugin needs real values, fall
        # back to the CPU.
        with contextlib.suppress(Exception):
            with torch.device("meta"):
                model = construct(Network, recipe, trusted=True)
            return _costs(model, size)
        return _costs(construct(Network, recipe), size)


def recipe_macs(recipe: Recipe) -> float | None:
    """Return the MACs per pixel of a recipe, or None if a plugin keeps them from being counted."""
    with contextlib.suppress(Exception):
        return costs(recipe, KODAK_SIZE)["total"].macs / math.prod(KODAK_SIZE)
    return None


def module_macs(module: nn.Module, device: torch.device) -> float | None:
    """Return the MACs per pixel of another library's model, or None if its `forward` fails."""
    with contextlib.suppress(Exception):
        x = torch.zeros(1, 3, *KODAK_SIZE, device=device)
        return (
            _count_macs(lambda: module.requires_grad_(False)(x))[1] / math.prod(KODAK_SIZE) or None
        )
    return None
