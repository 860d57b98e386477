"""A latent refiner that needs few steps and no random numbers."""

import torch
from torch import Tensor

from lic_zoo.interfaces import LatentRefiner, Latents, Search

__all__ = ["SoftDescent"]


class SoftDescent(LatentRefiner):
    """Gradient descent on y through a smooth staircase that steepens into rounding.

    Args:
        steps: Steps of Adam.
        learning_rate: Its rate at first. It falls to a fifth of that.
        start: The staircase's steepness at the first step.
        end: Its steepness at the last.
    """

    def __init__(
        self, *, steps: int = 20, learning_rate: float = 0.04, start: float = 2, end: float = 8
    ) -> None:
        self.steepness = torch.linspace(start, end, steps).tolist()
        self.learning_rate = learning_rate

    def refine(self, search: Search, latents: Latents) -> Latents:
        current = Latents(latents.y.requires_grad_(), latents.z, nearest=True)
        optimizer = torch.optim.Adam([current.y], self.learning_rate, eps=1e-12)
        for done, steepness in enumerate(self.steepness, 1):

            def staircase(offsets: Tensor, steepness: float = steepness) -> Tensor:
                if offsets.shape[2:] != current.y.shape[2:]:  # z stays as it is.
                    return offsets.round()
                floor = offsets.detach().floor()
                rise = torch.tanh(steepness * (offsets - floor - 0.5))
                return floor + 0.5 + rise / (2 * torch.tensor(steepness / 2).tanh())

            share = (done - 1) / len(self.steepness)
            optimizer.param_groups[0]["lr"] = self.learning_rate * (1 - 0.8 * share)
            optimizer.zero_grad()
            search.loss(current, staircase, indecision=3 + 5 * share).backward(inputs=[current.y])
            optimizer.step()
            search.report(done, len(self.steepness))
        return current
