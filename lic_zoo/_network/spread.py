"""Estimates of each channel's *spread*: the typical magnitude of its values in y.

The channels of y can differ a hundredfold in magnitude. Small networks learn much faster if their
inputs and outputs are normalized by the spread. Both modules map the rate settings, (B,), to
spreads of shape (B, C, 1, 1).
"""

import torch
from torch import Tensor, nn

from lic_zoo.layers import ranked_spread

_MEASURED_BATCHES = 16
_MIN_SPREAD = 0.02  # In quantization steps. A smaller channel is quantized to all zeros anyway.


class RankedSpread(nn.Module):
    """A power law in the channel index, for a latent whose channels are sorted by magnitude."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._channels = channels

    def observe(self, y: Tensor, rate: Tensor) -> None:
        """Update the estimate from a batch of latents. A fixed formula has nothing to update."""

    def forward(self, rate: Tensor) -> Tensor:
        return ranked_spread(self._channels, rate)


class MeasuredSpread(RankedSpread):
    """The mean of |y| for each channel over the first 16 training batches, times a learned factor.

    The mean is normalized to the rate setting 0. It is stored in a buffer, so
    DistributedDataParallel keeps it equal in all processes.
    """

    mean: Tensor
    batches: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.log_factor = nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.ones(channels))
        self.register_buffer("batches", torch.zeros(()))

    @torch.no_grad()
    def observe(self, y: Tensor, rate: Tensor) -> None:
        if not self.training:
            return
        magnitude = (y.abs().mean((2, 3)) * (-rate[:, None] / 2).exp()).mean(0)
        # Branching on the batch count in Python would force a GPU synchronization.
        usable = (self.batches < _MEASURED_BATCHES) & magnitude.isfinite().all()
        self.batches += usable
        self.mean += torch.where(usable, (magnitude - self.mean) / self.batches.clamp_min(1), 0)

    def forward(self, rate: Tensor) -> Tensor:
        logarithm = self.mean.clamp_min(_MIN_SPREAD).log() + self.log_factor + rate[:, None] / 2
        return logarithm.exp()[:, :, None, None]
