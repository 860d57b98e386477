"""Generalized divisive normalization (GDN), with the same state-dict keys as in CompressAI."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._utils.bounds import lower_bound
from lic_zoo.layers._cpu.patches import in_patches

_PEDESTAL = 2.0**-36  # Keeps a stored square root above 0, where its gradient would vanish.
_MIN_BETA = 1e-6


class _Bound(nn.Module):
    bound: Tensor

    def __init__(self, value: float) -> None:
        super().__init__()
        self.register_buffer("bound", torch.tensor([value]))


class _NonNegative(nn.Module):
    """Converts a stored square root to a value of at least `least`."""

    pedestal: Tensor

    def __init__(self, least: float) -> None:
        super().__init__()
        self.register_buffer("pedestal", torch.tensor([_PEDESTAL]))
        self.lower_bound = _Bound((least + _PEDESTAL) ** 0.5)

    def forward(self, root: Tensor) -> Tensor:
        return lower_bound(root, self.lower_bound.bound).square() - self.pedestal


class GDN(nn.Module):
    """Generalized divisive normalization, or its approximate inverse (IGDN) if `inverse` is True.

        yᵢ = xᵢ / √(βᵢ + Σⱼ γᵢⱼ xⱼ²)

    x and y are the input and output at one position, i and j index the channels, and β and γ are
    learned and non-negative. IGDN multiplies by the square root instead of dividing.

    From "Density Modeling of Images using a Generalized Normalization Transformation", by Ballé,
    Laparra and Simoncelli: <https://arxiv.org/abs/1511.06281>.
    """

    def __init__(self, channels: int, inverse: bool = False) -> None:
        super().__init__()
        self.inverse = inverse
        self.beta = nn.Parameter(torch.ones(channels))
        gamma = torch.full((channels, channels), _PEDESTAL**0.5)
        self.gamma = nn.Parameter(gamma.fill_diagonal_(0.1**0.5))
        self.beta_reparam = _NonNegative(_MIN_BETA)
        self.gamma_reparam = _NonNegative(0.0)

    def forward(self, x: Tensor) -> Tensor:
        beta = self.beta_reparam(self.beta)
        gamma = self.gamma_reparam(self.gamma)[:, :, None, None]

        def normalise(part: Tensor) -> Tensor:
            norm = F.conv2d(part * part, gamma, beta)
            return part * (norm.sqrt() if self.inverse else norm.rsqrt())

        return in_patches(normalise, x, 0)
