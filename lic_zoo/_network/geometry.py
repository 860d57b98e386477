"""The sizes that a network can take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo._utils.tiles import padded
from lic_zoo.interfaces import Hyperprior, Order, Transform


@dataclass(frozen=True)
class Geometry:
    """`stride` is in pixels. Each part's multiple and a tile's `halo` are in latent positions."""

    stride: int
    transform_multiple: int
    entropy_multiple: int
    halo: int

    @classmethod
    def of(cls, transform: Transform, hyperprior: Hyperprior | None, order: Order) -> "Geometry":
        stride = transform.stride
        entropy = math.lcm(hyperprior.multiple, hyperprior.stride) if hyperprior else 1
        entropy = math.lcm(entropy, order.multiple)
        multiple = math.lcm(transform.multiple, stride) // stride
        halo = round_up(divide_up(transform.halo or 0, stride), multiple)
        return cls(stride, multiple, entropy, halo)

    def latent_size(self, size: Sequence[int]) -> tuple[int, int]:
        multiple = self.stride * math.lcm(self.transform_multiple, self.entropy_multiple)
        rows, columns = (round_up(side, multiple) // self.stride for side in size)
        return rows, columns

    def pad(self, x: Tensor) -> Tensor:
        rows, columns = self.latent_size(x.shape[2:])
        return padded(x, (rows * self.stride, columns * self.stride))
