"""Small convolutional building blocks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lic_zoo.layers._activations import activation_layer
from lic_zoo.layers._convolutions import conv, depthwise
from lic_zoo.layers._cpu.large_maps import GELU, add_
from lic_zoo.options import Activation

_Layer = TypeVar("_Layer", bound=nn.Module)


def stack(widths: Sequence[int], kernel: int, activation: Activation = "gelu") -> nn.Sequential:
    """Return a sequence of convolutions, with an activation between each two of them.

    `widths` lists the channel counts from the input to the output, so `[a, b, c]` gives two
    convolutions. `kernel` is their kernel size.
    """
    layers: list[nn.Module] = []
    for pair in pairwise(widths):
        layers += [conv(*pair, kernel), activation_layer(activation)]
    return nn.Sequential(*layers[:-1])


def inverted_bottleneck(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Return the layers Conv1, GELU, 3×3 DWConv, GELU and Conv1, with `hidden` channels inside."""
    return nn.Sequential(
        conv(inputs, hidden), GELU(), depthwise(hidden), GELU(), conv(hidden, outputs)
    )


def zeroed(layer: _Layer) -> _Layer:
    """Set all of a layer's parameters to zero, and return the layer.

    A residual branch that ends in such a layer has no effect at the start of training.
    """
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Blocks(nn.Sequential):
    """An `nn.Sequential` that uses activation checkpointing to save memory in latent refinement.

    Each block's activations are recomputed in the backward pass if the module is in evaluation mode
    and the input needs a gradient.
    """

    def forward(self, input: Tensor) -> Tensor:
        recompute = input.requires_grad and torch.is_grad_enabled() and not self.training
        for block in self:
            input = checkpoint(block, input, use_reentrant=False) if recompute else block(input)
        return input


class GatedBlock(nn.Module):
    """A cheap residual block that is conditioned on the rate setting.

        out = x + Conv1(GLU(Conv1(DWConv(x) + r · rate / 2)))

    Conv1 is a 1×1 convolution, DWConv is a depthwise 3×3 convolution, and GLU is a gated linear
    unit. `rate` is the rate setting, (B,), and r is learned for each channel. The block has no
    normalization, so it preserves information about the magnitude of x.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.spatial = depthwise(channels)
        self.rate = nn.Parameter(torch.zeros(channels))
        self.expand = conv(channels, 2 * channels)
        self.project = conv(channels, channels)
        with torch.no_grad():
            self.spatial.weight[:, :, 1, 1] += 0.7  # Initialize the filter near the identity.

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        mixed = self.spatial(x)
        if torch.jit.is_tracing():
            return x + self.project(self._gate_for_export(mixed, rate))
        mixed = add_(mixed, (rate[:, None] / 2 * self.rate).to(mixed.dtype)[:, :, None, None])
        gated = F.glu(self.expand(mixed).permute(0, 2, 3, 1))  # Keeps the channels-last format.
        return x + self.project(gated.permute(0, 3, 1, 2))

    def _gate_for_export(self, mixed: Tensor, rate: Tensor) -> Tensor:
        """Use only convolutions, so that ONNX Runtime keeps its blocked memory layout."""
        assert self.expand.bias is not None
        # Adding a whole row is quicker than adding one position. The width is read from the
        # first row alone, because reading a tensor's shape converts it to the plain layout.
        width = F.max_pool2d(mixed, 1, stride=(1 << 20, 1)).shape[3]
        rates = rate.view(-1, 1, 1, 1).expand(-1, -1, -1, width)
        mixed = mixed + F.conv2d(rates, self.rate.view(-1, 1, 1, 1) / 2)
        halves = zip(self.expand.weight.chunk(2), self.expand.bias.chunk(2), strict=True)
        value, gate = (F.conv2d(mixed, weight, bias) for weight, bias in halves)
        return value * gate.sigmoid()
