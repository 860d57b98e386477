"""Convolutions with "same" padding, which use a faster CPU implementation where one exists."""

from torch import nn

from lic_zoo.layers._cpu.depthwise import Depthwise
from lic_zoo.layers._cpu.pointwise import Pointwise
from lic_zoo.layers._cpu.winograd import Conv3x3, Subpixel, Transposed5x5


def conv(
    inputs: int, outputs: int, kernel: int = 1, stride: int = 1, *, precise: bool = True
) -> nn.Conv2d:
    """Return a convolution with an odd kernel size and a zero padding of `kernel // 2`.

    `precise=False` allows a faster CPU algorithm with slightly larger rounding errors. Use it only
    in a transform. In an entropy model, the errors would use up part of the difference between the
    encoder's machine and the decoder's that a file can tolerate.
    """
    if (kernel, stride) == (1, 1):
        return Pointwise(inputs, outputs, 1)
    if (kernel, stride) == (3, 1):
        return Conv3x3(inputs, outputs, precise)
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2)


def depthwise(channels: int, kernel: int = 3) -> nn.Conv2d:
    """Return a depthwise convolution, which filters each channel separately and keeps the size."""
    return Depthwise(channels, kernel)


def subpixel(inputs: int, outputs: int, *, precise: bool = True) -> nn.Module:
    """Return a 3×3 convolution and a pixel shuffle that upsample by 2. See `conv` for `precise`."""
    return Subpixel(inputs, outputs, precise)


def transposed(inputs: int, outputs: int, *, precise: bool = True) -> nn.ConvTranspose2d:
    """Return a 5×5 transposed convolution that upsamples by 2. See `conv` for `precise`."""
    return Transposed5x5(inputs, outputs, precise)
