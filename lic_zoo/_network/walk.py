"""The coding loop, which serves training, encoding, decoding and refinement.

`predict` and `absorb` are functions of an explicit `State`, and never change the state that they
are given. `walk` alternates them, and between the two it asks a `Step` for the symbols.

There is one exception. Without gradients, a serial order fills `State.decoded` in place, because a
copy for every wavefront would take longer than the network.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.passes import Pass, plan_passes
from lic_zoo._network.slots import Slot
from lic_zoo._network.state import Prediction, State, Step, Watch
from lic_zoo._network.wavefronts import column_view, join_columns, serial_view, write_column
from lic_zoo.interfaces import Probe, Quantizer, SerialContext, View
from lic_zoo.layers import full_precision, join, take


def walk(
    model: EntropyModel,
    step: Step,
    quantizer: Quantizer,
    size: tuple[int, int],
    rate: Tensor,
    skip: bool = True,
    watch: Watch | None = None,
    stand_in: Tensor | None = None,
) -> Tensor:
    """Visit z and then each pass of each slice in coding order, and return ŷ.

    With a `stand_in` for ŷ, a serial order predicts all the wavefronts of a slice at once.
    """
    z_hat = None
    if model.hyperprior is not None:
        prediction = predict_side(model, size, rate)
        z_hat = step(prediction) + prediction.mean
    state = start(model, z_hat, size, rate)
    for current in plan_passes(model.order, model.layout, size, rate, stand_in):
        prediction = predict(model, state, current, skip, watch)
        state = absorb(model, state, current, prediction, step(prediction), quantizer)
    return join(*state.slices)


def predict_side(model: EntropyModel, size: tuple[int, int], rate: Tensor) -> Prediction:
    """Return the prediction for z, given the size of y."""
    assert model.hyperprior is not None
    height, width = (side // model.hyperprior.stride for side in size)
    mean = model.prior("z").median().expand(len(rate), -1, height, width)
    everywhere = rate.new_ones(1, 1, height, width)
    positions = torch.arange(height * width, device=rate.device)
    return Prediction("z", slice(0, mean.shape[1]), everywhere, positions, mean)


def start(model: EntropyModel, z_hat: Tensor | None, size: tuple[int, int], rate: Tensor) -> State:
    """Return the state before the first pass of y."""
    if model.hyperprior is None or z_hat is None:
        hyper = rate.new_zeros(len(rate), 0, *size)
    else:
        z_hat = z_hat.contiguous(memory_format=torch.channels_last)
        hyper = model.hyperprior.synthesize(z_hat, rate)
    spreads = model.spread(rate).split(model.layout.slices, dim=1)
    return State(rate, hyper, spreads, **_empty_slice(model, 0, size, rate))


def _empty_slice(
    model: EntropyModel, index: int, size: tuple[int, ...], rate: Tensor
) -> dict[str, Any]:
    def zeros(channels: int) -> Tensor:
        return rate.new_zeros(len(rate), *size, channels).permute(0, 3, 1, 2)

    empty = zeros(model.layout.slices[index])
    embedded = empty if model.embedding is None else zeros(model.embedded_layout.slices[index])
    return {"anchors": empty, "anchor_symbols": empty, "embedded_anchors": embedded}


def _view_of(state: State, current: Pass) -> View:
    return View(
        index=current.slice_index,
        pass_index=current.pass_index,
        hyper=state.hyper,
        slices=state.slices,
        symbols=state.symbols,
        anchors=state.anchors,
        anchor_symbols=state.anchor_symbols,
        mask=current.mask,
        rate=state.rate,
        scratch=dict(state.scratch),
        known=current.known,
        positions=current.positions,
        known_positions=current.known_positions,
        known_groups=current.known_groups,
        spreads=state.spreads,
    )


def predict(
    model: EntropyModel, state: State, current: Pass, skip: bool = True, watch: Watch | None = None
) -> Prediction:
    """Return the distribution of the elements that a pass, or one of its wavefronts, codes."""
    view = _view_of(state, current)
    features = _context_features(model, state, current, view, watch)
    if current.front is not None:
        view = column_view(view, current.front)
    first = model.layout.before(view.index)
    channels = slice(first, first + model.layout.slices[view.index])
    scale = keep = None
    if model.head is None:
        mean = model.prior("y").median()[:, channels].expand_as(view.anchors)
    else:
        mean, scale = (full_precision(part) for part in model.head(view, features))
    view = replace(view, mean=mean, scale=scale)
    extra = model.extra(view, features, scale) if model.extra else ()
    if model.skip is not None and skip:
        keep = full_precision(model.skip(view, scale))
    where = channels, view.mask, view.positions
    return Prediction(
        "y", *where, mean, scale, extra, keep, current.elements, view, features, current.front
    )


def _context_features(
    model: EntropyModel, state: State, current: Pass, raw: View, watch: Watch | None
) -> Tensor:
    """Return the joined features of all the contexts that serve this pass."""
    embedded = raw
    if model.embedding is not None:
        embedded = replace(
            raw,
            slices=state.embedded,
            anchors=state.embedded_anchors,
            mask=current.mask_any,
            known=current.known_any,
        )
    pointwise = not any(part and part.reads_neighbours for part in (model.head, model.residual))
    parts = []
    for label, slot in model.contexts.labelled():
        if not slot.width(raw.index, raw.pass_index):
            continue
        probe = None
        if watch is not None:
            probe = watch.probes[label, raw.index, raw.pass_index] = Probe(watch.position)
        sparse = pointwise and slot.wrapper is None and not slot.runs_once
        view = replace(raw if slot.raw else embedded, sparse=sparse, probe=probe)
        parts.append(_features_of(slot, state, current, view))
    if parts:
        return parts[0] if len(parts) == 1 else join(*parts)
    nothing = raw.hyper[:, :0]
    return nothing if current.front is None else take(nothing, current.front.positions)


def _features_of(slot: Slot, state: State, current: Pass, view: View) -> Tensor:
    """Return one context's features. Of a serial order's wavefronts, most contexts run in one."""
    front = current.front
    if isinstance(slot.context, SerialContext):
        if front is None:
            assert current.stand_in is not None
            return slot(replace(view, anchors=current.stand_in, sparse=False))
        decoded = view.anchors if state.decoded is None else state.decoded
        return slot.context.forward_at(serial_view(view, front, decoded))
    if front is None:
        return slot(view)
    return take(view.scratch[slot] if state.fronts else slot(view), front.positions)


def absorb(
    model: EntropyModel,
    state: State,
    current: Pass,
    prediction: Prediction,
    symbols: Tensor,
    quantizer: Quantizer,
) -> State:
    """Return the state after a pass, given its prediction and its symbols."""
    before = prediction.view
    assert before is not None
    if current.front is not None:
        return _absorb_wavefront(model, state, current, prediction, symbols, quantizer)
    offsets = quantizer.reconstruct(before, symbols)
    if offsets is not symbols:
        offsets = offsets * current.mask
    view = replace(
        before,
        anchors=before.anchors + offsets + prediction.mean * current.mask,
        anchor_symbols=before.anchor_symbols + symbols,
        scratch=dict(before.scratch),
    )
    if model.residual is not None:
        seen = view
        if model.recipe.is_legacy("residual", model.recipe.residual):
            seen = replace(before, scratch=view.scratch)
        correction = model.residual(seen, prediction.features, view.anchors)
        view = replace(view, anchors=view.anchors + correction * current.mask)
    ends_slice = current.pass_index + 1 == model.layout.passes
    is_last = ends_slice and view.index + 1 == len(model.layout.slices)
    embedded = view.anchors
    if model.embedding is not None and not is_last:
        embedded = model.embedding(view)
        embedded = embedded * current.visible.to(embedded.dtype)
    state = replace(
        state,
        anchors=view.anchors,
        anchor_symbols=view.anchor_symbols,
        embedded_anchors=embedded,
        scratch=view.scratch,
    )
    return _finish_slice(model, state, is_last) if ends_slice else state


def _absorb_wavefront(
    model: EntropyModel,
    state: State,
    current: Pass,
    prediction: Prediction,
    symbols: Tensor,
    quantizer: Quantizer,
) -> State:
    """Add one wavefront to the state. After the last one, absorb the pass as a whole."""
    front, view = current.front, prediction.view
    assert front is not None and view is not None
    state = replace(state, scratch=view.scratch, fronts=(*state.fronts, (prediction, symbols)))
    if not front.is_last:
        decoded = torch.zeros_like(state.anchors) if state.decoded is None else state.decoded
        values = quantizer.reconstruct(view, symbols) + prediction.mean
        return replace(state, decoded=write_column(decoded, front, values))

    def joined(name: str) -> Any:
        columns = [getattr(each, name) for each, _ in state.fronts]
        return None if columns[0] is None else join_columns(columns, front)

    mean, whole = joined("mean"), current._replace(front=None)
    view = replace(_view_of(state, whole), mean=mean, scale=joined("scale"))
    features = joined("features") if model.residual is not None else None
    prediction = Prediction(
        "y", prediction.channels, view.mask, view.positions, mean, view=view, features=features
    )
    symbols = join_columns([column for _, column in state.fronts], front)
    state = replace(state, decoded=None, fronts=())
    return absorb(model, state, whole, prediction, symbols, quantizer)


def _finish_slice(model: EntropyModel, state: State, is_last: bool) -> State:
    following = len(state.slices) + 1
    empty = {} if is_last else _empty_slice(model, following, state.anchors.shape[2:], state.rate)
    return replace(
        state,
        slices=(*state.slices, state.anchors),
        symbols=(*state.symbols, state.anchor_symbols),
        embedded=(*state.embedded, state.embedded_anchors),
        **empty,
    )
