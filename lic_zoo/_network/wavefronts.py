"""The wavefronts into which a serial order divides the one pass over a slice.

The tensors of a wavefront are columns, (B, C, N, 1), that hold its N positions alone. Whole maps
would make the work and the memory grow with the area times the number of wavefronts.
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
        step: slope · row + column at those positions.
        steps: That number for every position, (1, 1, H, W).
        positions: Their flat indexes, from the top row down.
        known_positions: The flat indexes of all the earlier wavefronts.
    """

    step: int
    steps: Tensor
    positions: Tensor
    known_positions: Tensor

    @property
    def is_last(self) -> bool:
        return len(self.known_positions) + len(self.positions) == self.steps.numel()


def plan_wavefronts(slope: int, size: tuple[int, int], device: torch.device) -> list[Wavefront]:
    """Return the wavefronts in coding order. A map narrower than the slope leaves out steps."""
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


def serial_view(view: View, front: Wavefront, decoded: Tensor) -> View:
    """Return what a serial context sees at one wavefront, given the view of the whole pass."""
    known = (front.steps < front.step).to(view.mask.dtype)
    return replace(
        view,
        anchors=decoded,
        mask=(front.steps == front.step).to(view.mask.dtype),
        known=known,
        known_groups=known,
        positions=front.positions,
        known_positions=front.known_positions,
    )


def column_view(view: View, front: Wavefront) -> View:
    """Return the view of the whole pass, reduced to the positions of one wavefront."""
    where = front.positions
    ones = view.mask.new_ones(1, 1, len(where), 1)
    nothing = take(view.anchors, where)
    return replace(
        view,
        hyper=take(view.hyper, where),
        slices=tuple(take(part, where) for part in view.slices),
        symbols=tuple(take(part, where) for part in view.symbols),
        anchors=nothing,
        anchor_symbols=nothing,
        mask=ones,
        known=torch.zeros_like(ones),
        known_groups=torch.zeros_like(ones),
        positions=view.positions[: len(where)],
    )


def write_column(decoded: Tensor, front: Wavefront, column: Tensor) -> Tensor:
    """Return a map with one more wavefront. Without gradients, the map is changed in place."""
    rows = decoded.permute(0, 2, 3, 1).flatten(1, 2)
    write = rows.index_copy if torch.is_grad_enabled() else rows.index_copy_
    rows = write(1, front.positions, column.squeeze(3).transpose(1, 2).to(rows.dtype))
    return rows.unflatten(1, decoded.shape[2:]).permute(0, 3, 1, 2)


def join_columns(columns: Sequence[Tensor], last: Wavefront) -> Tensor:
    """Return the map that the columns of all a slice's wavefronts make up."""
    positions = torch.cat([last.known_positions, last.positions])
    return put(torch.cat(list(columns), dim=2), positions, last.steps.shape[2:])
