"""The downsampling and upsampling stages that DCAE's transform and hyperprior share."""

from collections import OrderedDict

from torch import nn

from lic_zoo.layers import Bottleneck, conv, transposed


def _bottlenecks(channels: int) -> list[tuple[str, nn.Module]]:
    return [(f"res{number}", Bottleneck(channels)) for number in (1, 2, 3)]


def down(inputs: int, outputs: int) -> nn.Module:
    """Return a 5×5 convolution of stride 2, followed by three bottleneck blocks."""
    halve = conv(inputs, outputs, 5, 2)
    return nn.Sequential(OrderedDict([("conv", halve), *_bottlenecks(outputs)]))


def up(inputs: int, outputs: int, precise: bool = True) -> nn.Module:
    """Return three bottleneck blocks, followed by a 5×5 transposed convolution of stride 2."""
    blocks = _bottlenecks(inputs)
    double = transposed(inputs, outputs, precise=precise)
    return nn.Sequential(OrderedDict([*blocks, ("conv", double)]))
