"""A linear lapped transform with a learned correction, which trains in minutes on a CPU."""

from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from lic_zoo.components.transforms import _lapped_export
from lic_zoo.components.transforms._lapped_basis import COMPONENTS, Basis, starting_filters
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
"""The quantisation step at rate setting 0, for pixels from 0 to 1. It suits λ = 0.012."""

_CELL = 8  # The side of the pixel cells that the correction works on.
_CELL_CHANNELS = 3 * _CELL**2


def _conv_and_shuffle(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if torch.jit.is_tracing():
        return _lapped_export.conv_and_shuffle(layer, x)
    return shuffle(layer(x), 2)


def _cells(x: Tensor) -> Tensor:
    return F.pixel_unshuffle(x, _CELL).contiguous(memory_format=torch.channels_last)


def _step_ratio(rate: Tensor) -> Tensor:
    """Return each image's quantisation step, relative to that at rate setting 0."""
    return (-rate / 2).exp().view(-1, 1, 1, 1)


def _contrast(ratio: Tensor) -> Tensor:
    """Return the gain that brings the detail which matters at this rate to about 1."""
    return 4 * (_STEP * ratio).rsqrt()


def _emphasise(cells: Tensor, ratio: Tensor) -> Tensor:
    """Amplify what lies within each cell, and keep its mean colour as it is."""
    grouped = cells.permute(0, 2, 3, 1).unflatten(3, (3, -1))  # (B, H/8, W/8, 3, 64)
    emphasised = torch.lerp(grouped.mean(4, keepdim=True), grouped, _contrast(ratio)[..., None])
    return emphasised.flatten(3).permute(0, 3, 1, 2)


class _GatedBlocks(nn.ModuleList):
    def __init__(self, channels: int, count: int) -> None:
        super().__init__(GatedBlock(channels) for _ in range(count))

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        for block in self:
            x = block(x, rate)
        return x


class _MixingBlocks(nn.Module):
    """Token-mixing blocks, each after a shift of its input in proportion to the rate setting."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__()
        self.shifts = nn.ParameterList(torch.zeros(channels) for _ in range(count))
        self.layers = nn.ModuleList(TokenMixingBlock(channels) for _ in range(count))

    def forward(self, x: Tensor, rate: Tensor) -> Tensor:
        for shift, layer in zip(self.shifts, self.layers, strict=True):
            x = layer(x + (rate[:, None] / 2 * shift)[:, :, None, None].to(x.dtype))
        return x


class _FineBlocks(nn.ModuleList):
    """Residual blocks at 1/4 of the resolution, where one kernel serves every place in a cell."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__(
            nn.Sequential(conv(channels, channels, 3), nn.ReLU(), conv(channels, channels))
            for _ in range(count)
        )

    def forward(self, x: Tensor) -> Tensor:
        for block in self:
            x = x + block(x)
        return x


def _fine_stem(channels: int) -> nn.Conv2d:
    """Return a convolution from pixels to 1/4, blind at first to the far larger brightness."""
    stem = nn.Conv2d(3, channels, 8, stride=4, padding=2)
    with torch.no_grad():
        stem.weight -= stem.weight.mean((2, 3), keepdim=True)
    return stem


def _per_coefficient(control: Tensor, coefficients: Tensor) -> Tensor:
    """Return a + b · c / (1 + c²) for coefficients c in steps, where `control` is [a, b].

    A negative b pulls small coefficients towards zero and leaves large ones alone.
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
        features = self.stem(_emphasise(_cells(x), ratio))
        if self.fine is not None:
            features = features + self.fine(x * _contrast(ratio))
        correction = self.head(self.blocks(features, rate))
        if self._shrinkage:
            correction = _per_coefficient(correction, linear / ratio)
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
            gain = _contrast(ratio)
            detail = _lapped_export.conv_on_amplified_cells(self.from_picture, x, _CELL, gain)
        else:
            detail = self.from_picture(_emphasise(_cells(x), ratio))
        size = ratio * (_STEP / 10)  # Corrections are a fraction of a step.
        coarse = _conv_and_shuffle(self.from_latent, F.softsign(y_hat / ratio))
        coarse = self.blocks(coarse + detail, rate)
        x = x + shuffle(self.head(coarse) * size, _CELL)
        fine = self.fine_from_picture(x * _contrast(ratio))
        fine = self.fine_blocks(fine + _conv_and_shuffle(self.fine_from_blocks, coarse))
        return x + shuffle(self.fine_head(fine) * size, 4) + 0.5


class LappedTransform(Transform):
    """A linear codec plus learned corrections, as in `lite` and `mlicv2-small`.

        y = A x + f(x),  x̂ = S ŷ + g(S ŷ, ŷ)

    A and S have separable filters of 32 taps at a stride of 16. They start as a lapped DCT with
    its channels ordered by strength, and f and g start at zero, so the untrained pair is already
    a working transform codec.

    The starting basis is from "Lapped Transform via Time-Domain Pre- and Post-Filtering", by Trac
    Tran, Jie Liang and Chengjie Tu: <https://doi.org/10.1109/TSP.2003.811222>.

    Shapes:
        (B, 3, H, W) to (B, latent_channels, H/16, W/16), and back.

    Args:
        latent_channels: How many of a block's 768 components are kept.
        channels: The width of the corrections at 1/8 of the resolution.
        analysis_depth: Their blocks in the analysis.
        synthesis_depth: Their blocks in the synthesis.
        fine_channels: The width of the corrections at 1/4 of the resolution.
        fine_depth: Their residual blocks in the synthesis.
        analysis_fine_depth: Their residual blocks in the analysis. With 0 it has no such part.
        block: The blocks at 1/8: cheap `gated` ones, or MLICv2's `token_mixing`.
        shrinkage: Let the analysis also pull each small coefficient towards zero.
    """

    smooth_channels = 3  # The mean of each block, in three colours.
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
        with torch.device("cpu"):  # It needs float64, which MPS lacks.
            analysis, synthesis = starting_filters()
        self.analysis.basis.start_from(analysis)
        self.synthesis.basis.start_from(synthesis)

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        return self.analysis(x, rate)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        return self.synthesis(y_hat, rate)
