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
    offsets: Tensor, temperature: float, softness: float, random: torch.Generator, gain: float
) -> Tensor:
    """Sample a soft choice between the floor and the ceiling from a two-way Gumbel-softmax.

    `gain` multiplies the noise, and may be negative.
    """
    floor = offsets.detach().floor()
    part = (offsets - floor).clamp(1e-5, 1 - 1e-5)
    odds = ((1 + part) * part / ((1 - part) * (2 - part))).log() / 2  # atanh(f) − atanh(1 − f)
    noise = torch.empty_like(floor, device="cpu").uniform_(generator=random).logit(1e-7)
    noise = noise.to(floor.device, non_blocking=floor.is_cuda)
    return floor + torch.sigmoid((odds / temperature + gain * noise) / (softness * temperature))


class _Schedule(NamedTuple):
    learning_rate: float
    slowdown: float
    side_factor: float
    start_temperature: float
    hold: float
    end_temperature: float
    softness: float
    indecision: float
    momentum: float
    square_momentum: float
    noise: float


_SHORT = _Schedule(0.06, 0.9, 0.25, 0.2, 0.0, 0.1, 6.0, 11.0, 0.6, 0.9, 1.0)
_PAPER = _Schedule(1e-3, 0, 1, 0.5, 0.231, 0.05, 1, 0, 0.9, 0.999, 1)
_SHORT_STEPS, _PAPER_STEPS = 1000, 3000
_FULL_NOISE_STEPS = 250  # A shorter run cannot average the noise out, so it gets less of it.


def _schedule(name: str, steps: int) -> _Schedule:
    """Return a named schedule's values for a number of steps. Longer runs need smaller updates."""
    short = _SHORT._replace(
        learning_rate=_SHORT.learning_rate * 10 / max(steps, 30) ** 0.5,
        noise=min(steps / _FULL_NOISE_STEPS, 1) ** 0.5,
    )
    if name == "short" or steps <= _SHORT_STEPS:
        return short
    if steps >= _PAPER_STEPS:
        return _PAPER
    share = math.log(steps / _SHORT_STEPS) / math.log(_PAPER_STEPS / _SHORT_STEPS)
    return _Schedule(*(a + share * (b - a) for a, b in zip(short, _PAPER, strict=True)))


class GumbelAnnealing(LatentRefiner):
    """Stochastic Gumbel annealing (SGA): optimises y and z for one image by gradient descent.

        P(up) ∝ exp(−atanh(1 − f) / τ),  P(down) ∝ exp(−atanh(f) / τ)

    In each step, every element's offset from its mean is randomly rounded up or down with these
    probabilities. f is the fractional part of the offset. The temperature τ decreases during the
    run, so the rounding becomes deterministic. A Gumbel-softmax makes the choice differentiable.

    From "Improving Inference for Neural Image Compression", by Yibo Yang, Robert Bamler and Stephan
    Mandt: <https://arxiv.org/abs/2006.04240>.

    An option that you leave out follows `schedule`. The defaults below are those for 100 steps.

    Shapes:
        The refined y and z have the same shapes as the original y and z.

    Args:
        steps: The number of Adam steps.
        schedule: `short` suits runs of up to about 1,000 steps, and multiplies the learning rate by
            10 / √max(steps, 30). Below 250 steps, it also multiplies the Gumbel noise by
            √(steps / 250). `paper` does the same up to 1,000 steps, and then moves to the paper's
            values, which it reaches at 3,000 steps. In the order below, they are 0.001, 0, 1, 0.5,
            0.231, 0.05, 1 and 0.
        learning_rate: The initial learning rate. Default: `0.06`.
        slowdown: The fraction by which the learning rate decreases, linearly, over the run.
            Default: `0.9`.
        side_factor: The learning rate for z divided by the learning rate for y. Default: `0.25`.
        start_temperature: The initial value of τ. Default: `0.2`.
        hold: The fraction of the steps for which τ stays at its initial value. Default: `0`.
        end_temperature: The final value of τ, which it approaches geometrically. Default: `0.1`.
        softness: The temperature of the Gumbel-softmax divided by τ. Values above 1 make the
            gradients less noisy, which short runs need. Default: `6`.
        indecision: The penalty on symbols that are not whole numbers, which the soft choice would
            otherwise favour. The penalty grows linearly from 25% of this value to 100%. See
            `Search.loss`. Default: `11`.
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
        start, end = self.values.start_temperature, self.values.end_temperature
        hold = self.values.hold
        return start * (end / start) ** (max(step / self._steps - hold, 0) / (1 - hold))

    def refine(self, search: Search, latents: Latents) -> Latents:
        y, z = (latent.detach().clone().requires_grad_() for latent in (latents.y, latents.z))
        current, values = Latents(y, z, nearest=True), self.values
        betas = values.momentum, values.square_momentum
        optimizer = torch.optim.Adam([{"params": [y]}, {"params": [z]}], betas=betas, eps=1e-12)
        for step in range(self._steps):
            done = step / self._steps
            for group, factor in zip(optimizer.param_groups, (1, values.side_factor), strict=True):
                group["lr"] = values.learning_rate * (1 - values.slowdown * done) * factor
            # Each pair of steps has the same noise with opposite signs, so most of it cancels.
            rounding = functools.partial(
                _relaxed_round,
                temperature=self._temperature(step),
                softness=values.softness,
                random=torch.Generator("cpu").manual_seed(step // 2),
                gain=(-1) ** step * values.noise,
            )
            optimizer.zero_grad()
            loss = search.loss(current, rounding, values.indecision * (1 + 3 * done) / 4)
            loss.backward(inputs=[y, z])
            optimizer.step()
            search.report(step + 1, self._steps)
        return current
