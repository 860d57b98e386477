"""Steps of the lapped synthesis, in the forms that ONNX Runtime computes fastest.

Only a trace for export uses these functions. Each gives the result of its plain form, apart from
rounding errors. They rely on convolutions and on transpositions that move one axis, because ONNX
Runtime's pixel shuffles and general transpositions are several times slower.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def conv_and_shuffle(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Return `pixel_shuffle(layer(x), 2)` for a 1×1 convolution."""
    assert layer.bias is not None
    channels = layer.out_channels // 4
    order = torch.arange(4 * channels).view(channels, 4).T.flatten()
    cells = F.conv2d(x, layer.weight[order], layer.bias[order]).permute(0, 2, 3, 1)
    cells = cells.unflatten(3, (2, 2 * channels))  # (B, H, W, 2, 2C)
    batch, height, width = cells.shape[:3]
    rows = cells.transpose(2, 3).reshape(batch, 2 * height, 2 * width, channels)
    # This convolution changes no value. ONNX Runtime gives its output the blocked memory layout,
    # and the residual additions that follow then need no conversion.
    return F.conv2d(rows.permute(0, 3, 1, 2), torch.ones(channels, 1, 1, 1), groups=channels)


def conv_on_amplified_cells(layer: nn.Conv2d, x: Tensor, cell: int, gain: Tensor) -> Tensor:
    """Return `layer(pixel_unshuffle(a, cell))` for a 1×1 convolution.

    a = m + gain · (x − m), where m is the mean of each cell of `cell`×`cell` pixels.
    """
    rows, gain = x.unflatten(2, (-1, cell)), gain[..., None]  # (B, 3, H/cell, cell, W)
    columns = rows.mean(3, keepdim=True)
    means = (columns.reshape(-1, cell) @ torch.full((cell, cell), 1 / cell)).reshape(columns.shape)
    offsets = means * (1 - gain)
    kernel = layer.weight.reshape(layer.out_channels, -1, cell, cell)
    return F.conv2d((rows * gain + offsets).reshape(x.shape), kernel, layer.bias, stride=cell)


def overlapping_blocks(y: Tensor, order: Tensor, filters: Tensor, colours: Tensor) -> Tensor:
    """Return the sum of the basis functions, which extends half a block beyond each edge.

    The arguments are those of `Basis`. With blocks of N pixels, y of (B, C, h, w) gives
    (B, 3, N(h + 1), N(w + 1)).
    """
    block, kept = int(filters.shape[0]), int(order.shape[0])
    batch, _, height, width = y.shape
    sources = torch.full((3 * block * block,), kept)  # The channel `kept` will hold zeros.
    sources = sources.scatter(0, order, torch.arange(kept)).view(3, block, block)
    sources = sources.transpose(1, 2).flatten(0, 1)  # (colour and vertical band, horizontal band)
    # Most vertical bands of the chroma are empty. ONNX Runtime needs a multiple of 4 channels.
    is_used = (sources < kept).any(1)
    count = 4 * math.ceil(int(is_used.sum()) / 4)
    used = is_used.int().argsort(descending=True)[:count].tolist()
    sources = torch.tensor(sources[used].flatten().tolist())
    bands = F.pad(y, (0, 0, 0, 0, 0, 1)).index_select(1, sources)
    taps = filters.view(block, 2, block).flip(1).permute(2, 0, 1)  # (pixel, band, 2)
    rows = F.conv2d(bands.reshape(-1, block, height, width), taps[:, :, None], padding=(0, 1))
    rows = rows.permute(0, 2, 3, 1).reshape(batch, len(used), height, -1)
    kernel = colours.T[:, None, :, None, None] * taps[None, :, None]
    planes = F.conv2d(rows, kernel.reshape(3 * block, 3 * block, 2, 1)[:, used], padding=(1, 0))
    return planes.unflatten(1, (3, block)).transpose(2, 3).flatten(2, 3)
