"""The typical magnitude of each channel, in a latent whose channels are sorted by magnitude."""

import torch
from torch import Tensor

# Power laws in the channel number, fitted to block transforms of photographs at rate setting 0. The
# first three channels are the DC coefficients. Checkpoints depend on these exact values.
_DC_CHANNELS = 3
_DC_SIZE, _DC_EXPONENT = 25, -1.65
_DETAIL_SIZE, _DETAIL_EXPONENT = 6, -0.7


def ranked_spread(channels: int, rate: Tensor) -> Tensor:
    """Return the typical magnitude of each channel of a sorted latent, (B, channels, 1, 1).

    The result is in quantization steps. It falls as a power of the channel number, and grows as
    exp(rate / 2), where `rate` is the rate setting, (B,). A network that predicts its outputs
    relative to these magnitudes starts training with roughly the right distribution.
    """
    rank = torch.arange(1, channels + 1, device=rate.device, dtype=rate.dtype)
    means = _DC_SIZE * rank**_DC_EXPONENT
    detail = _DETAIL_SIZE * rank**_DETAIL_EXPONENT
    spread = torch.where(rank <= _DC_CHANNELS, means, detail)
    return (spread * (rate[:, None] / 2).exp())[:, :, None, None]
