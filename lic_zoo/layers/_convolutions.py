"""Convolutions with "same" padding, which use a faster CPU implementation where one exists."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._cpu import can_use_float32_kernels, can_use_kernels, kernels_enabled
from lic_zoo.layers._winograd import Conv3x3, Subpixel, Transposed5x5

_LEAST_POSITIONS, _LEAST_MACS = 256, 1 << 23  # Below these, oneDNN's setup outweighs its speed.


def _is_large(x: Tensor, weight: Tensor) -> bool:
    """Return True if oneDNN computes this 1×1 convolution faster than a matrix product does."""
    if torch.jit.is_tracing() or x.numel() * weight.shape[0] < _LEAST_MACS:
        return False
    return can_use_float32_kernels(x) and x.numel() >= _LEAST_POSITIONS * x.shape[1]


def pointwise(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Return a 1×1 convolution. Dilation changes no value, but selects oneDNN on one thread too."""
    return F.conv2d(x, weight, bias, dilation=2 if _is_large(x, weight) else 1)


class _Pointwise(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not (self.training and kernels_enabled(input)) or _is_large(input, self.weight):
            return pointwise(input, self.weight, self.bias)
        # With this reshape, the gradient has the same memory layout as the weight.
        matrix = self.weight.movedim(1, -1).flatten(1)
        return F.linear(input.movedim(1, -1), matrix, self.bias).movedim(-1, 1)


class _DepthwiseFunction(torch.autograd.Function):
    """A depthwise convolution with a fast weight gradient for kernels larger than 3×3.

    For those, oneDNN falls back to one matrix product for each channel, which takes 15 to 40 times
    as long as the forward pass.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return F.conv2d(x, weight, bias, padding=weight.shape[2] // 2, groups=len(weight))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (gradient,) = gradients
        x, weight = ctx.saved_tensors
        batch, channels, height, width = x.shape
        padding = weight.shape[2] // 2
        for_input = F.conv2d(gradient, weight.flip(2, 3), padding=padding, groups=channels)
        # The weight's gradient correlates each plane of x with the same plane of the gradient,
        # which is a forward convolution with the gradient as its kernel.
        planes = x.permute(2, 3, 0, 1).reshape(1, height, width, -1).permute(0, 3, 1, 2)
        kernels = gradient.reshape(-1, 1, height, width)  # (B·C, 1, H, W)
        per_image = F.conv2d(planes, kernels, padding=padding, groups=batch * channels)
        for_weight = torch.empty_like(weight).copy_(per_image.reshape(batch, *weight.shape).sum(0))
        return for_input, for_weight, gradient.sum((0, 2, 3))


class _Depthwise(nn.Conv2d):
    def __init__(self, channels: int, kernel: int) -> None:
        super().__init__(channels, channels, kernel, padding=kernel // 2, groups=channels)

    def forward(self, input: Tensor) -> Tensor:
        is_training = self.training and self.weight.requires_grad and torch.is_grad_enabled()
        large = self.kernel_size[0] > 3
        if not (is_training and large and can_use_kernels(input)):
            return super().forward(input)
        assert self.bias is not None
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else input.dtype
        return _DepthwiseFunction.apply(input.to(dtype), self.weight.to(dtype), self.bias.to(dtype))


def conv(
    inputs: int, outputs: int, kernel: int = 1, stride: int = 1, *, precise: bool = True
) -> nn.Conv2d:
    """Return a convolution with an odd kernel size and a zero padding of `kernel // 2`.

    `precise=False` allows a faster CPU algorithm with slightly larger rounding errors. Use it only
    in a transform. In an entropy model, the errors would use up part of the difference between the
    encoder's machine and the decoder's that a file can tolerate.
    """
    if (kernel, stride) == (1, 1):
        return _Pointwise(inputs, outputs, 1)
    if (kernel, stride) == (3, 1):
        return Conv3x3(inputs, outputs, precise)
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2)


def depthwise(channels: int, kernel: int = 3) -> nn.Conv2d:
    """Return a depthwise convolution, which filters each channel separately and keeps the size."""
    return _Depthwise(channels, kernel)


def subpixel(inputs: int, outputs: int, *, precise: bool = True) -> nn.Module:
    """Return a 3×3 convolution and a pixel shuffle that upsample by 2. See `conv` for `precise`."""
    return Subpixel(inputs, outputs, precise)


def transposed(inputs: int, outputs: int, *, precise: bool = True) -> nn.ConvTranspose2d:
    """Return a 5×5 transposed convolution that upsamples by 2. See `conv` for `precise`."""
    return Transposed5x5(inputs, outputs, precise)
