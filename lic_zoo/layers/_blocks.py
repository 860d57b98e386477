"""Small building blocks: stacks of convolutions, gated layers and MLICv2's token-mixing block."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lic_zoo.interfaces import Layout, View
from lic_zoo.layers._convolutions import conv, depthwise, pointwise
from lic_zoo.layers._cpu import (
    in_patches,
)
from lic_zoo.layers._maps import halves
from lic_zoo.options import Activation


def activation_layer(name: Activation) -> nn.Module:
    """Return a new activation layer."""
    return {"gelu": nn.GELU, "relu": nn.ReLU, "leaky_relu": nn.LeakyReLU}[name]()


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
        conv(inputs, hidden), nn.GELU(), depthwise(hidden), nn.GELU(), conv(hidden, outputs)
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

    def neutralize(self) -> None:
        """Make the block return its input, so that a warm start can add it to a trained network."""
        zeroed(self.project)

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        mixed = self.spatial(x)
        if torch.jit.is_tracing():
            return x + self.project(self._gate_for_export(mixed, rate))
        mixed = mixed + (rate[:, None] / 2 * self.rate).to(mixed.dtype)[:, :, None, None]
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


class PerPass(nn.ModuleList):
    """Holds a separate network for each pass of each slice.

    `build(index, pass_index)` returns the network for one slice and pass. Calling the container
    with `(view, x)` applies the network for the view's slice and pass to `x`.
    """

    def __init__(self, layout: Layout, build: Callable[[int, int], nn.Module]) -> None:
        super().__init__(
            nn.ModuleList(build(index, pass_index) for pass_index in range(layout.passes))
            for index in range(len(layout.slices))
        )

    def forward(self, view: View, x: Tensor) -> Tensor:
        return self.get_submodule(f"{view.index}.{view.pass_index}")(x)


class LayerNorm2d(nn.LayerNorm):
    """Layer normalization over the channels, like timm's `LayerNorm2d` without importing timm."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class Gate(nn.Module):
    """MLICv2's gated feed-forward layer.

        [u, v] = DWConv(GELU(Conv1(x))),  out = Conv1(u ⊙ GELU(v))

    Conv1 is a 1×1 convolution, and DWConv is a depthwise 3×3 convolution.

    Args:
        channels: The channel count of x, u and v.
        outputs: The channel count of the result. By default it equals `channels`.
    """

    def __init__(self, channels: int, outputs: int | None = None) -> None:
        super().__init__()
        self.expand = nn.Sequential(
            conv(channels, 2 * channels), nn.GELU(), depthwise(2 * channels)
        )
        self.project = conv(channels, outputs or channels)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = halves(self.expand(x))
        return self.project(F.gelu(gate) * value)


class ConvolutionalGLU(nn.Module):
    """DCAE's gated feed-forward layer, which keeps the shape of its input x.

        [u, v] = Conv1(x),  out = Conv1(GELU(DWConv(u)) ⊙ v)

    Conv1 is a 1×1 convolution, and DWConv is a depthwise 3×3 convolution. u and v each have twice
    as many channels as x.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.expand = conv(channels, 4 * channels)
        self.spatial = depthwise(2 * channels)
        self.project = conv(2 * channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        assert self.expand.bias is not None
        # Two convolutions give two contiguous tensors. Splitting one output would need copies.
        weights = self.expand.weight.chunk(2)
        biases = self.expand.bias.chunk(2)
        gate = F.gelu(self.spatial(pointwise(x, weights[0], biases[0])))
        return self.project(gate * pointwise(x, weights[1], biases[1]))


class Shortcut(nn.Module):
    """A residual connection, `branch` + ρ ⊙ `x`, where ρ is a learned scale for each channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(channels))

    def forward(self, branch: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(branch, x, self.scale[:, None, None])


class TokenMixingBlock(nn.Module):
    """MLICv2's simple token mixing block, which keeps the shape (B, C, H, W).

        t = x + Conv1(DWConv5(DepthRB(LN(x))))
        out = t + Gate(LN(t))

    LN is layer normalization, Conv1 is a 1×1 convolution, and DWConv5 is a depthwise 5×5
    convolution. DepthRB is an `inverted_bottleneck` with a residual connection. The receptive field
    extends four positions to each side.

    Args:
        channels: The channel count C.
        gated: If True, use the `Gate` layer, as the paper does. If False, use a two-layer MLP.
    """

    reach = 4

    def __init__(self, channels: int, gated: bool = True) -> None:
        super().__init__()
        self.norm1 = LayerNorm2d(channels)
        self.norm2 = LayerNorm2d(channels)
        self.depth_block = inverted_bottleneck(channels, 2 * channels, channels)
        self.spatial = depthwise(channels, 5)
        self.project = conv(channels, channels)
        self.feed_forward = (
            Gate(channels) if gated else stack([channels, 2 * channels, channels], 1)
        )

    def neutralize(self) -> None:
        """Make the block return its input, so that a warm start can add it to a trained network."""
        last = self.feed_forward
        zeroed(self.project)
        zeroed(last.project if isinstance(last, Gate) else last[-1])

    def _depth_rb(self, x: Tensor) -> Tensor:
        normalized = self.norm1(x)
        return self.depth_block(normalized) + normalized

    def _mix(self, x: Tensor) -> Tensor:
        return self.project(self.spatial(x))

    def _feed_forward(self, x: Tensor) -> Tensor:
        return self.feed_forward(self.norm2(x)) + x

    def forward(self, x: Tensor) -> Tensor:
        x = in_patches(self._mix, in_patches(self._depth_rb, x, 1), 2) + x
        return in_patches(self._feed_forward, x, 1)
