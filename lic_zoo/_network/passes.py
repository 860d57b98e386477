"""The records of a pass of the coding loop, and the plan of passes that an order defines.

A `Pass` says which elements are coded, and a `Prediction` adds their distribution. What the decoder
knows at that point is in the `View`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lic_zoo._utils.devices import to_device
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Layout, Order, Probe, View

MAX_PASSES = 16


class Wavefront(NamedTuple):
    """The positions that a serial order codes together. See `serial.py`.

    Attributes:
        step: The number of this wavefront: slope · row + column at each of its positions.
        steps: slope · row + column for every position of the latent, (1, 1, H, W).
        positions: The indexes row · W + column of this wavefront's positions, from the top down.
        known_positions: The indexes of the positions of all earlier wavefronts, in coding order.
    """

    step: int
    steps: Tensor
    positions: Tensor
    known_positions: Tensor

    @property
    def is_last(self) -> bool:
        return len(self.known_positions) + len(self.positions) == self.steps.numel()


@dataclass(frozen=True)
class Pass:
    """The elements that are coded together.

    Attributes:
        latent: The name of their latent, `y` or `z`.
        channels: The range of that latent's channels that the current slice covers.
        mask: 1 at the elements that the pass codes, and 0 elsewhere.
        positions: The indexes row · W + column at which `mask` has a 1 in any channel.
        elements: With channel groups, a pass codes only some of the channels at its N `positions`.
            These are their indexes in the flattened (N, C) array. Without groups, it is None.
        for_view: The other fields of the `View` that follow from the order.
        for_embedding: `mask` and `known` with a single channel, which is 1 where any channel is.
        wavefront: Under a serial order, the wavefront that is being coded. The pass and its
            prediction then hold only its N positions, with H = N and W = 1.
    """

    latent: str
    channels: slice
    mask: Tensor
    positions: Tensor
    elements: Tensor | None = None
    for_view: dict[str, Any] = field(default_factory=dict)
    for_embedding: dict[str, Any] = field(default_factory=dict)
    wavefront: Wavefront | None = None


@dataclass(frozen=True, kw_only=True)
class Prediction(Pass):
    """A pass with the predicted distribution of its elements.

    Attributes:
        mean: The predicted means, or the prior's medians. A symbol is an offset from this value.
        scale: The predicted scales, or None if the latent is coded with a prior for each channel.
        extra: The distribution's parameters other than the mean and the scale, such as a shape.
        keep: The scores of the `Skip` component, or None if it did not run. An element is coded if
            its score is above 0, and skipped otherwise.
        view: The view from before the pass, with `mean` and `scale` filled in. It is None for z.
        features: The concatenated context features. It is None for z.
    """

    mean: Tensor
    scale: Tensor | None = None
    extra: tuple[Tensor, ...] = ()
    keep: Tensor | None = None
    view: View | None = None
    features: Tensor | None = None

    def without_activations(self) -> "Prediction":
        """Return a copy without the contexts' tensors, which are too large to keep per pass."""
        view = None if self.view is None else replace(self.view, scratch={})
        return replace(self, view=view, features=None)


Step = Callable[[Prediction], Tensor]
"""Returns the symbols of a pass, by quantizing the latent or by reading the bitstream.

The symbols are shaped like `prediction.mean`. They are 0 wherever the mask is 0, and also at
skipped elements if skipping is lossy. No other part of the coding loop sees y or the bitstream.
"""


@dataclass(frozen=True)
class Watch:
    """Collects the contexts' attention weights for `Model.inspect`.

    Attributes:
        position: The row and column of y whose attention weights are requested.
        probes: One `Probe` for each context label, slice index and pass index.
    """

    position: tuple[int, int]
    probes: dict[tuple[str, int, int], Probe] = field(default_factory=dict)


def count_groups(order: Order) -> int:
    """Return the number of channel groups in an order's masks."""
    with torch.device("cpu"):
        masks = order.masks(8 * order.multiple, 8 * order.multiple)
    return max(masks.shape[1], 1) if isinstance(masks, Tensor) and masks.ndim == 4 else 1


def checked_masks(order: Order, groups: int, size: tuple[int, int]) -> Tensor:
    """Return the order's masks as booleans of shape (passes, groups, H, W).

    Raise `ComponentError` unless every element belongs to exactly one pass.
    """
    with torch.device("cpu"):
        masks = order.masks(*size)
    name = type(order).__name__
    full = order.passes, groups, *size
    expected = (order.passes, *size) if groups == 1 else full
    if not isinstance(masks, Tensor) or masks.shape not in (expected, full):
        found = tuple(masks.shape) if isinstance(masks, Tensor) else type(masks).__name__
        raise ComponentError(f"{name}.masks returned {found}, but the shape must be {expected}.")
    masks = masks.cpu().bool().reshape(full)
    pass_counts = masks.sum(0)
    for wrong, fault in ((pass_counts > 1, "overlap"), (pass_counts < 1, "leave a gap")):
        if wrong.any():
            group, row, column = wrong.nonzero()[0].tolist()
            where = f" in group {group}" if groups > 1 else ""
            raise ComponentError(
                f"The masks of {name} {fault} at row {row}, column {column} of "
                f"{size[0]}×{size[1]}{where}. Each position must be in exactly one pass."
            )
    return masks


def plan_passes(
    order: Order, layout: Layout, size: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> list[Pass]:
    """Return every pass of every slice of y, in coding order.

    The masks and indexes are computed on the CPU, which avoids GPU synchronizations.
    """
    masks = checked_masks(order, layout.groups, size)

    def as_map(mask: Tensor) -> Tensor:
        return to_device(mask[None].to(dtype, memory_format=torch.channels_last), device)

    def as_indexes(mask: Tensor) -> Tensor:
        return to_device(mask.flatten().nonzero()[:, 0], device)

    passes = {}
    for number in range(layout.passes):
        own, earlier = masks[number], masks[:number].any(0)  # (groups, H, W) each
        own_any, earlier_any = own.any(0, keepdim=True), earlier.any(0, keepdim=True)
        mask, known, positions = as_map(own_any), as_map(earlier_any), as_indexes(own_any)
        by_position = {"mask": mask, "known": known}
        common = {"known_positions": as_indexes(earlier_any), "known_groups": as_map(earlier)}
        for index, width in enumerate(layout.slices):
            elements = None
            if layout.groups > 1:
                groups = torch.arange(width, device="cpu") * layout.groups // width
                mask, known = as_map(own[groups]), as_map(earlier[groups])
                elements = as_indexes(own[groups].permute(1, 2, 0)[own.any(0)])
            channels = slice(layout.before(index), layout.before(index + 1))
            fields = {"index": index, "pass_index": number, "known": known, **common}
            passes[index, number] = Pass(
                "y", channels, mask, positions, elements, fields, by_position
            )
    return [passes[place] for place in layout.places()]
