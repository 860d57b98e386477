"""Further terms of the training loss."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo.interfaces._component import Component


class Batch(NamedTuple):
    """The forward pass of one training step. Do not modify its tensors.

    Attributes:
        x: The training crops, (B, 3, height, width), with values from 0 to 1.
        x_hat: Their reconstructions, which are not clamped.
        y: The latent before quantization, (B, C, H, W).
        y_hat: The decoded latent, which the synthesis transform receives.
        means: The predicted mean of each element of y.
        scales: The predicted scale of each element of y, or None if the model has no `Parameters`.
        hyper: The hyperprior's features, (B, `layout.hyper_channels`, H, W).
        likelihoods: The probability of each element of `y` and, if present, `z`.
        rate: The rate setting of each image, (B,).
        lmbda: The λ of each image, (B,).
    """

    x: Tensor
    x_hat: Tensor
    y: Tensor
    y_hat: Tensor
    means: Tensor
    scales: Tensor | None
    hyper: Tensor
    likelihoods: dict[str, Tensor]
    rate: Tensor
    lmbda: Tensor


class Loss(Component):
    """A term L that training adds to the rate-distortion loss.

        loss = bpp + λ · distortion + weight · L

    A recipe lists its losses under `losses`, each with a label and a `weight`, which is 1 by
    default. A stage of the schedule can change the weight, and the log shows L as `loss/LABEL`. The
    constructor receives the `Layout`, and then the component's options.

    A loss may have weights, which are trained together with the model. They are saved for resuming
    the run, but are no part of the model, so the trained model loads without the loss.

    Attributes:
        opponent: A network with an objective and an optimiser of its own, such as a discriminator
            or a second entropy model. `forward` may call it, but does not train it: only
            `opponent_loss` does. Default: none.
        is_distortion: True if the loss should grow with λ, as the distortion does. In a
            variable-rate model, its weight is then multiplied by λ / the central λ. This holds for
            every metric that is used as a loss. Default: `False`.
    """

    is_distortion: bool = False
    opponent: nn.Module | None

    def __init__(self) -> None:
        super().__init__()
        self.opponent = None

    def prepare(self, download: bool) -> None:
        """Load any pretrained weights. The trainer calls this once, before `forward`."""

    @abstractmethod
    def forward(self, batch: Batch) -> Tensor:
        """Return the loss of each image, (B,). Lower is better."""

    def opponent_loss(self, batch: Batch) -> Tensor:
        """Return what the opponent minimises, (B,). The batch has no gradient for the model.

        The log shows its mean as `opponent/LABEL`. A loss with an `opponent` must define it.
        """
        raise NotImplementedError(f"{type(self).__name__} has an opponent, but no opponent_loss.")

    def opponent_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        """Return the optimiser of the opponent's parameters, by default Adam.

        The trainer sets its learning rate to the schedule's `opponent_learning_rate`.
        """
        return torch.optim.Adam(parameters, betas=(0.5, 0.99))
