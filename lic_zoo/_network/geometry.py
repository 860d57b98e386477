"""The padding and tiling that a network needs for images of any size."""

import math

import torch.nn.functional as F
from torch import Tensor

from lic_zoo._bitstream.tiling import Tiling
from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo.interfaces import Hyperprior, Order, Transform


class Geometry(Tiling):
    """A `Tiling` that is derived from the strides and size multiples of a network's components."""

    @classmethod
    def of(cls, transform: Transform, hyperprior: Hyperprior | None, order: Order) -> "Geometry":
        stride = transform.stride
        entropy = math.lcm(hyperprior.multiple, hyperprior.stride) if hyperprior else 1
        entropy = math.lcm(entropy, order.multiple)
        multiple = math.lcm(transform.multiple, stride) // stride
        halo = round_up(divide_up(transform.halo or 0, stride), multiple)
        return cls(stride, multiple, entropy, halo)

    def pad(self, x: Tensor) -> Tensor:
        """Pad a batch of images to the next size that the network accepts."""
        rows, columns = self.latent_size(x.shape[2:])
        return padded(x, (rows * self.stride, columns * self.stride))


def padded(x: Tensor, size: tuple[int, int]) -> Tensor:
    """Pad an image to `size` by repeating its last row and column."""
    extra = (0, size[1] - x.shape[3], 0, size[0] - x.shape[2])
    return F.pad(x, extra, mode="replicate") if any(extra) else x
