"""A latent refiner that needs few steps and no random numbers."""

import torch
from torch import Tensor

from lic_zoo.interfaces import LatentRefiner, Latents, Search

__all__ = ["SoftDescent"]


class SoftDescent(LatentRefiner):
    """Gradient descent on y, through a soft rounding that becomes sharper at every step.

        s(t) = ⌊t⌋ + ½ + tanh(α (t − ⌊t⌋ − ½)) / (2 tanh(α / 2))

    t is an element's offset from its predicted mean, and s(t) replaces its symbol. The steepness α
    grows linearly from `start` to `end`.

    Args:
        steps: The number of Adam steps.
        learning_rate: The initial learning rate. It decreases linearly to a fifth of this value.
        start: The steepness α at the first step.
        end: The steepness α at the last step.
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

            def soft_round(offsets: Tensor, steepness: float = steepness) -> Tensor:
                if offsets.shape[2:] != current.y.shape[2:]:  # This is z, which is not refined.
                    return offsets.round()
                floor = offsets.detach().floor()
                rise = torch.tanh(steepness * (offsets - floor - 0.5))
                return floor + 0.5 + rise / (2 * torch.tensor(steepness / 2).tanh())

            share = (done - 1) / len(self.steepness)
            optimizer.param_groups[0]["lr"] = self.learning_rate * (1 - 0.8 * share)
            optimizer.zero_grad()
            search.loss(current, soft_round, indecision=3 + 5 * share).backward(inputs=[current.y])
            optimizer.step()
            search.report(done, len(self.steepness))
        return current
