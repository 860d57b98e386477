"""Latent refinement by stochastic Gumbel annealing."""

import functools
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from lic_zoo._recipe.fields import Positive
from lic_zoo.interfaces import LatentRefiner, Latents, Search


def _relaxed_round(offsets: Tensor, temperature: float, random: torch.Generator) -> Tensor:
    """Choose softly between the floor and the ceiling, by a two-way Gumbel-softmax."""
    floor = offsets.detach().floor()
    part = (offsets - floor).clamp(1e-5, 1 - 1e-5)
    odds = ((1 + part) * part / ((1 - part) * (2 - part))).log() / 2  # atanh(f) − atanh(1 − f)
    noise = torch.empty_like(floor).uniform_(generator=random).logit(1e-7)
    return floor + torch.sigmoid((odds / temperature + noise) / temperature)


class GumbelAnnealing(LatentRefiner):
    """Optimises y and z for one image through a rounding that slowly hardens (Yang et al., 2020).

    Args:
        steps: Steps of Adam.
        learning_rate: Its rate. `null` takes one that fits the number of steps.
        start_temperature: The temperature at first.
        hold: The share of the steps for which it stays there.
        end_temperature: What it then falls to, geometrically.
    """

    def __init__(
        self,
        *,
        steps: Annotated[int, Field(ge=0, le=1_000_000)] = 100,
        learning_rate: Positive | None = None,
        start_temperature: Positive = 0.5,
        hold: Annotated[float, Field(ge=0, lt=1)] = 0.0,
        end_temperature: Positive = 0.08,
    ) -> None:
        self._steps, self._hold = steps, hold
        self._learning_rate = learning_rate or min(0.1 / max(steps, 1) ** 0.5, 0.02)
        self._start, self._end = start_temperature, end_temperature

    def _temperature(self, step: int) -> float:
        cooled = max(step / self._steps - self._hold, 0) / (1 - self._hold)
        return self._start * (self._end / self._start) ** cooled

    def refine(self, search: Search, latents: Latents) -> Latents:
        free = [latent.detach().clone().requires_grad_() for latent in (latents.y, latents.z)]
        current = Latents(free[0], free[1], nearest=True)
        optimizer = torch.optim.Adam(free, self._learning_rate, eps=1e-12)
        random = torch.Generator(latents.y.device).manual_seed(0)
        for step in range(self._steps):
            rounding = functools.partial(
                _relaxed_round, temperature=self._temperature(step), random=random
            )
            optimizer.zero_grad()
            search.loss(current, rounding).backward(inputs=free)
            optimizer.step()
            search.report(step + 1, self._steps)
        return current
