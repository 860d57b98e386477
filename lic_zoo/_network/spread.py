"""The usual size of each channel of y, which small networks predict relative to."""

import torch
from torch import Tensor, nn

from lic_zoo.layers import ranked_spread

_MEASURED_BATCHES = 16
_LEAST_SPREAD = 0.02  # In steps. A channel that is smaller holds only zeros anyway.


class RankedSpread(nn.Module):
    """A fixed power law in the rank of a channel, for latents that are ordered by strength."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._channels = channels

    def observe(self, y: Tensor, rate: Tensor) -> None:
        """Learn from a batch of latents, which a formula has no need to."""

    def forward(self, rate: Tensor) -> Tensor:
        return ranked_spread(self._channels, rate)


class MeasuredSpread(RankedSpread):
    """The mean of |y| over the first batches of training, times a learned factor.

    The mean is a buffer, which DistributedDataParallel keeps the same in every process.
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
        found = (y.abs().mean((2, 3)) * (-rate[:, None] / 2).exp()).mean(0)
        # No branch on the count, which would make a GPU wait.
        counts = (self.batches < _MEASURED_BATCHES) & found.isfinite().all()
        self.batches += counts
        self.mean += torch.where(counts, (found - self.mean) / self.batches.clamp_min(1), 0)

    def forward(self, rate: Tensor) -> Tensor:
        logarithm = self.mean.clamp_min(_LEAST_SPREAD).log() + self.log_factor + rate[:, None] / 2
        return logarithm.exp()[:, :, None, None]
