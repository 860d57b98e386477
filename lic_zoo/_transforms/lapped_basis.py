"""The starting weights of the lapped transform: a DCT with a filter across the block borders.

This is the time-domain lapped transform of Tran, Liang and Tu (2003), with 16 bands of 32 taps,
after an orthonormal change to one luma and two chroma channels.
"""

import math

import torch
from torch import Tensor

BLOCK = 16
_SMOOTHING = 1.3  # Above 1, the synthesis functions fade out more smoothly than orthogonal ones.


def _cosines(size: int, frequency_offset: float) -> Tensor:
    """Return the orthonormal DCT-II for an offset of 0, and the DCT-IV for ½."""
    k = torch.arange(size, dtype=torch.float64)
    rows = torch.cos(math.pi / size * (k[:, None] + frequency_offset) * (k + 0.5))
    return rows / rows.norm(dim=1, keepdim=True)


def _filters() -> tuple[Tensor, Tensor]:
    """Return the analysis and the synthesis filters along one axis, (16, 32) each."""
    half = BLOCK // 2
    same = torch.eye(half, dtype=torch.float64)
    reverse, stretch = same.flip(0), same.clone()
    stretch[0, 0] = _SMOOTHING
    mix = reverse @ _cosines(half, 0).T @ stretch @ _cosines(half, 0.5) @ reverse
    butterfly = torch.cat([torch.cat([same, reverse], 1), torch.cat([reverse, -same], 1)])
    border = butterfly @ torch.block_diag(same, mix) @ butterfly / 2
    analysis, synthesis = (
        _cosines(BLOCK, 0) @ torch.block_diag(matrix, matrix)[half:-half]
        for matrix in (border, border.inverse().T)
    )
    norms = synthesis.norm(dim=1, keepdim=True)  # Equal steps then cause equal errors.
    return analysis * norms, synthesis / norms


def lapped_basis(channels: int) -> tuple[Tensor, Tensor]:
    """Return the strongest analysis and synthesis functions in order, (channels, 3, 32, 32) each."""
    colours = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64)
    colours /= colours.norm(dim=1, keepdim=True)
    # A rough spectrum of photographs: a power law, weaker in chroma and along the diagonals.
    u, v = torch.arange(BLOCK)[:, None], torch.arange(BLOCK)
    radius = (u * u + v * v + 0.7 * u * v).sqrt()
    strength = torch.tensor([1, 0.2, 0.1])[:, None, None] / (radius + 0.3) ** 1.2
    strength[:, 0, 0] += 10  # The three block means come first.
    order = strength.flatten().argsort(descending=True, stable=True)[:channels]
    analysis, synthesis = (
        torch.einsum("kc,uy,vx->kuvcyx", colours, filters, filters).flatten(0, 2)[order].float()
        for filters in _filters()
    )
    return analysis, synthesis
