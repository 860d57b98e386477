"""Wrappers, which post-process the features of any context model."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lic_zoo.interfaces import Probe, View, Wrapper
from lic_zoo.layers import Gate, LayerNorm2d, conv, depthwise, zeroed

__all__ = ["Reweighting"]

_MIN_SQUARED_NORM = 1e-24


class _ChannelAttention(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.qkv = nn.Sequential(conv(channels, 3 * channels), depthwise(3 * channels))
        self.temperature = nn.Parameter(torch.ones(1))
        self.norm = LayerNorm2d(channels)
        self.gate = Gate(channels)

    def neutralize(self) -> None:
        for parameter in self.qkv[1].parameters():
            parameter.detach().chunk(3)[2].zero_()  # The third chunk computes the values V.
        zeroed(self.gate.project)

    def forward(self, x: Tensor, probe: Probe | None) -> Tensor:
        rows = self.qkv(x).permute(0, 2, 3, 1).flatten(1, 2)  # (B, H·W, 3C)
        pair, value = rows.split(2 * self.norm.normalized_shape[0], dim=2)
        query, key = pair.chunk(2, dim=2)  # (B, H·W, C) each
        # Normalizing over the positions keeps the attention from sharpening as the image grows.
        inverse_lengths = (pair * pair).sum(1).clamp_min(_MIN_SQUARED_NORM).rsqrt()
        query_scale, key_scale = inverse_lengths.chunk(2, dim=1)  # (B, C) each
        cosines = query.transpose(1, 2) @ key * query_scale[:, :, None] * key_scale[:, None]
        weights = (cosines * self.temperature).softmax(2)  # (B, C out, C in)
        if probe is not None:
            probe.found["channels"] = weights.mean(1)
        mixed = value @ weights.transpose(1, 2)  # (B, H·W, C)
        x = x + mixed.unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)
        return x + self.gate(self.norm(x))


class Reweighting(Wrapper):
    """MLICv2's context reweighting: attention among a context's channels, followed by a gate.

        t = x + softmax(τ · Q Kᵀ) V,  out = t + Gate(LN(t))

    x are the context's features. The queries Q, keys K and values V are computed from x, and have
    one row of H·W values for each channel. The rows of Q and K are normalized to unit length, and τ
    is a learned temperature. LN is layer normalization, and Gate is `layers.Gate`.

    From "MLICv2: Enhanced Multi-Reference Entropy Modeling for Learned Image Compression", by Wei
    Jiang, Yongqi Zhai, Jiayu Yang, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2504.19119>.

    Shapes:
        x and the output are both (B, C, H, W).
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
