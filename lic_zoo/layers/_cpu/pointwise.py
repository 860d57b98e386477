"""A 1×1 convolution that runs as a single matrix product during training on a CPU."""

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers._cpu.switch import kernels_enabled


class Pointwise(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not (self.training and kernels_enabled(input)):
            return super().forward(input)
        # With this reshape, the gradient has the same memory layout as the weight.
        matrix = self.weight.movedim(1, -1).flatten(1)
        return F.linear(input.movedim(1, -1), matrix, self.bias).movedim(-1, 1)
