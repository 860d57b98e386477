"""What the components of an entropy model receive: `Layout` when built, and `View` when called."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

ContextWidths = Sequence[Sequence[int]]
"""`widths[i][p]` is the total channel count of all context features in pass p of slice i."""


@dataclass(frozen=True)
class Layout:
    """How the latent y is divided for coding. The library derives it from the recipe.

    Attributes:
        slices: The channel count of each slice, in coding order.
        passes: The number of passes over each slice. A checkerboard has 2, and its anchors are
            coded in pass 0.
        hyper_channels: The channel count of the hyperprior's features, or 0 if the model has no
            hyperprior.
        groups: The number of channel groups into which the order divides each slice, so that each
            group has its own masks. In a slice with C channels, channel c belongs to the group
            `c * groups // C`. Default: `1`.
        smooth_channels: The number of leading channels of y that look like a thumbnail of the
            image, copied from `Transform.smooth_channels`. Default: `0`.
        slope: The slope of the wavefronts, copied from `Order.slope`. It is above 0 only if the
            order is serial (spatially autoregressive). Default: `0`.
    """

    slices: tuple[int, ...]
    passes: int
    hyper_channels: int
    groups: int = 1
    smooth_channels: int = 0
    slope: int = 0

    def before(self, index: int) -> int:
        """Return the total channel count of the slices before slice `index`."""
        return sum(self.slices[:index])

    def places(self) -> list[tuple[int, int]]:
        """Return the pair (slice index, pass index) for every pass, in coding order."""
        return [(i, p) for i in range(len(self.slices)) for p in range(self.passes)]


@dataclass(frozen=True)
class Probe:
    """A request from `Model.inspect` that a context or a wrapper record its attention weights.

    A component may ignore the request. To answer it, store tensors in `found` when `view.probe` is
    not None.

    Attributes:
        position: The row and column of y whose attention weights are requested.
        found: The answer, which starts empty. The key `attention` takes the weight that `position`
            gives to every position, (B, H, W). The key `entries` takes weights over the N entries
            of a context's learned dictionary, and the key `channels` takes weights over N channels,
            both as (B, N).
    """

    position: tuple[int, int]
    found: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class View:
    """Everything that the decoder knows at one pass over one slice. Do not modify its tensors.

    Most components receive the view from before the pass is decoded. A `Residual` and an
    `Embedding` receive the view from after the pass, so their `anchors` and `anchor_symbols`
    include the elements of this pass.

    For a context that sets `reads_raw_slices = False`, `slices` and `anchors` hold the features of
    the model's `Embedding`, if it has one. In the shapes, Cᵢ is the channel count of slice i, and H
    and W are the height and width of y.

    Attributes:
        index: The index i of the current slice, counted from 0.
        pass_index: The index of the current pass within the slice, counted from 0.
        hyper: The hyperprior's features, (B, `layout.hyper_channels`, H, W).
        slices: ŷ for each earlier slice j, (B, Cⱼ, H, W), including its latent residual prediction.
        symbols: The symbols of each earlier slice j, as floats, (B, Cⱼ, H, W). They are whole
            numbers, unless the quantizer uses a trellis, or the rounding is relaxed for training or
            latent refinement.
        anchors: The decoded part of the current slice of ŷ, (B, Cᵢ, H, W), with zeros where nothing
            has been decoded yet. The name comes from the checkerboard, but the tensor holds all the
            earlier passes of any order.
        anchor_symbols: The symbols of the elements in `anchors`, with zeros elsewhere,
            (B, Cᵢ, H, W).
        mask: 1 at the elements that this pass codes, and 0 elsewhere. The shape is (1, 1, H, W), or
            (1, Cᵢ, H, W) if the order has channel groups. A context that reads an embedding's
            features always gets (1, 1, H, W), with 1 at the positions where any channel is coded.
            In a checkerboard, pass 0 codes the positions where row + column is odd.
        rate: The rate setting of each image, (B,): ln(λ / λ₀), where λ₀ is the geometric centre of
            the model's range of λ. It is 0 in a model that was trained for a single λ.
        scratch: A dictionary that lasts while one image or batch is coded. To keep a value for a
            later pass or slice, write `view.scratch[self] = value`.
        known: 1 at the elements of the current slice that earlier passes have coded, and 0
            elsewhere. It has the shape of `mask`.
        positions: The indexes `row * W + column` of the N positions at which this pass codes any
            channel, (N,). Pass them to `layers.take`. They are precomputed because calling
            `nonzero` on the mask would force a GPU synchronization.
        known_positions: The indexes `row * W + column` of the positions at which earlier passes
            over the current slice have coded any channel.
        known_groups: `known` with one channel for each channel group, (1, `layout.groups`, H, W).
        spreads: For every slice j, the typical magnitude of each channel of y at this rate setting,
            in quantization steps, (B, Cⱼ, 1, 1). Use it to normalize a network's inputs and
            outputs. The recipe's field `entropy_model.spread` chooses how it is estimated.
        sparse: True if the context's features will be read only at `positions`, so that the context
            does not need to compute them at any other position.
        probe: A `Probe` while `Model.inspect` runs, and None otherwise.
        mean: The means that were predicted for this pass, (B, Cᵢ, H, W), valid where `mask` is 1.
            It is set for a `Skip`, a `Quantizer`, a `Residual` and an `Embedding`, and is None for
            the components that run before the prediction.
        scale: The scales that were predicted for this pass, with the shape of `mean` and for the
            same components. It is always None in a model that has no `Parameters` component.
    """

    index: int
    pass_index: int
    hyper: Tensor
    slices: tuple[Tensor, ...]
    symbols: tuple[Tensor, ...]
    anchors: Tensor
    anchor_symbols: Tensor
    mask: Tensor
    rate: Tensor
    scratch: dict[Any, Any]
    known: Tensor
    positions: Tensor
    known_positions: Tensor
    known_groups: Tensor
    spreads: tuple[Tensor, ...] = ()
    sparse: bool = False
    probe: Probe | None = None
    mean: Tensor | None = None
    scale: Tensor | None = None
