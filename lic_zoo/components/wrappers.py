"""Steps on the features of any context."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lic_zoo.interfaces import Probe, View, Wrapper
from lic_zoo.layers import Gate, LayerNorm2d, conv, depthwise, zeroed

__all__ = ["Reweighting"]

_LEAST_SQUARED_LENGTH = 1e-24


class _ChannelAttention(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.qkv = nn.Sequential(conv(channels, 3 * channels), depthwise(3 * channels))
        self.temperature = nn.Parameter(torch.ones(1))
        self.norm = LayerNorm2d(channels)
        self.gate = Gate(channels)

    def neutralize(self) -> None:
        for parameter in self.qkv[1].parameters():
            parameter.detach().chunk(3)[2].zero_()  # The values.
        zeroed(self.gate.project)

    def forward(self, x: Tensor, probe: Probe | None) -> Tensor:
        rows = self.qkv(x).permute(0, 2, 3, 1).flatten(1, 2)  # (B, H·W, 3C)
        pair, value = rows.split(2 * self.norm.normalized_shape[0], dim=2)
        query, key = pair.chunk(2, dim=2)  # (B, H·W, C) each
        # Unit length over the positions keeps the map from sharpening as the picture grows.
        inverse_lengths = (pair * pair).sum(1).clamp_min(_LEAST_SQUARED_LENGTH).rsqrt()
        query_scale, key_scale = inverse_lengths.chunk(2, dim=1)  # (B, C) each
        cosines = query.transpose(1, 2) @ key * query_scale[:, :, None] * key_scale[:, None]
        weights = (cosines * self.temperature).softmax(2)  # (B, C out, C in)
        if probe is not None:
            probe.found["channels"] = weights.mean(1)
        mixed = value @ weights.transpose(1, 2)  # (B, H·W, C)
        x = x + mixed.unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)
        return x + self.gate(self.norm(x))


class Reweighting(Wrapper):
    """MLICv2's context reweighting: attention among a context's channels, and then a gate.

        t = x + softmax(τ · Q̂ K̂ᵀ) V,  out = t + Gate(LN t)

    Q̂ and K̂ are C×HW, with rows of unit length.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        (B, C, H, W) to the same.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.networks = nn.ModuleDict(
            {str(index): _ChannelAttention(width) for index, width in enumerate(widths) if width}
        )

    def neutralize(self) -> None:
        for network in self.modules():
            if isinstance(network, _ChannelAttention):
                network.neutralize()

    def forward(self, view: View, features: Tensor) -> Tensor:
        return self.networks[str(view.index)](features, view.probe)
