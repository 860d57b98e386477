"""Validates an order's masks, and precomputes what the coding loop needs for each pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from lic_zoo._network.wavefronts import Wavefront, plan_wavefronts
from lic_zoo._utils.devices import to_device
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Layout, Order

MAX_PASSES = 16


class Pass(NamedTuple):
    """The masks and indexes of one pass over one slice.

    The fields that are not listed here are described in `View`.

    Attributes:
        slice_index: The index of the slice, which is `View.index`.
        mask_any: 1 at the positions where this pass codes any channel, (1, 1, H, W).
        known_any: 1 at the positions where an earlier pass coded any channel, (1, 1, H, W).
        decoded_any: 1 at the positions where `mask_any` or `known_any` is 1, (1, 1, H, W).
        elements: None unless the order has channel groups. With groups, a pass codes only some of
            the channels at each of its N `positions`. Take the values at those positions as an (N,
            C) array and flatten it: `elements` holds the indexes of the values that the pass codes.
        wavefront: Under a serial order, the wavefront to code now. It is None in parallel training.
        relaxed_slice: In training under a serial order, this slice of y after `Quantizer.relax`.
            Serial contexts read it in place of the decoded slice.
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
    decoded_any: Tensor
    elements: Tensor | None
    wavefront: Wavefront | None = None
    relaxed_slice: Tensor | None = None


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
    order: Order,
    layout: Layout,
    size: tuple[int, int],
    like: Tensor,
    relaxed_y: Tensor | None = None,
) -> list[Pass]:
    """Return every pass of every slice in coding order, with the device and dtype of `like`.

    The masks and indexes are computed on the CPU, which avoids GPU synchronizations. For a serial
    order the list has one entry for each wavefront, or one for each slice if `relaxed_y` is given.
    """
    masks = checked_masks(order, layout.groups, size)
    passes = [_pass_for_groups(masks, number, like) for number in range(layout.passes)]
    if layout.slope:
        return _serial_passes(passes[0], layout, size, relaxed_y)
    if layout.groups == 1:
        return [passes[number]._replace(slice_index=index) for index, number in layout.places()]
    return [
        _expand_to_channels(passes[number]._replace(slice_index=index), masks, layout.slices[index])
        for index, number in layout.places()
    ]


def _serial_passes(
    whole: Pass, layout: Layout, size: tuple[int, int], relaxed_y: Tensor | None
) -> list[Pass]:
    if relaxed_y is not None:
        parts = enumerate(relaxed_y.split(layout.slices, dim=1))
        return [whole._replace(slice_index=index, relaxed_slice=part) for index, part in parts]
    wavefronts = plan_wavefronts(layout.slope, size, whole.mask.device)
    indexes = range(len(layout.slices))
    return [
        whole._replace(slice_index=index, wavefront=wavefront)
        for index in indexes
        for wavefront in wavefronts
    ]


def _to_float_mask(mask: Tensor, like: Tensor) -> Tensor:
    return to_device(mask[None].to(like.dtype, memory_format=torch.channels_last), like.device)


def _flat_indexes(mask: Tensor, like: Tensor) -> Tensor:
    return to_device(mask.flatten().nonzero()[:, 0], like.device)


def _pass_for_groups(masks: Tensor, number: int, like: Tensor) -> Pass:
    """Return pass `number` with one-channel masks.

    If the order has channel groups, `_expand_to_channels` must then widen the masks.
    """
    known_groups = masks[:number].any(0)
    mask, known = masks[number].any(0, keepdim=True), known_groups.any(0, keepdim=True)
    maps = _to_float_mask(mask, like), _to_float_mask(known, like)
    indexes = _flat_indexes(mask, like), _flat_indexes(known, like)
    decoded_any = _to_float_mask(mask | known, like)
    return Pass(
        0, number, *maps, *indexes, _to_float_mask(known_groups, like), *maps, decoded_any, None
    )


def _expand_to_channels(current: Pass, masks: Tensor, width: int) -> Pass:
    """Give a pass one mask for each of a slice's `width` channels, by the channel's group."""
    groups = torch.arange(width, device="cpu") * masks.shape[1] // width
    own = masks[current.pass_index]
    return current._replace(
        mask=_to_float_mask(own[groups], current.mask),
        known=_to_float_mask(masks[: current.pass_index].any(0)[groups], current.mask),
        elements=_flat_indexes(own[groups].permute(1, 2, 0)[own.any(0)], current.mask),
    )
