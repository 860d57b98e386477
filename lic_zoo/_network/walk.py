"""The coding loop, which training, encoding, decoding and latent refinement all share.

The latent y is split along its channels into *slices*. Each slice is coded in one or more *passes*,
such as the two halves of a checkerboard. The part of the current slice that is already decoded is
called `anchors`, whatever the order. `lic_zoo.interfaces` defines the other terms.

`walk` codes the side latent z, and then visits each pass of each slice. In each pass:

1. `predict` computes the means and scales from what has been decoded so far.
2. A `Step` returns the symbols. The encoder's step quantizes y, the decoder's step reads the
   bitstream, and the training step uses a differentiable relaxation.
3. `absorb` reconstructs that part of ŷ from the symbols, and returns the next `State`.

A serial (autoregressive) order divides its single pass into *wavefronts*, diagonal lines of
positions that do not depend on each other. All three stages then run once for each wavefront,
except in training with the objective `noise`, which predicts all the wavefronts in parallel.

`predict` and `absorb` do not modify the state that they receive, with one exception. When gradients
are disabled, `absorb` writes each wavefront into `State.decoded` in place, because copying that
tensor for every wavefront would take longer than running the network.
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
    relaxed_y: Tensor | None = None,
) -> Tensor:
    """Run the coding loop over z and y, and return ŷ, (B, C, H, W).

    Args:
        model: The entropy model.
        step: Returns the symbols for each prediction.
        quantizer: Reconstructs the offsets from the symbols. In the decoder this is the quantizer
            that the file names, which can differ from `model.quantizer`.
        size: The height H and width W of y.
        rate: The rate setting of each image, (B,).
        skip: If False, the model's `Skip` component does not run, so every element is coded.
        watch: Collects the contexts' attention weights for `Model.inspect`.
        relaxed_y: For training with a serial order: y after `Quantizer.relax`. Serial contexts read
            it in place of ŷ, so that all the wavefronts of a slice are predicted in parallel.
    """
    z_hat = None
    if model.hyperprior is not None:
        prediction = predict_side(model, size, rate)
        z_hat = step(prediction) + prediction.mean
    state = start(model, z_hat, size, rate)
    for current in plan_passes(model.order, model.layout, size, rate, relaxed_y):
        prediction = predict(model, state, current, skip, watch)
        state = absorb(model, state, current, prediction, step(prediction), quantizer)
    return join(*state.slices)


def predict_side(model: EntropyModel, size: tuple[int, int], rate: Tensor) -> Prediction:
    """Return the prediction for the side latent z, which is coded in one pass.

    `size` is the height and width of y. The prior's medians serve as the means.
    """
    assert model.hyperprior is not None
    height, width = (side // model.hyperprior.stride for side in size)
    mean = model.prior("z").median().expand(len(rate), -1, height, width)
    everywhere = rate.new_ones(1, 1, height, width)
    positions = torch.arange(height * width, device=rate.device)
    return Prediction("z", slice(0, mean.shape[1]), everywhere, positions, mean)


def start(model: EntropyModel, z_hat: Tensor | None, size: tuple[int, int], rate: Tensor) -> State:
    """Run the hyper-synthesis on ẑ, and return the state before the first pass over y."""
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
    """Return the fields of a `State` for slice `index` before any of it is decoded: all zeros."""

    def zeros(channels: int) -> Tensor:
        return rate.new_zeros(len(rate), *size, channels).permute(0, 3, 1, 2)

    empty = zeros(model.layout.slices[index])
    embedded = empty if model.embedding is None else zeros(model.embedded_layout.slices[index])
    return {"anchors": empty, "anchor_symbols": empty, "embedded_anchors": embedded}


def _build_view(state: State, current: Pass) -> View:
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
    """Predict the distribution of the elements in one pass, or in one wavefront of a serial order.

    This runs the contexts, then the entropy parameters network (`model.head`), and then the `Skip`
    component if there is one. A model without a head codes y with a prior for each channel.
    """
    view = _build_view(state, current)
    features = _context_features(model, state, current, view, watch)
    if current.wavefront is not None:
        view = column_view(view, current.wavefront)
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
    return Prediction(
        latent="y",
        channels=channels,
        mask=view.mask,
        positions=view.positions,
        mean=mean,
        scale=scale,
        extra=extra,
        keep=keep,
        elements=current.elements,
        view=view,
        features=features,
        wavefront=current.wavefront,
    )


def _context_features(
    model: EntropyModel, state: State, current: Pass, raw: View, watch: Watch | None
) -> Tensor:
    """Run the contexts that apply to this pass, and concatenate their features.

    `raw` is the view with the values of ŷ. If the model has an embedding, most contexts receive a
    copy of that view with the embedding's features in place of those values. If no context applies,
    the result has 0 channels.
    """
    embedded = raw
    if model.embedding is not None:
        embedded = replace(
            raw,
            slices=state.embedded,
            anchors=state.embedded_anchors,
            mask=current.mask_any,
            known=current.known_any,
        )
    # A context need not compute the positions outside this pass if no later module reads them.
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
        parts.append(_run_context(slot, state, current, view))
    if parts:
        return parts[0] if len(parts) == 1 else join(*parts)
    no_features = raw.hyper[:, :0]
    if current.wavefront is None:
        return no_features
    return take(no_features, current.wavefront.positions)


def _run_context(slot: Slot, state: State, current: Pass, view: View) -> Tensor:
    """Return the features of one context for this pass, or for the current wavefront.

    Under a serial order, only a `SerialContext` runs for every wavefront. Any other context runs
    for the slice's first wavefront, and later wavefronts read its cached features. A `Slot` holds
    one context and its wrapper, and caches their latest result in `view.scratch`.
    """
    wavefront = current.wavefront
    if isinstance(slot.context, SerialContext):
        if wavefront is None:
            assert current.relaxed_slice is not None
            # In training, the context reads the whole relaxed slice, and must mask it itself.
            return slot(replace(view, anchors=current.relaxed_slice, sparse=False))
        decoded = view.anchors if state.decoded is None else state.decoded
        return slot.context.forward_at(serial_view(view, wavefront, decoded))
    if wavefront is None:
        return slot(view)
    is_first_wavefront = not state.wavefronts
    return take(slot(view) if is_first_wavefront else view.scratch[slot], wavefront.positions)


def absorb(
    model: EntropyModel,
    state: State,
    current: Pass,
    prediction: Prediction,
    symbols: Tensor,
    quantizer: Quantizer,
) -> State:
    """Reconstruct the elements of a pass from their symbols, and return the next state.

    The reconstruction is ŷ = R(k) + μ + r. k are the symbols, R is `quantizer.reconstruct`, μ are
    the predicted means, and r is the latent residual prediction, if the model has one. The
    embedding, if there is one, then converts the slice to the features that contexts will read.
    """
    before = prediction.view
    assert before is not None
    if current.wavefront is not None:
        return _absorb_wavefront(model, state, current, prediction, symbols, quantizer)
    offsets = quantizer.reconstruct(before, symbols)
    if offsets is not symbols:  # The symbols are already 0 outside the mask, but R(0) may not be.
        offsets = offsets * current.mask
    view = replace(
        before,
        anchors=before.anchors + offsets + prediction.mean * current.mask,
        anchor_symbols=before.anchor_symbols + symbols,
        scratch=dict(before.scratch),
    )
    if model.residual is not None:
        residual_view = view
        if model.recipe.is_legacy("residual", model.recipe.residual):
            # A plugin's weights from before version 0.3 were trained on the view before the pass.
            residual_view = replace(before, scratch=view.scratch)
        correction = model.residual(residual_view, prediction.features, view.anchors)
        view = replace(view, anchors=view.anchors + correction * current.mask)
    ends_slice = current.pass_index + 1 == model.layout.passes
    is_last = ends_slice and view.index + 1 == len(model.layout.slices)
    embedded = view.anchors
    if model.embedding is not None and not is_last:  # No context runs after the very last pass.
        embedded = model.embedding(view)
        embedded = embedded * current.decoded_any.to(embedded.dtype)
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
    """Add one decoded wavefront to the state.

    After the last wavefront of a slice, the predictions and symbols of all its wavefronts are
    assembled into full-size tensors and passed to `absorb`. The residual prediction and the
    embedding therefore run once for each slice.
    """
    wavefront, view = current.wavefront, prediction.view
    assert wavefront is not None and view is not None
    state = replace(
        state, scratch=view.scratch, wavefronts=(*state.wavefronts, (prediction, symbols))
    )
    if not wavefront.is_last:
        decoded = torch.zeros_like(state.anchors) if state.decoded is None else state.decoded
        values = quantizer.reconstruct(view, symbols) + prediction.mean
        return replace(state, decoded=write_column(decoded, wavefront, values))

    def joined(name: str) -> Any:
        columns = [getattr(each, name) for each, _ in state.wavefronts]
        return None if columns[0] is None else join_columns(columns, wavefront)

    mean, whole = joined("mean"), current._replace(wavefront=None)
    view = replace(_build_view(state, whole), mean=mean, scale=joined("scale"))
    features = joined("features") if model.residual is not None else None
    prediction = Prediction(
        "y", prediction.channels, view.mask, view.positions, mean, view=view, features=features
    )
    symbols = join_columns([column for _, column in state.wavefronts], wavefront)
    state = replace(state, decoded=None, wavefronts=())
    return absorb(model, state, whole, prediction, symbols, quantizer)


def _finish_slice(model: EntropyModel, state: State, is_last: bool) -> State:
    """Append the current slice to the finished slices, and start an empty one if any remain."""
    following = len(state.slices) + 1
    empty = {} if is_last else _empty_slice(model, following, state.anchors.shape[2:], state.rate)
    return replace(
        state,
        slices=(*state.slices, state.anchors),
        symbols=(*state.symbols, state.anchor_symbols),
        embedded=(*state.embedded, state.embedded_anchors),
        **empty,
    )
