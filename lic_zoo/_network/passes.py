"""An order's masks, checked and made ready for the coding loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from lic_zoo._network.wavefronts import Wavefront, plan_wavefronts
from lic_zoo._utils.devices import to_device
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Layout, Order

MAX_PASSES = 16


class Pass(NamedTuple):
    """One pass over one slice. The fields that a `View` has too mean the same here.

    Attributes:
        mask_any: 1 at the positions where `mask` has any channel, (1, 1, H, W).
        known_any: The same for `known`.
        visible: The same for both together.
        elements: With channel groups, the flat indexes of the coded elements among all the
            channels at `positions`.
        front: Under a serial order, the part of the pass to code now.
        stand_in: In place of `front` in training: what serial contexts read as the decoded slice.
    """

    slice_index: int
    pass_index: int
    mask: Tensor
    known: Tensor
    positions: Tensor
    known_positions: Tensor
    known_groups: Tensor
    mask_any: Tensor
    known_any: Tensor
    visible: Tensor
    elements: Tensor | None
    front: Wavefront | None = None
    stand_in: Tensor | None = None


def count_groups(order: Order) -> int:
    """Return the number of channel groups in an order's masks."""
    with torch.device("cpu"):
        masks = order.masks(8 * order.multiple, 8 * order.multiple)
    return max(masks.shape[1], 1) if isinstance(masks, Tensor) and masks.ndim == 4 else 1


def checked_masks(order: Order, groups: int, size: tuple[int, int]) -> Tensor:
    """Return (passes, groups, H, W) booleans, or raise unless each element is in exactly one."""
    with torch.device("cpu"):
        masks = order.masks(*size)
    name = type(order).__name__
    full = order.passes, groups, *size
    due = (order.passes, *size) if groups == 1 else full
    if not isinstance(masks, Tensor) or masks.shape not in (due, full):
        found = tuple(masks.shape) if isinstance(masks, Tensor) else type(masks).__name__
        raise ComponentError(f"{name}.masks returned {found} where {due} is due.")
    masks = masks.cpu().bool().reshape(full)
    times = masks.sum(0)
    for wrong, fault in ((times > 1, "overlap"), (times < 1, "leave a gap")):
        if wrong.any():
            group, row, column = wrong.nonzero()[0].tolist()
            where = f" in group {group}" if groups > 1 else ""
            raise ComponentError(
                f"The masks of {name} {fault} at row {row}, column {column} of "
                f"{size[0]}×{size[1]}{where}. Each position must lie in exactly one pass."
            )
    return masks


def plan_passes(
    order: Order,
    layout: Layout,
    size: tuple[int, int],
    like: Tensor,
    stand_in: Tensor | None = None,
) -> list[Pass]:
    """Return every pass in coding order, on the device of `like`.

    The masks are worked out on the CPU, so that a GPU never has to wait. A serial order's pass is
    listed once for each wavefront, unless there is a `stand_in` for the decoded latent.
    """
    masks = checked_masks(order, layout.groups, size)
    by_group = [_by_group(masks, number, like) for number in range(layout.passes)]
    if layout.slope:
        return _serial_passes(by_group[0], layout, size, stand_in)
    if layout.groups == 1:
        return [by_group[number]._replace(slice_index=index) for index, number in layout.places()]
    return [
        _by_channel(by_group[number]._replace(slice_index=index), masks, layout.slices[index])
        for index, number in layout.places()
    ]


def _serial_passes(
    whole: Pass, layout: Layout, size: tuple[int, int], stand_in: Tensor | None
) -> list[Pass]:
    if stand_in is not None:
        parts = enumerate(stand_in.split(layout.slices, dim=1))
        return [whole._replace(slice_index=index, stand_in=part) for index, part in parts]
    fronts = plan_wavefronts(layout.slope, size, whole.mask.device)
    indexes = range(len(layout.slices))
    return [whole._replace(slice_index=index, front=front) for index in indexes for front in fronts]


def _as_map(mask: Tensor, like: Tensor) -> Tensor:
    return to_device(mask[None].to(like.dtype, memory_format=torch.channels_last), like.device)


def _indexes(mask: Tensor, like: Tensor) -> Tensor:
    return to_device(mask.flatten().nonzero()[:, 0], like.device)


def _by_group(masks: Tensor, number: int, like: Tensor) -> Pass:
    known_groups = masks[:number].any(0)
    mask, known = masks[number].any(0, keepdim=True), known_groups.any(0, keepdim=True)
    maps = _as_map(mask, like), _as_map(known, like)
    indexes = _indexes(mask, like), _indexes(known, like)
    visible = _as_map(mask | known, like)
    return Pass(0, number, *maps, *indexes, _as_map(known_groups, like), *maps, visible, None)


def _by_channel(current: Pass, masks: Tensor, width: int) -> Pass:
    groups = torch.arange(width, device="cpu") * masks.shape[1] // width
    own = masks[current.pass_index]
    return current._replace(
        mask=_as_map(own[groups], current.mask),
        known=_as_map(masks[: current.pass_index].any(0)[groups], current.mask),
        elements=_indexes(own[groups].permute(1, 2, 0)[own.any(0)], current.mask),
    )
