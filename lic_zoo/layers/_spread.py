"""How large the channels of a latent are, if they are ordered by strength."""

import torch
from torch import Tensor

# Power laws in a channel's rank, fitted to block transforms of photographs at rate setting 0. The
# first three channels are the blocks' means. Stored weights rely on these values.
_MEANS = 3
_MEAN_SIZE, _MEAN_FALL = 25, -1.65
_DETAIL_SIZE, _DETAIL_FALL = 6, -0.7


def ranked_spread(channels: int, rate: Tensor) -> Tensor:
    """Return the usual size of a ranked latent's first channels in steps, (B, channels, 1, 1).

    Networks that work relative to it start with about the right distribution.
    """
    rank = torch.arange(1, channels + 1, device=rate.device, dtype=rate.dtype)
    means = _MEAN_SIZE * rank**_MEAN_FALL
    detail = _DETAIL_SIZE * rank**_DETAIL_FALL
    spread = torch.where(rank <= _MEANS, means, detail)
    return (spread * (rate[:, None] / 2).exp())[:, :, None, None]
