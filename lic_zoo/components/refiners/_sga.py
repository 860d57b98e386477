"""Latent refinement by stochastic Gumbel annealing."""

import functools
import math
from typing import Annotated, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from lic_zoo.interfaces import LatentRefiner, Latents, Search
from lic_zoo.options import Positive


def _relaxed_round(
    offsets: Tensor, temperature: float, softness: float, random: torch.Generator
) -> Tensor:
    """Choose softly between the floor and the ceiling, by a two-way Gumbel-softmax."""
    floor = offsets.detach().floor()
    part = (offsets - floor).clamp(1e-5, 1 - 1e-5)
    odds = ((1 + part) * part / ((1 - part) * (2 - part))).log() / 2  # atanh(f) − atanh(1 − f)
    noise = torch.empty_like(floor, device="cpu").uniform_(generator=random).logit(1e-7)
    noise = noise.to(floor.device, non_blocking=floor.is_cuda)
    return floor + torch.sigmoid((odds / temperature + noise) / (softness * temperature))


class _Schedule(NamedTuple):
    learning_rate: float
    slowdown: float
    side_factor: float
    start_temperature: float
    hold: float
    end_temperature: float
    softness: float
    indecision: float


_PAPER = _Schedule(1e-3, 0, 1, 0.5, 0.231, 0.05, 1, 0)
_SHORT_STEPS, _PAPERS_STEPS = 1000, 3000


def _schedule(name: str, steps: int) -> _Schedule:
    """Return the values for a number of steps. A longer run does best with smaller steps."""
    short = _Schedule(min(0.6 / max(steps, 1) ** 0.5, 0.08), 0.9, 0.25, 0.2, 0, 0.1, 6, 11)
    if name == "short" or steps <= _SHORT_STEPS:
        return short
    if steps >= _PAPERS_STEPS:
        return _PAPER
    share = math.log(steps / _SHORT_STEPS) / math.log(_PAPERS_STEPS / _SHORT_STEPS)
    return _Schedule(*(a + share * (b - a) for a, b in zip(short, _PAPER, strict=True)))


class GumbelAnnealing(LatentRefiner):
    """Optimises y and z for one image through a rounding that slowly hardens.

        P(up) ∝ exp(−atanh(1 − f) / τ),  P(down) ∝ exp(−atanh(f) / τ),  f = the fractional part

    From "Improving Inference for Neural Image Compression", by Yibo Yang, Robert Bamler and Stephan
    Mandt: <https://arxiv.org/abs/2006.04240>.

    An option that is `null` takes its value from `schedule`. In the order of the options below,
    the two schedules have these values:

        short:  min(0.6 / √steps, 0.08),  0.9,  0.25,  0.2,  0,      0.1,   6,  11
        paper:  0.001,                    0,    1,     0.5,  0.231,  0.05,  1,  0

    Shapes:
        y and z of one tile, to the same.

    Args:
        steps: Steps of Adam.
        schedule: `short` suits runs of up to about 1000 steps. `paper` has the paper's values from
            3000 steps on, and below that it fades into `short`, which it equals at 1000 steps.
        learning_rate: Adam's learning rate at the start.
        slowdown: The share of that rate which is gone by the end, linearly.
        side_factor: The rate for z, relative to that for y.
        start_temperature: The temperature of the choice between floor and ceiling, at first.
        hold: The share of the steps for which it stays there.
        end_temperature: What it then falls to, geometrically.
        softness: The temperature of the Gumbel-softmax, relative to that of the choice. Above 1,
            the gradients are less noisy, which short runs need.
        indecision: The charge for symbols that are not whole, which a soft choice would otherwise
            favour. It grows linearly from 25% of this value to 100%. See `Search.loss`.
    """

    def __init__(
        self,
        *,
        steps: Annotated[int, Field(ge=0, le=1_000_000)] = 100,
        schedule: Literal["short", "paper"] = "short",
        learning_rate: Positive | None = None,
        slowdown: Annotated[float, Field(ge=0, le=1)] | None = None,
        side_factor: Annotated[float, Field(ge=0, le=100)] | None = None,
        start_temperature: Positive | None = None,
        hold: Annotated[float, Field(ge=0, lt=1)] | None = None,
        end_temperature: Positive | None = None,
        softness: Positive | None = None,
        indecision: Annotated[float, Field(ge=0, le=1000)] | None = None,
    ) -> None:
        given = {n: v for n, v in locals().items() if n in _Schedule._fields and v is not None}
        self._steps = steps
        self.values = _schedule(schedule, steps)._replace(**given)

    def _temperature(self, step: int) -> float:
        start, end, hold = (
            self.values.start_temperature,
            self.values.end_temperature,
            self.values.hold,
        )
        return start * (end / start) ** (max(step / self._steps - hold, 0) / (1 - hold))

    def refine(self, search: Search, latents: Latents) -> Latents:
        y, z = (latent.detach().clone().requires_grad_() for latent in (latents.y, latents.z))
        current = Latents(y, z, nearest=True)
        optimizer = torch.optim.Adam([{"params": [y]}, {"params": [z]}], eps=1e-12)
        random = torch.Generator("cpu").manual_seed(0)
        for step in range(self._steps):
            done = step / self._steps
            rate = self.values.learning_rate * (1 - self.values.slowdown * done)
            for group, factor in zip(
                optimizer.param_groups, (1, self.values.side_factor), strict=True
            ):
                group["lr"] = rate * factor
            rounding = functools.partial(
                _relaxed_round,
                temperature=self._temperature(step),
                softness=self.values.softness,
                random=random,
            )
            optimizer.zero_grad()
            search.loss(current, rounding, self.values.indecision * (1 + 3 * done) / 4).backward(
                inputs=[y, z]
            )
            optimizer.step()
            search.report(step + 1, self._steps)
        return current
