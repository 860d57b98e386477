"""The linear part of the lapped transform: separable filters with 16 bands and 32 taps.

The filters are initialized as the time-domain lapped transform of Tran, Liang and Tu (2003), which
is a DCT with a filter across the block borders. They are applied after an orthonormal conversion
from RGB to one luma and two chroma channels.

The last three functions are steps of the synthesis in the forms that ONNX Runtime computes fastest,
for a trace for export. They use convolutions, and transpositions that move one axis, because ONNX
Runtime's pixel shuffles and general transpositions are several times slower.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.layers import full_precision, no_autocast

BLOCK = 16
COMPONENTS = 3 * BLOCK**2
_HALF = BLOCK // 2
_SMOOTHING = 1.3  # Above 1, the synthesis functions fade out more smoothly than orthogonal ones.


def _dct_matrix(size: int, frequency_offset: float) -> Tensor:
    """Return the orthonormal DCT-II for an offset of 0, and the DCT-IV for ½."""
    k = torch.arange(size, dtype=torch.float64)
    rows = torch.cos(math.pi / size * (k[:, None] + frequency_offset) * (k + 0.5))
    return F.normalize(rows)


def starting_filters() -> tuple[Tensor, Tensor]:
    """Return the analysis and the synthesis filters along one axis, (16, 32) each."""
    identity = torch.eye(_HALF, dtype=torch.float64)
    reverse, stretch = identity.flip(0), identity.clone()
    stretch[0, 0] = _SMOOTHING
    mix = reverse @ _dct_matrix(_HALF, 0).T @ stretch @ _dct_matrix(_HALF, 0.5) @ reverse
    butterfly = torch.cat([torch.cat([identity, reverse], 1), torch.cat([reverse, -identity], 1)])
    border = butterfly @ torch.block_diag(identity, mix) @ butterfly / 2
    analysis, synthesis = (
        _dct_matrix(BLOCK, 0) @ torch.block_diag(matrix, matrix)[_HALF:-_HALF]
        for matrix in (border, border.inverse().T)
    )
    norms = synthesis.norm(dim=1, keepdim=True)  # Equal steps then give equal pixel errors.
    return analysis * norms, synthesis / norms


def _coefficient_order() -> Tensor:
    """Sort the 768 coefficients by their typical magnitude in photographs, with DC first."""
    u, v = torch.arange(BLOCK)[:, None], torch.arange(BLOCK)
    # Photographs have less diagonal detail, and far less chroma than luma. These constants
    # affect only the order, which is stored in the checkpoint.
    radius = ((10 * (u * u + v * v) + 7 * u * v) / 10).sqrt()
    strength = torch.tensor([1, 0.2, 0.1])[:, None, None] / (radius + 0.3) ** 1.2
    strength[:, 0, 0] += 10
    return strength.flatten().argsort(descending=True, stable=True)


def _split(x: Tensor, filters: Tensor) -> Tensor:
    """Filter the last axis into (blocks, bands), with symmetric padding at both ends."""
    mirrored = torch.cat([x[..., :_HALF].flip(-1), x, x[..., -_HALF:].flip(-1)], -1)
    blocks = mirrored.unflatten(-1, (-1, BLOCK))
    return torch.cat([blocks[..., :-1, :], blocks[..., 1:, :]], -1) @ filters.T


def _merge(bands: Tensor, filters: Tensor) -> Tensor:
    """Apply the transpose of `_split`. Folding the padding back makes the borders invertible."""
    bands = bands.contiguous()
    left, right = (bands @ half for half in filters.chunk(2, dim=1))
    x = (F.pad(left, (0, 0, 0, 1)) + F.pad(right, (0, 0, 1, 0))).flatten(-2)
    return _fold(x, -1)


def _fold(x: Tensor, axis: int) -> Tensor:
    """Add the half block beyond each end of an axis to its mirror image."""
    before, first, middle, last, after = x.split(
        [_HALF, _HALF, x.shape[axis] - 2 * BLOCK, _HALF, _HALF], axis
    )
    return torch.cat([first + before.flip(axis), middle, last + after.flip(axis)], axis)


class Basis(nn.Module):
    """One direction of the linear transform. It always computes in full precision."""

    order: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.colours = nn.Parameter(torch.zeros(3, 3))
        self.filters = nn.Parameter(torch.zeros(BLOCK, 2 * BLOCK))
        self.register_buffer("order", torch.zeros(channels, dtype=torch.int64))

    def start_from(self, filters: Tensor) -> None:
        self.colours.copy_(F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]])))
        self.filters.copy_(filters)
        self.order.copy_(_coefficient_order()[: len(self.order)])

    def analyze(self, x: Tensor) -> Tensor:
        """Return the kept coefficients of an image (B, 3, H, W), as (B, channels, H/16, W/16)."""
        with no_autocast(x):
            planes = (self.colours @ full_precision(x).flatten(2)).unflatten(2, x.shape[2:])
            rows = _split(planes, self.filters)  # (B, 3, H, w, v)
            both = _split(rows.permute(0, 3, 1, 4, 2), self.filters)  # (B, w, 3, v, h, u)
            every = both.permute(0, 4, 1, 2, 3, 5).flatten(3)  # (B, h, w, 768)
            return every.gather(3, self.order.expand(*every.shape[:3], -1)).permute(0, 3, 1, 2)

    def synthesize(self, y: Tensor) -> Tensor:
        if torch.jit.is_tracing():
            planes = overlapping_blocks(y, self.order, self.filters, self.colours)
            return _fold(_fold(planes, 3), 2)
        with no_autocast(y):
            kept = full_precision(y).permute(0, 2, 3, 1)
            every = kept.new_zeros(*kept.shape[:3], COMPONENTS).scatter(
                3, self.order.expand_as(kept), kept
            )
            blocks = every.unflatten(3, (3, BLOCK, BLOCK))  # (B, h, w, 3, v, u)
            columns = _merge(blocks.permute(0, 2, 3, 4, 1, 5), self.filters)  # (B, w, 3, v, H)
            planes = _merge(columns.permute(0, 2, 4, 1, 3), self.filters)  # (B, 3, H, W)
            return (planes.permute(0, 2, 3, 1) @ self.colours).permute(0, 3, 1, 2)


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
