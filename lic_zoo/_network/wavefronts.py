"""The wavefronts into which a serial (autoregressive) order divides its pass over a slice.

A wavefront is the set of positions with the same value of slope · row + column. These positions do
not depend on each other, so they are coded in parallel.

The tensors for a wavefront are *columns*: they have the shape (B, C, N, 1), and hold only the
wavefront's N positions. With full-size (B, C, H, W) tensors, time and memory would grow with H · W
times the number of wavefronts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lic_zoo._utils.devices import to_device
from lic_zoo.interfaces import View
from lic_zoo.layers import put, take


class Wavefront(NamedTuple):
    """The positions that a serial order codes together.

    Attributes:
        step: The number of this wavefront: slope · row + column at each of its positions.
        steps: slope · row + column for every position of the latent, (1, 1, H, W).
        positions: The indexes row · W + column of this wavefront's positions, from the top row
            down.
        known_positions: The indexes of the positions of all earlier wavefronts, in coding order.
    """

    step: int
    steps: Tensor
    positions: Tensor
    known_positions: Tensor

    @property
    def is_last(self) -> bool:
        return len(self.known_positions) + len(self.positions) == self.steps.numel()


def plan_wavefronts(slope: int, size: tuple[int, int], device: torch.device) -> list[Wavefront]:
    """Return the wavefronts in coding order.

    If the latent's width is less than the slope, some step numbers have no position. Those are left
    out.
    """
    rows, columns = (torch.arange(side, device="cpu") for side in size)
    steps = slope * rows[:, None] + columns
    ordered, positions = steps.flatten().sort(stable=True)
    numbers, counts = ordered.unique_consecutive(return_counts=True)
    steps, positions = to_device(steps[None, None], device), to_device(positions, device)
    ends = counts.cumsum(0).tolist()
    return [
        Wavefront(number, steps, positions[start:end], positions[:start])
        for number, start, end in zip(numbers.tolist(), [0, *ends], ends, strict=False)
    ]


def serial_view(view: View, wavefront: Wavefront, decoded: Tensor) -> View:
    """Adapt the view of the whole pass for a `SerialContext` at one wavefront.

    The tensors keep their full size. The masks select this wavefront and the earlier ones, and
    `anchors` becomes `decoded`, the part of the slice that the earlier wavefronts have decoded.
    """
    known = (wavefront.steps < wavefront.step).to(view.mask.dtype)
    return replace(
        view,
        anchors=decoded,
        mask=(wavefront.steps == wavefront.step).to(view.mask.dtype),
        known=known,
        known_groups=known,
        positions=wavefront.positions,
        known_positions=wavefront.known_positions,
    )


def column_view(view: View, wavefront: Wavefront) -> View:
    """Reduce the view of the whole pass to columns that hold the positions of one wavefront."""
    where = wavefront.positions
    ones = view.mask.new_ones(1, 1, len(where), 1)
    zeros = take(view.anchors, where)
    return replace(
        view,
        hyper=take(view.hyper, where),
        slices=tuple(take(part, where) for part in view.slices),
        symbols=tuple(take(part, where) for part in view.symbols),
        anchors=zeros,
        anchor_symbols=zeros,
        mask=ones,
        known=torch.zeros_like(ones),
        known_groups=torch.zeros_like(ones),
        positions=view.positions[: len(where)],
    )


def write_column(decoded: Tensor, wavefront: Wavefront, column: Tensor) -> Tensor:
    """Write a wavefront's column into the full-size tensor `decoded`, and return the result.

    If gradients are disabled, `decoded` is modified in place.
    """
    rows = decoded.permute(0, 2, 3, 1).flatten(1, 2)
    write = rows.index_copy if torch.is_grad_enabled() else rows.index_copy_
    rows = write(1, wavefront.positions, column.squeeze(3).transpose(1, 2).to(rows.dtype))
    return rows.unflatten(1, decoded.shape[2:]).permute(0, 3, 1, 2)


def join_columns(columns: Sequence[Tensor], last: Wavefront) -> Tensor:
    """Assemble a (B, C, H, W) tensor from a slice's wavefront columns, given in coding order."""
    positions = torch.cat([last.known_positions, last.positions])
    return put(torch.cat(list(columns), dim=2), positions, last.steps.shape[2:])
