"""A linear lapped transform with a learned correction, which trains in minutes on a CPU."""

from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from lic_zoo.components.transforms._lapped_basis import (
    COMPONENTS,
    Basis,
    conv_and_shuffle,
    conv_on_amplified_cells,
    starting_filters,
)
from lic_zoo.interfaces import Transform
from lic_zoo.layers import (
    GatedBlock,
    TokenMixingBlock,
    conv,
    full_precision,
    halves,
    shuffle,
    zeroed,
)
from lic_zoo.options import Depth, Width

_STEP = 0.1656
"""The quantization step at rate setting 0, for pixel values from 0 to 1. It suits λ = 0.012."""

_CELL = 8  # The correction networks treat each cell of 8×8 pixels as one position.
_CELL_CHANNELS = 3 * _CELL**2


def _conv_and_shuffle(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if torch.jit.is_tracing():
        return conv_and_shuffle(layer, x)
    return shuffle(layer(x), 2)


def _cells(x: Tensor) -> Tensor:
    """Rearrange an image (B, 3, H, W) into cells, (B, 192, H/8, W/8)."""
    return F.pixel_unshuffle(x, _CELL).contiguous(memory_format=torch.channels_last)


def _step_ratio(rate: Tensor) -> Tensor:
    """Return each image's quantization step divided by the step at rate setting 0."""
    return (-rate / 2).exp().view(-1, 1, 1, 1)


def _detail_gain(ratio: Tensor) -> Tensor:
    """Return the gain that scales the image detail that matters at this bit rate to about 1."""
    return 4 * (_STEP * ratio).rsqrt()


def _amplify_detail(cells: Tensor, ratio: Tensor) -> Tensor:
    """Amplify the differences from each cell's mean colour, and leave the mean unchanged."""
    grouped = cells.permute(0, 2, 3, 1).unflatten(3, (3, -1))  # (B, H/8, W/8, 3, 64)
    emphasised = torch.lerp(grouped.mean(4, keepdim=True), grouped, _detail_gain(ratio)[..., None])
    return emphasised.flatten(3).permute(0, 3, 1, 2)


class _GatedBlocks(nn.ModuleList):
    def __init__(self, channels: int, count: int) -> None:
        super().__init__(GatedBlock(channels) for _ in range(count))

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        for block in self:
            x = block(x, rate)
        return x


class _MixingBlocks(nn.Module):
    """Token-mixing blocks. Each block's input gets a learned bias times the rate setting."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__()
        self.shifts = nn.ParameterList(torch.zeros(channels) for _ in range(count))
        self.layers = nn.ModuleList(TokenMixingBlock(channels) for _ in range(count))

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        for shift, layer in zip(self.shifts, self.layers, strict=True):
            x = layer(x + (rate[:, None] / 2 * shift)[:, :, None, None].to(x.dtype))
        return x


class _FineBlock(nn.Sequential):
    """The branch of a residual block at 1/4 of the resolution."""

    def __init__(self, channels: int) -> None:
        super().__init__(conv(channels, channels, 3), nn.ReLU(), conv(channels, channels))

    def neutralize(self) -> None:
        zeroed(self[-1])


class _FineBlocks(nn.ModuleList):
    """Residual blocks at 1/4 of the resolution, whose kernels are shared across a cell."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__(_FineBlock(channels) for _ in range(count))

    def forward(self, x: Tensor) -> Tensor:
        for block in self:
            x = x + block(x)
        return x


def _fine_stem(channels: int) -> nn.Conv2d:
    """Return a convolution of stride 4 on pixels. Its kernels start with a mean of zero.

    The local brightness is much larger than the detail, and would otherwise dominate the output.
    """
    stem = nn.Conv2d(3, channels, 8, stride=4, padding=2)
    with torch.no_grad():
        stem.weight -= stem.weight.mean((2, 3), keepdim=True)
    return stem


def _shrinkage_correction(control: Tensor, coefficients: Tensor) -> Tensor:
    """Return a + b · c / (1 + c²), where `control` is [a, b] and c are the coefficients.

    c is in quantization steps. A negative b shrinks small coefficients towards zero, and leaves
    large ones almost unchanged.
    """
    offset, pull = halves(full_precision(control))
    return torch.addcmul(offset, pull, coefficients / (1 + coefficients.square()))


class _Sizes(NamedTuple):
    latent: int
    blocks: Callable[[int, int], nn.Module]
    channels: int
    depth: int
    fine_channels: int
    fine_depth: int


class _Analysis(nn.Module):
    def __init__(self, sizes: _Sizes, shrinkage: bool) -> None:
        super().__init__()
        self._shrinkage = shrinkage
        self.basis = Basis(sizes.latent)
        self.log_gain = nn.Parameter(torch.zeros(sizes.latent, 1, 1))
        self.stem = conv(_CELL_CHANNELS, sizes.channels)
        self.blocks = sizes.blocks(sizes.channels, sizes.depth)
        outputs = 2 * sizes.latent if shrinkage else sizes.latent
        self.head = zeroed(nn.Conv2d(sizes.channels, outputs, 2, stride=2))
        self.fine = None
        if sizes.fine_depth:
            self.fine = nn.Sequential(
                _fine_stem(sizes.fine_channels),
                _FineBlocks(sizes.fine_channels, sizes.fine_depth),
                nn.Conv2d(sizes.fine_channels, sizes.channels, 2, stride=2),
            )

    def forward(self, x: Tensor, rate: Tensor | None = None) -> Tensor:
        rate = x.new_zeros(len(x)) if rate is None else rate
        ratio = _step_ratio(rate)
        x = x - 0.5
        linear = self.basis.analyze(x) * (self.log_gain.exp() / _STEP)
        features = self.stem(_amplify_detail(_cells(x), ratio))
        if self.fine is not None:
            features = features + self.fine(x * _detail_gain(ratio))
        correction = self.head(self.blocks(features, rate))
        if self._shrinkage:
            correction = _shrinkage_correction(correction, linear / ratio)
        return linear + correction * (ratio / 2)


class _Synthesis(nn.Module):
    def __init__(self, sizes: _Sizes) -> None:
        super().__init__()
        self.basis = Basis(sizes.latent)
        self.log_gain = nn.Parameter(torch.zeros(sizes.latent, 1, 1))
        self.from_latent = conv(sizes.latent, 4 * sizes.channels)
        self.from_picture = conv(_CELL_CHANNELS, sizes.channels)
        self.blocks = sizes.blocks(sizes.channels, sizes.depth)
        self.head = zeroed(conv(sizes.channels, _CELL_CHANNELS))
        self.fine_from_blocks = conv(sizes.channels, 4 * sizes.fine_channels)
        self.fine_from_picture = _fine_stem(sizes.fine_channels)
        self.fine_blocks = _FineBlocks(sizes.fine_channels, sizes.fine_depth)
        self.fine_head = zeroed(conv(sizes.fine_channels, 3 * 4**2))

    def forward(self, y_hat: Tensor, rate: Tensor | None = None) -> Tensor:
        rate = y_hat.new_zeros(len(y_hat)) if rate is None else rate
        ratio = _step_ratio(rate)
        x = self.basis.synthesize(y_hat * (self.log_gain.exp() * _STEP))
        if torch.jit.is_tracing():
            gain = _detail_gain(ratio)
            detail = conv_on_amplified_cells(self.from_picture, x, _CELL, gain)
        else:
            detail = self.from_picture(_amplify_detail(_cells(x), ratio))
        size = ratio * (_STEP / 10)  # Corrections are a fraction of a quantization step.
        coarse = _conv_and_shuffle(self.from_latent, F.softsign(y_hat / ratio))
        coarse = self.blocks(coarse + detail, rate)
        x = x + shuffle(self.head(coarse) * size, _CELL)
        fine = self.fine_from_picture(x * _detail_gain(ratio))
        fine = self.fine_blocks(fine + _conv_and_shuffle(self.fine_from_blocks, coarse))
        return x + shuffle(self.fine_head(fine) * size, 4) + 0.5


class LappedTransform(Transform):
    """A linear lapped transform with learned corrections, as used by `lite` and `mlicv2-small`.

        y = A x + f(x),  x̂ = S ŷ + g(S ŷ, ŷ)

    x is the image, y is the latent, and x̂ and ŷ are their reconstructions. A and S are the linear
    analysis and synthesis, with separable filters of 32 taps and a stride of 16. They are
    initialized as a lapped DCT whose channels are sorted by typical magnitude. f and g are the
    correction networks, whose outputs start at zero. The untrained transform is therefore already a
    working codec.

    The starting basis is from "Lapped Transform via Time-Domain Pre- and Post-Filtering", by Trac
    Tran, Jie Liang and Chengjie Tu: <https://doi.org/10.1109/TSP.2003.811222>.

    Shapes:
        x is (B, 3, H, W), and y is (B, `latent_channels`, H/16, W/16).

    Args:
        latent_channels: The number of coefficients that are kept, out of the 768 of a 16×16 RGB
            block.
        channels: The channel count of f and g at 1/8 of the image's resolution.
        analysis_depth: The number of blocks in f at 1/8 of the resolution.
        synthesis_depth: The number of blocks in g at 1/8 of the resolution.
        fine_channels: The channel count of f and g at 1/4 of the resolution.
        fine_depth: The number of residual blocks in g at 1/4 of the resolution.
        analysis_fine_depth: The number of residual blocks in f at 1/4 of the resolution. With 0, f
            has no branch at that resolution.
        block: The type of the blocks at 1/8 of the resolution: the cheap `gated` block, or MLICv2's
            `token_mixing`.
        shrinkage: If true, f also predicts how much to shrink each small coefficient towards zero.
    """

    smooth_channels = 3  # The DC coefficients of the three colour channels.
    ranked_channels = True

    def __init__(
        self,
        *,
        latent_channels: Annotated[int, Field(ge=1, le=COMPONENTS)] = 320,
        channels: Width = 128,
        analysis_depth: Depth = 3,
        synthesis_depth: Depth = 5,
        fine_channels: Width = 32,
        fine_depth: Depth = 3,
        analysis_fine_depth: Depth = 0,
        block: Literal["gated", "token_mixing"] = "gated",
        shrinkage: bool = False,
    ) -> None:
        super().__init__()
        self.latent_channels = latent_channels
        blocks = _GatedBlocks if block == "gated" else _MixingBlocks
        reach = 1 if block == "gated" else TokenMixingBlock.reach
        coarse_halo = _CELL * reach * max(analysis_depth, synthesis_depth)
        self.halo = self.stride + coarse_halo + 4 * max(fine_depth, analysis_fine_depth)
        sizes = _Sizes(
            latent_channels, blocks, channels, synthesis_depth, fine_channels, fine_depth
        )
        self.analysis: _Analysis = _Analysis(
            sizes._replace(depth=analysis_depth, fine_depth=analysis_fine_depth), shrinkage
        )
        self.synthesis: _Synthesis = _Synthesis(sizes)

    def initialize(self) -> None:
        with torch.device("cpu"):  # The filters are computed in float64, which MPS lacks.
            analysis, synthesis = starting_filters()
        self.analysis.basis.start_from(analysis)
        self.synthesis.basis.start_from(synthesis)

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(x, rate)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        return self.synthesis(y_hat, rate)
