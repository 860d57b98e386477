"""A depthwise convolution with a fast weight gradient on the CPU for kernels larger than 3×3.

oneDNN computes that gradient directly only for kernels up to 3×3. For larger kernels it falls back
to one matrix product for each channel, which takes 15 to 40 times as long as the forward pass. The
gain for a whole model shows in bfloat16, where the rest of a training step is faster.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._cpu.switch import can_use_kernels

_LARGEST_DIRECT_KERNEL = 3


class _Convolution(torch.autograd.Function):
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


class Depthwise(nn.Conv2d):
    def __init__(self, channels: int, kernel: int) -> None:
        super().__init__(channels, channels, kernel, padding=kernel // 2, groups=channels)

    def forward(self, input: Tensor) -> Tensor:
        is_training = self.training and self.weight.requires_grad and torch.is_grad_enabled()
        large = self.kernel_size[0] > _LARGEST_DIRECT_KERNEL
        if not (is_training and large and can_use_kernels(input)):
            return super().forward(input)
        assert self.bias is not None
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else input.dtype
        return _Convolution.apply(input.to(dtype), self.weight.to(dtype), self.bias.to(dtype))
