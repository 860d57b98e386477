"""3×3 convolution by Winograd's minimal filtering (Lavin and Gray, 2016), on a CPU.

A tile of m×m outputs takes (m + 2)² products for each pair of channels, in place of 9m². The
picture and the kernel are read as polynomials, multiplied at m + 2 points, and interpolated back.
"""

import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._utils.integers import divide_up, round_up
from lic_zoo.layers._cpu.large_maps import empty, empty_map, reusing_memory
from lic_zoo.layers._cpu.switch import can_use_float32_kernels, can_use_inference_kernels

# The last point is infinity. Larger tiles save more products, and round a little worse.
_POINTS = {2: (1, -1, 0), 4: (1, -1, 0, 1 / 2, -2), 6: (1, -1, 0, 1 / 2, -1 / 2, 2, -2)}
_STRIP_VALUES = 1 << 22  # Keeps the scratch maps in the cache.
_FEWEST_POSITIONS = 1024  # Below this, transforming the kernel costs more than the tiles save.
_POSITIONS_FOR_LARGE_TILES = 4096  # Their kernels have 64 points, which a small map cannot repay.
_NARROWEST = 96  # The products saved grow with the width squared, and the tiles' cost linearly.
_PRECISE_NARROWEST = 128  # The smallest tile saves the least, so it needs wider layers:
_PRECISE_INPUTS = 320  # those of the papers' entropy models.


@functools.cache
def _matrices(tile: int) -> tuple[np.ndarray, ...]:
    """Return the maps of the input, the flattened kernel and the output."""
    points = np.array(_POINTS[tile])

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([points[:, None] ** np.arange(terms), np.eye(terms)[-1]])

    kernel = np.kron(evaluation(3), evaluation(3))
    return np.linalg.inv(evaluation(tile + 2)).T.copy(), kernel, evaluation(tile).T.copy()


def _kernels(weight: Tensor, tile: int) -> Tensor:
    """Return the weights at every point, as a grouped 1×1 kernel for each row of points."""
    side, (outputs, inputs) = tile + 2, weight.shape[:2]
    taps = weight.permute(2, 3, 0, 1).reshape(9, -1)
    points = empty(side * side, outputs * inputs)
    torch.mm(taps.new_tensor(_matrices(tile)[1]), taps, out=points)
    return points.view(side, side * outputs, inputs, 1, 1)


def _convolve(x: Tensor, kernels: Tensor, bias: Tensor, out: Tensor, tile: int) -> None:
    """Write the zero-padded convolution of `x`, (H, W, C), to `out`, (H, W, O)."""
    (height, width, inputs), outputs, side = x.shape, len(bias), tile + 2
    spread, _, gather = (x.new_tensor(matrix) for matrix in _matrices(tile))
    # What is added at the point 1 of both axes reaches every output once.
    biases = [F.pad(bias, (0, (side - 1) * outputs)), *[None] * (side - 1)]
    # With a spare tile at the end of each row, all the tiles of a strip lie evenly spaced.
    across = divide_up(width + 2, tile)
    row = across * tile
    most = max(_STRIP_VALUES // (side * row * max(inputs, outputs)), 4)
    needed = divide_up(height, tile)
    down = divide_up(needed, divide_up(needed, most))
    columns = x.new_zeros(side, down * row + 2, inputs)
    products = x.new_empty(side, down, row * outputs)
    inside = columns[:, :-2].unflatten(1, (down, row))[:, :, 1 : width + 1].flatten(2)
    for top in range(0, height, down * tile):
        tops = range(top, min(top + down * tile, height), tile)
        for number, first in enumerate(tops):
            start, stop = max(first - 1, 0), min(first + tile + 1, height)
            present = spread[:, start - first + 1 : stop - first + 1]
            torch.mm(present, x[start:stop].flatten(1), out=inside[:, number])
        count = len(tops) * across
        for line, kernel, offset, product in zip(columns, kernels, biases, products, strict=True):
            tiles = line.unfold(0, side, tile)[:count].transpose(1, 2)
            points = torch.bmm(spread.expand(count, -1, -1), tiles).view(1, 1, count, -1)
            # Dilation changes nothing in a 1×1 kernel, but gets oneDNN on a single thread too.
            mixed = F.conv2d(points.permute(0, 3, 1, 2), kernel, offset, dilation=2, groups=side)
            mixed = mixed.permute(0, 2, 3, 1).reshape(count, side, outputs)
            target = product.view(-1, tile, outputs)[:count]
            torch.bmm(gather.expand(count, -1, -1), mixed, out=target)
        for number, first in enumerate(tops):
            target = out[first : first + tile].flatten(1)
            torch.mm(gather[: len(target)], products[:, number, : width * outputs], out=target)


def _convolved(x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
    out = empty_map(len(x), len(weight), *x.shape[2:])
    kernels = _kernels(weight, tile)
    for image, target in zip(x.permute(0, 2, 3, 1), out.permute(0, 2, 3, 1), strict=True):
        _convolve(image.contiguous(), kernels, bias, target, tile)
    return out


def _at_points(x: Tensor, matrix: Tensor, tile: int, top: int, down: int) -> Tensor:
    """Return `down` rows of the tiles of (H, W, C) at every point, as (side, tiles, side, C).

    The matrix is (side, side) for tiles that overlap, and (side, tile) for those that do not.
    """
    (height, width, channels), (side, span) = x.shape, matrix.shape
    margin = (span - tile) // 2
    row = round_up(width + 2, tile)
    lines = x.new_zeros(side, down * row + 2, channels)
    inside = lines[:, :-2].unflatten(1, (down, row))[:, :, margin : margin + width].flatten(2)
    for number in range(down):
        first = top + number * tile - margin
        start, stop = max(first, 0), min(first + span, height)
        torch.mm(
            matrix[:, start - first : stop - first], x[start:stop].flatten(1), out=inside[:, number]
        )
    count = down * row // tile
    points = empty(side, count, side, channels)
    for line, target in zip(lines, points, strict=True):
        tiles = line.unfold(0, span, tile)[:count].transpose(1, 2)
        torch.bmm(matrix.expand(count, -1, -1), tiles, out=target)
    return points


def _weight_gradient(x: Tensor, gradient: Tensor, tile: int) -> Tensor:
    """Sum the products of the input and the output's gradient at each point, and map them back."""
    (_, inputs, height, width), outputs, side = x.shape, gradient.shape[1], tile + 2
    spread, mix, gather = (x.new_tensor(matrix) for matrix in _matrices(tile))
    sums = empty(side, side, outputs, inputs).zero_()
    most = max(_STRIP_VALUES // (2 * side * width * max(inputs, outputs)), 4)
    for pair in zip(x, gradient, strict=True):
        image, pull = (part.permute(1, 2, 0).contiguous() for part in pair)
        for top in range(0, height, most * tile):
            down = min(most, divide_up(height - top, tile))
            values = _at_points(image, spread, tile, top, down)
            pulls = _at_points(pull, gather.T.contiguous(), tile, top, down)
            for total, left, right in zip(sums, pulls, values, strict=True):
                total.baddbmm_(left.permute(1, 2, 0), right.transpose(0, 1))
    return (mix.T @ sums.view(side * side, -1)).view(3, 3, outputs, inputs).permute(2, 3, 0, 1)


class _Learning(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.tile = tile
        return _convolved(x, weight, bias, tile)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @reusing_memory()
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,) = gradients
        x, weight = ctx.saved_tensors
        for_input = for_weight = None
        if ctx.needs_input_grad[0]:
            mirrored = weight.flip(2, 3).transpose(0, 1)
            for_input = _convolved(gradient, mirrored, x.new_zeros(len(mirrored)), ctx.tile)
        if ctx.needs_input_grad[1]:
            for_weight = torch.empty_like(weight).copy_(_weight_gradient(x, gradient, ctx.tile))
        return for_input, for_weight, gradient.sum((0, 2, 3)), None


def _fastest_tile(x: Tensor, outputs: int, precise: bool) -> int | None:
    """Return the side of the fastest tile, or None for the plain convolution."""
    positions = x.shape[-2] * x.shape[-1]
    if not can_use_float32_kernels(x) or positions < _FEWEST_POSITIONS:
        return None
    narrowest = min(x.shape[1], outputs)
    if precise:
        return 2 if narrowest >= _PRECISE_NARROWEST and x.shape[1] >= _PRECISE_INPUTS else None
    if narrowest < _NARROWEST:
        return None
    return 6 if positions >= _POSITIONS_FOR_LARGE_TILES else 4


def _doubled(x: Tensor, weight: Tensor, bias: Tensor, tile: int) -> Tensor:
    """Make each position a block of 2×2, with weights (2, 2, O, C, 3, 3) and biases (2, 2, O).

    The even and the odd rows are a convolution each, so the results land where they belong.
    """
    batch, _, height, width = x.shape
    out = empty(batch, height, 2, width, 2 * bias.shape[2])
    images = x.permute(0, 2, 3, 1).contiguous()
    for row in (0, 1):
        kernels = _kernels(weight[row].flatten(0, 1), tile)
        for image, target in zip(images, out, strict=True):
            _convolve(image, kernels, bias[row].flatten(), target[:, row], tile)
    return out.view(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class Conv3x3(nn.Conv2d):
    """Takes Winograd's way where that is faster, in inference and in training.

    Args:
        inputs: The channels in.
        outputs: The channels out.
        precise: Use only the smallest tile, which rounds no worse than a plain convolution. The
            larger ones are harmless in a transform, but would eat into the drift guard's margin.
    """

    def __init__(self, inputs: int, outputs: int, precise: bool) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
        self._precise = precise

    def forward(self, input: Tensor) -> Tensor:
        tile = _fastest_tile(input, self.out_channels, self._precise)
        if tile is None or self.bias is None:
            return super().forward(input)
        if can_use_inference_kernels(input):
            return _convolved(input, self.weight, self.bias, tile)
        if self.training:  # In latent refinement it would find the weight's gradient in vain.
            return _Learning.apply(input, self.weight, self.bias, tile)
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
        return _doubled(input, weight, bias, tile)


class Transposed5x5(nn.ConvTranspose2d):
    """Doubles the resolution. Each of the four phases of its output is a 3×3 convolution."""

    def __init__(self, inputs: int, outputs: int, precise: bool) -> None:
        super().__init__(inputs, outputs, 5, 2, padding=2, output_padding=1)
        self._precise = precise

    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        tile = _fastest_tile(input, self.out_channels, self._precise)
        # The phases are padded from 25 taps to 36, so only the largest tile pays.
        if (
            tile != 6
            or not can_use_inference_kernels(input)
            or self.bias is None
            or output_size is not None
        ):
            return super().forward(input, output_size)
        taps = F.pad(self.weight, (0, 1, 0, 1)).unflatten(3, (3, 2)).unflatten(2, (3, 2))
        weight = taps.flip(2, 4).permute(3, 5, 1, 0, 2, 4)
        return _doubled(input, weight, self.bias.expand(2, 2, -1), tile)
