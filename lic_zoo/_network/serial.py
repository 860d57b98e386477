"""Codes a slice in the wavefronts of a serial (autoregressive) order.

A wavefront is the set of positions with the same value of slope · row + column. These positions do
not depend on each other, so they are coded in parallel.

The tensors for a wavefront are *columns*: they have the shape (B, C, N, 1), and hold only the
wavefront's N positions. With full-size (B, C, H, W) tensors, time and memory would grow with H · W
times the number of wavefronts.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lic_zoo._network.entropy_model import EntropyModel, Slot
from lic_zoo._network.passes import Pass, Prediction, Step, Wavefront
from lic_zoo._utils.devices import to_device
from lic_zoo.interfaces import Quantizer, SerialContext, View
from lic_zoo.layers import put, take


def with_relaxed(contexts: list[tuple[Slot, View]], relaxed: Tensor) -> list[tuple[Slot, View]]:
    """Give the serial contexts the whole relaxed slice, so that training needs no wavefronts."""
    return [
        (slot, replace(view, anchors=relaxed, sparse=False))
        if isinstance(slot.context, SerialContext)
        else (slot, view)
        for slot, view in contexts
    ]


def code_wavefronts(
    model: EntropyModel,
    current: Pass,
    view: View,
    contexts: list[tuple[Slot, View]],
    predict: Callable[[Pass, View, list[Tensor]], Prediction],
    step: Step,
    quantizer: Quantizer,
) -> tuple[Prediction, Tensor]:
    """Run `predict` and `step` for each wavefront, and return their results for the whole slice.

    Only a `SerialContext` runs for every wavefront. The other contexts run once, at the start.
    """
    whole = {s: s(own) for s, own in contexts if not isinstance(s.context, SerialContext)}
    decoded = torch.zeros_like(view.anchors)
    predictions, symbols = [], []
    size = decoded.shape[2], decoded.shape[3]
    for wavefront in plan_wavefronts(model.layout.slope, size, decoded.device):
        parts = [
            slot.context.forward_at(_serial_view(own, wavefront, decoded))
            if isinstance(slot.context, SerialContext)
            else take(whole[slot], wavefront.positions)
            for slot, own in contexts
        ]
        column = _column_view(view, wavefront)
        front = replace(current, mask=column.mask, positions=column.positions, wavefront=wavefront)
        predictions.append(prediction := predict(front, column, parts))
        symbols.append(step(prediction))
        assert prediction.view is not None
        values = quantizer.reconstruct(prediction.view, symbols[-1]) + prediction.mean
        decoded = _write_column(decoded, wavefront, values)

    def joined(name: str) -> Any:
        columns = [getattr(each, name) for each in predictions]
        return None if columns[0] is None else join_columns(columns, wavefront)

    mean, features = joined("mean"), joined("features") if model.residual is not None else None
    view = replace(view, mean=mean, scale=joined("scale"))
    prediction = Prediction(**vars(current), mean=mean, view=view, features=features)
    return prediction, join_columns(symbols, wavefront)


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


def _serial_view(view: View, wavefront: Wavefront, decoded: Tensor) -> View:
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


def _column_view(view: View, wavefront: Wavefront) -> View:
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


def _write_column(decoded: Tensor, wavefront: Wavefront, column: Tensor) -> Tensor:
    """Write a wavefront's column into the full-size tensor `decoded`, and return the result.

    If gradients are disabled, `decoded` is modified in place, because a copy for every
    wavefront would take longer than running the network.
    """
    rows = decoded.permute(0, 2, 3, 1).flatten(1, 2)
    write = rows.index_copy if torch.is_grad_enabled() else rows.index_copy_
    rows = write(1, wavefront.positions, column.squeeze(3).transpose(1, 2).to(rows.dtype))
    return rows.unflatten(1, decoded.shape[2:]).permute(0, 3, 1, 2)


def join_columns(columns: Sequence[Tensor], last: Wavefront) -> Tensor:
    """Assemble a (B, C, H, W) tensor from a slice's wavefront columns, given in coding order."""
    positions = torch.cat([last.known_positions, last.positions])
    return put(torch.cat(list(columns), dim=2), positions, last.steps.shape[2:])
