"""Convolutions that keep or scale a map's size, each with the quickest path that a CPU has."""

from torch import nn

from lic_zoo.layers._cpu.depthwise import Depthwise
from lic_zoo.layers._cpu.pointwise import Pointwise
from lic_zoo.layers._cpu.winograd import Conv3x3, Subpixel, Transposed5x5


def conv(
    inputs: int, outputs: int, kernel: int = 1, stride: int = 1, *, precise: bool = True
) -> nn.Conv2d:
    """Return a convolution with an odd kernel, padded with zeros.

    `precise=False` allows a quicker algorithm that rounds a little worse. That is harmless in a
    transform, but in an entropy model it would eat into the drift guard's margin.
    """
    if (kernel, stride) == (1, 1):
        return Pointwise(inputs, outputs, 1)
    if (kernel, stride) == (3, 1):
        return Conv3x3(inputs, outputs, precise)
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2)


def depthwise(channels: int, kernel: int = 3) -> nn.Conv2d:
    """Return a convolution of each channel by itself."""
    return Depthwise(channels, kernel)


def subpixel(inputs: int, outputs: int, *, precise: bool = True) -> nn.Module:
    """Return a 3×3 convolution and a pixel shuffle, which double the resolution."""
    return Subpixel(inputs, outputs, precise)


def transposed(inputs: int, outputs: int, *, precise: bool = True) -> nn.ConvTranspose2d:
    """Return a 5×5 transposed convolution, which doubles the resolution."""
    return Transposed5x5(inputs, outputs, precise)
