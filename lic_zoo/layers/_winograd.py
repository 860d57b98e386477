"""3×3 convolution on a CPU by Winograd's minimal filtering algorithm (Lavin and Gray, 2016).

For each pair of input and output channels, a tile of m×m outputs takes (m + 2)² multiplications
instead of 9m². The algorithm treats the input tile and the kernel as polynomials, evaluates both at
m + 2 *points* along each axis, multiplies the values, and interpolates the result. In this module,
`tile` is m and `side` is m + 2.
"""

import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo.layers._cpu import can_use_float32_kernels, can_use_inference_kernels, empty, empty_map

# The finite points for each tile size; the last point is infinity. Larger tiles save more
# multiplications, but have slightly larger rounding errors.
_POINTS = {2: (1, -1, 0), 4: (1, -1, 0, 1 / 2, -2), 6: (1, -1, 0, 1 / 2, -1 / 2, 2, -2)}
_STRIP_VALUES = 1 << 22  # Keeps the intermediate buffers in the CPU cache.
_MIN_POSITIONS = 1024  # Below this, transforming the kernel costs more than the tiles save.
_POSITIONS_FOR_LARGE_TILES = 4096  # A smaller map does not repay transforming 64 kernel points.
_MIN_CHANNELS = 96  # The saving is quadratic in the channel count, and the overhead is linear.
# The smallest tile saves the least, so it pays only in layers as wide as in paper-size models.
_PRECISE_MIN_CHANNELS = 128
_PRECISE_MIN_INPUTS = 320


@functools.cache
def _matrices(tile: int) -> tuple[np.ndarray, ...]:
    """Return the transform matrices for the input, the flattened kernel and the output."""
    points = np.array(_POINTS[tile])

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([points[:, None] ** np.arange(terms), np.eye(terms)[-1]])

    kernel = np.kron(evaluation(3), evaluation(3))
    return np.linalg.inv(evaluation(tile + 2)).T.copy(), kernel, evaluation(tile).T.copy()


def _kernels(weight: Tensor, tile: int) -> Tensor:
    """Return the transformed weights, as a grouped 1×1 kernel for each row of points."""
    side, (outputs, inputs) = tile + 2, weight.shape[:2]
    taps = weight.permute(2, 3, 0, 1).reshape(9, -1)
    points = empty(side * side, outputs * inputs)
    torch.mm(taps.new_tensor(_matrices(tile)[1]), taps, out=points)
    return points.view(side, side * outputs, inputs, 1, 1)


def _convolve_into(x: Tensor, kernels: Tensor, bias: Tensor, out: Tensor, tile: int) -> None:
    """Write the zero-padded convolution of `x`, (H, W, C), to `out`, (H, W, O)."""
    (height, width, inputs), outputs, side = x.shape, len(bias), tile + 2
    to_points, _, from_points = (x.new_tensor(matrix) for matrix in _matrices(tile))
    # The bias is added at the point 1 of both axes, which contributes once to every output.
    biases = [F.pad(bias, (0, (side - 1) * outputs)), *[None] * (side - 1)]
    # A spare tile at the end of each row makes all the tiles of a strip evenly spaced in memory.
    tile_columns = divide_up(width + 2, tile)
    row = tile_columns * tile
    max_tile_rows = max(_STRIP_VALUES // (side * row * max(inputs, outputs)), 4)
    needed = divide_up(height, tile)
    tile_rows = divide_up(needed, divide_up(needed, max_tile_rows))
    columns = x.new_zeros(side, tile_rows * row + 2, inputs)
    products = x.new_empty(side, tile_rows, row * outputs)
    inside = columns[:, :-2].unflatten(1, (tile_rows, row))[:, :, 1 : width + 1].flatten(2)
    for top in range(0, height, tile_rows * tile):
        tops = range(top, min(top + tile_rows * tile, height), tile)
        for number, first in enumerate(tops):
            start, stop = max(first - 1, 0), min(first + tile + 1, height)
            present = to_points[:, start - first + 1 : stop - first + 1]
            torch.mm(present, x[start:stop].flatten(1), out=inside[:, number])
        count = len(tops) * tile_columns
        for line, kernel, offset, product in zip(columns, kernels, biases, products, strict=True):
            tiles = line.unfold(0, side, tile)[:count].transpose(1, 2)
            points = torch.bmm(to_points.expand(count, -1, -1), tiles).view(1, 1, count, -1)
            # Dilation has no effect on a 1×1 kernel, but selects oneDNN even with one thread.
            mixed = F.conv2d(points.permute(0, 3, 1, 2), kernel, offset, dilation=2, groups=side)
            mixed = mixed.permute(0, 2, 3, 1).reshape(count, side, outputs)
            target = product.view(-1, tile, outputs)[:count]
            torch.bmm(from_points.expand(count, -1, -1), mixed, out=target)
        for number, first in enumerate(tops):
            target = out[first : first + tile].flatten(1)
            torch.mm(from_points[: len(target)], products[:, number, : width * outputs], out=target)


def _convolve_batch(x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
    out = empty_map(len(x), len(weight), *x.shape[2:])
    kernels = _kernels(weight, tile)
    for image, target in zip(x.permute(0, 2, 3, 1), out.permute(0, 2, 3, 1), strict=True):
        _convolve_into(image.contiguous(), kernels, bias, target, tile)
    return out


def _transform_tiles(x: Tensor, matrix: Tensor, tile: int, top: int, tile_rows: int) -> Tensor:
    """Transform `tile_rows` rows of tiles of `x`, (H, W, C), starting at the pixel row `top`.

    The result is (side, tiles, side, C). `matrix` is (side, side) for the input's tiles, which
    overlap, and (side, tile) for the output gradient's tiles, which do not.
    """
    (height, width, channels), (side, span) = x.shape, matrix.shape
    margin = (span - tile) // 2
    row = round_up(width + 2, tile)
    lines = x.new_zeros(side, tile_rows * row + 2, channels)
    inside = lines[:, :-2].unflatten(1, (tile_rows, row))[:, :, margin : margin + width].flatten(2)
    for number in range(tile_rows):
        first = top + number * tile - margin
        start, stop = max(first, 0), min(first + span, height)
        torch.mm(
            matrix[:, start - first : stop - first], x[start:stop].flatten(1), out=inside[:, number]
        )
    count = tile_rows * row // tile
    points = empty(side, count, side, channels)
    for line, target in zip(lines, points, strict=True):
        tiles = line.unfold(0, span, tile)[:count].transpose(1, 2)
        torch.bmm(matrix.expand(count, -1, -1), tiles, out=target)
    return points


def _weight_gradient(x: Tensor, gradient: Tensor, tile: int) -> Tensor:
    """Multiply the input by the output's gradient at each point, sum, and transform back."""
    (_, inputs, height, width), outputs, side = x.shape, gradient.shape[1], tile + 2
    to_points, kernel_to_points, from_points = (x.new_tensor(matrix) for matrix in _matrices(tile))
    sums = empty(side, side, outputs, inputs).zero_()
    max_tile_rows = max(_STRIP_VALUES // (2 * side * width * max(inputs, outputs)), 4)
    for pair in zip(x, gradient, strict=True):
        image, output_gradient = (part.permute(1, 2, 0).contiguous() for part in pair)
        for top in range(0, height, max_tile_rows * tile):
            tile_rows = min(max_tile_rows, divide_up(height - top, tile))
            values = _transform_tiles(image, to_points, tile, top, tile_rows)
            gradient_points = _transform_tiles(
                output_gradient, from_points.T.contiguous(), tile, top, tile_rows
            )
            for total, left, right in zip(sums, gradient_points, values, strict=True):
                total.baddbmm_(left.permute(1, 2, 0), right.transpose(0, 1))
    return (
        (kernel_to_points.T @ sums.view(side * side, -1))
        .view(3, 3, outputs, inputs)
        .permute(2, 3, 0, 1)
    )


class _WinogradFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.tile = tile
        return _convolve_batch(x, weight, bias, tile)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,) = gradients
        x, weight = ctx.saved_tensors
        for_input = for_weight = None
        if ctx.needs_input_grad[0]:
            mirrored = weight.flip(2, 3).transpose(0, 1)
            for_input = _convolve_batch(gradient, mirrored, x.new_zeros(len(mirrored)), ctx.tile)
        if ctx.needs_input_grad[1]:
            for_weight = torch.empty_like(weight).copy_(_weight_gradient(x, gradient, ctx.tile))
        return for_input, for_weight, gradient.sum((0, 2, 3)), None


def _fastest_tile(x: Tensor, outputs: int, precise: bool) -> int | None:
    """Return the fastest tile size, or None if PyTorch's convolution should be used."""
    positions = x.shape[-2] * x.shape[-1]
    if not can_use_float32_kernels(x) or positions < _MIN_POSITIONS:
        return None
    narrowest = min(x.shape[1], outputs)
    if precise:
        return (
            2 if narrowest >= _PRECISE_MIN_CHANNELS and x.shape[1] >= _PRECISE_MIN_INPUTS else None
        )
    if narrowest < _MIN_CHANNELS:
        return None
    return 6 if positions >= _POSITIONS_FOR_LARGE_TILES else 4


def _upsample(x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
    """Convolve and upsample by 2, with weights (2, 2, O, C, 3, 3) and biases (2, 2, O).

    The even and the odd output rows are computed by separate convolutions, which write directly to
    their places in the output, so no pixel shuffle is needed.
    """
    batch, _, height, width = x.shape
    out = empty(batch, height, 2, width, 2 * bias.shape[2])
    images = x.permute(0, 2, 3, 1).contiguous()
    for row in (0, 1):
        kernels = _kernels(weight[row].flatten(0, 1), tile)
        for image, target in zip(images, out, strict=True):
            _convolve_into(image, kernels, bias[row].flatten(), target[:, row], tile)
    return out.view(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class Conv3x3(nn.Conv2d):
    """A 3×3 convolution that uses Winograd's algorithm when that is faster.

    Args:
        inputs: The number of input channels.
        outputs: The number of output channels.
        precise: Use only the smallest tile, whose rounding errors are no larger than those of a
            direct convolution. Larger errors are harmless in a transform. In an entropy model they
            would use up part of the difference between machines that the drift guard can repair.
    """

    def __init__(self, inputs: int, outputs: int, precise: bool) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
        self._precise = precise

    def forward(self, input: Tensor) -> Tensor:
        tile = _fastest_tile(input, self.out_channels, self._precise)
        if tile is None or self.bias is None:
            return super().forward(input)
        if can_use_inference_kernels(input):
            return _convolve_batch(input, self.weight, self.bias, tile)
        if self.training:  # Latent refinement would not use the weight gradient that this computes.
            return _WinogradFunction.apply(input, self.weight, self.bias, tile)
        return super().forward(input)


class Subpixel(nn.Sequential):
    """Doubles the resolution with a `Conv3x3` and a pixel shuffle."""

    def __init__(self, inputs: int, outputs: int, precise: bool = True) -> None:
        super().__init__(Conv3x3(inputs, 4 * outputs, precise), nn.PixelShuffle(2))
        self._outputs, self._precise = outputs, precise

    def forward(self, input: Tensor) -> Tensor:
        tile = _fastest_tile(input, 4 * self._outputs, self._precise)
        if tile is None or not can_use_inference_kernels(input):
            return super().forward(input)
        weight, bias = (p.unflatten(0, (-1, 2, 2)).movedim(0, 2) for p in self.parameters())
        return _upsample(input, weight, bias, tile)


class Transposed5x5(nn.ConvTranspose2d):
    """A 5×5 transposed convolution of stride 2, computed as four 3×3 convolutions when faster."""

    def __init__(self, inputs: int, outputs: int, precise: bool) -> None:
        super().__init__(inputs, outputs, 5, 2, padding=2, output_padding=1)
        self._precise = precise

    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        tile = _fastest_tile(input, self.out_channels, self._precise)
        # The four 3×3 kernels have 36 taps instead of 25, so only the largest tile is faster.
        if (
            tile != 6
            or not can_use_inference_kernels(input)
            or self.bias is None
            or output_size is not None
        ):
            return super().forward(input, output_size)
        taps = F.pad(self.weight, (0, 1, 0, 1)).unflatten(3, (3, 2)).unflatten(2, (3, 2))
        weight = taps.flip(2, 4).permute(3, 5, 1, 0, 2, 4)
        return _upsample(input, weight, self.bias.expand(2, 2, -1), tile)
