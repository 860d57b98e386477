"""Activation layers, selected by name."""

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._cpu.large_maps import GELU, relu_
from lic_zoo.layers._cpu.switch import can_use_inference_kernels
from lic_zoo.options import Activation


class _ReLU(nn.ReLU):
    def forward(self, input: Tensor) -> Tensor:
        return relu_(input)


class _LeakyReLU(nn.LeakyReLU):
    def forward(self, input: Tensor) -> Tensor:
        return F.leaky_relu(input, self.negative_slope, inplace=can_use_inference_kernels(input))


def activation_layer(name: Activation) -> nn.Module:
    """Return a new activation layer.

    It may work in place, so use it only on a tensor that nothing else reads, such as the output of
    the preceding convolution.
    """
    return {"gelu": GELU, "relu": _ReLU, "leaky_relu": _LeakyReLU}[name]()
