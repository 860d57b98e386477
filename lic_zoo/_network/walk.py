"""The coding loop, which training, encoding, decoding and latent refinement all share.

The latent y is split along its channels into *slices*. Each slice is coded in one or more *passes*,
such as the two halves of a checkerboard. The part of the current slice that is already decoded is
called `anchors`, whatever the order. `lic_zoo.interfaces` defines the other terms.

`walk` codes the side latent z, and then visits each pass of each slice. Its only state is the
`View`, which holds what the decoder knows. In each pass:

1. `predict` computes the means and scales from the features of the contexts.
2. A `Step` returns the symbols. The encoder's step quantizes y, the decoder's step reads the
   bitstream, and the training step uses a differentiable relaxation.
3. `absorb` reconstructs that part of ŷ from the symbols, and returns the next view.

Under a serial order, `serial.py` repeats the first two stages for each wavefront of a slice.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lic_zoo._network import serial
from lic_zoo._network.entropy_model import EntropyModel, Slot
from lic_zoo._network.passes import Pass, Prediction, Step, Watch
from lic_zoo.interfaces import Probe, Quantizer, View
from lic_zoo.layers import full_precision, join

_PASS_FIELDS = tuple(Pass.__dataclass_fields__)  # PyTorch 2.11 cannot compile `**vars(current)`.
_EMBEDDED = "lic_zoo.embedded"
"""The key in `View.scratch` of the embedding's features for each slice that has been started."""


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
    passes = model.passes(size, rate.dtype, rate.device)
    view = start(model, z_hat, passes[0], rate)
    predict_pass = partial(predict, model, skip)
    for current in passes:
        view = advance(view, current)
        contexts = context_views(model, current, view, watch)
        if relaxed_y is not None:
            contexts = serial.with_relaxed(contexts, relaxed_y[:, current.channels])
        if model.layout.slope and relaxed_y is None:
            prediction, symbols = serial.code_wavefronts(
                model, current, view, contexts, predict_pass, step, quantizer
            )
        else:
            prediction = predict_pass(current, view, [slot(own) for slot, own in contexts])
            symbols = step(prediction)
        view = absorb(model, prediction, symbols, quantizer)
    return join(*view.slices, view.anchors)


def predict_side(model: EntropyModel, size: tuple[int, int], rate: Tensor) -> Prediction:
    """Return the prediction for the side latent z, which is coded in one pass.

    `size` is the height and width of y. The prior's medians serve as the means.
    """
    assert model.hyperprior is not None
    height, width = (side // model.hyperprior.stride for side in size)
    mean = model.prior("z").median().expand(len(rate), -1, height, width)
    everywhere = rate.new_ones(1, 1, height, width)
    positions = torch.arange(height * width, device=rate.device)
    return Prediction("z", slice(0, mean.shape[1]), everywhere, positions, mean=mean)


def start(model: EntropyModel, z_hat: Tensor | None, first: Pass, rate: Tensor) -> View:
    """Run the hyper-synthesis on ẑ, and return the view of the first pass over y."""
    if model.hyperprior is None or z_hat is None:
        hyper = rate.new_zeros(len(rate), 0, *first.mask.shape[2:])
    else:
        z_hat = z_hat.contiguous(memory_format=torch.channels_last)
        hyper = model.hyperprior.synthesize(z_hat, rate)
    spreads = model.spread(rate).split(model.layout.slices, dim=1)
    known = {"hyper": hyper, "rate": rate, "spreads": spreads, "slices": (), "symbols": ()}
    fields = known | first.for_view | _empty_slice(first, rate)
    return View(mask=first.mask, positions=first.positions, scratch={}, **fields)


def advance(view: View, current: Pass) -> View:
    """Return the view before a pass, given the view after the previous pass."""
    fields = {"mask": current.mask, "positions": current.positions, **current.for_view}
    if fields["index"] != view.index:
        fields["slices"] = *view.slices, view.anchors
        fields["symbols"] = *view.symbols, view.anchor_symbols
        fields |= _empty_slice(current, view.rate)
    return replace(view, scratch=dict(view.scratch), mean=None, scale=None, **fields)


def _zeros(channels: int, current: Pass, rate: Tensor) -> Tensor:
    return rate.new_zeros(len(rate), *current.mask.shape[2:], channels).permute(0, 3, 1, 2)


def _empty_slice(current: Pass, rate: Tensor) -> dict[str, Any]:
    empty = _zeros(current.channels.stop - current.channels.start, current, rate)
    return {"anchors": empty, "anchor_symbols": empty}


def context_views(
    model: EntropyModel, current: Pass, view: View, watch: Watch | None
) -> list[tuple[Slot, View]]:
    """Return the contexts that run in this pass, each with the view that it receives."""
    embedded = {}
    if model.embedding is not None:
        parts = view.scratch.get(_EMBEDDED, ())
        width = model.embedded_layout.slices[view.index]
        anchors = parts[-1] if view.pass_index else _zeros(width, current, view.rate)
        embedded = {"slices": parts[: view.index], "anchors": anchors, **current.for_embedding}
    # A context need not compute the positions outside this pass if no later module reads them.
    pointwise = not any(part and part.reads_neighbours for part in (model.head, model.residual))
    found = []
    for label, slot in model.contexts.labelled():
        if slot.width(view.index, view.pass_index):
            probe = None
            if watch is not None:
                probe = watch.probes[label, view.index, view.pass_index] = Probe(watch.position)
            sparse = pointwise and slot.wrapper is None and not slot.runs_once
            inputs = {} if slot.raw else embedded
            found.append((slot, replace(view, sparse=sparse, probe=probe, **inputs)))
    return found


def predict(
    model: EntropyModel, skip: bool, current: Pass, view: View, parts: list[Tensor]
) -> Prediction:
    """Predict the distribution of the elements in a pass, given each context's features.

    This runs the entropy parameters network (`model.head`), and then the `Skip` component if there
    is one. A model without a head codes y with a prior for each channel.
    """
    parts = parts or [view.hyper[:, :0]]
    features = parts[0] if len(parts) == 1 else join(*parts)
    scale = keep = None
    if model.head is None:
        mean = model.prior("y").median()[:, current.channels].expand_as(view.anchors)
    else:
        mean, scale = (full_precision(part) for part in model.head(view, features))
    view = replace(view, mean=mean, scale=scale)
    extra = model.extra(view, features, scale) if model.extra else ()
    if model.skip is not None and skip:
        keep = full_precision(model.skip(view, scale))
    predicted: dict[str, Any] = {"mean": mean, "scale": scale, "extra": extra, "keep": keep}
    planned = {name: getattr(current, name) for name in _PASS_FIELDS}
    return Prediction(**planned, **predicted, view=view, features=features)


def absorb(
    model: EntropyModel, prediction: Prediction, symbols: Tensor, quantizer: Quantizer
) -> View:
    """Reconstruct the elements of a pass from their symbols, and return the view after the pass.

    The reconstruction is ŷ = R(k) + μ + r. k are the symbols, R is `quantizer.reconstruct`, μ are
    the predicted means, and r is the latent residual prediction, if the model has one. The
    embedding, if there is one, then converts the slice to the features that contexts will read.
    """
    before, mask = prediction.view, prediction.mask
    assert before is not None
    offsets = quantizer.reconstruct(before, symbols)
    if offsets is not symbols:  # The symbols are already 0 outside the mask, but R(0) may not be.
        offsets = offsets * mask
    view = replace(
        before,
        anchors=before.anchors + offsets + prediction.mean * mask,
        anchor_symbols=before.anchor_symbols + symbols,
        scratch=dict(before.scratch),
    )
    if model.residual is not None:
        correction = model.residual(view, prediction.features, view.anchors)
        view = replace(view, anchors=view.anchors + correction * mask)
    ends_slice = view.pass_index + 1 == model.layout.passes
    is_last = ends_slice and view.index + 1 == len(model.layout.slices)
    if model.embedding is not None and not is_last:  # No context runs after the very last pass.
        features = model.embedding(view)
        if not ends_slice:
            decoded = prediction.for_embedding["known"].maximum(prediction.for_embedding["mask"])
            features = features * decoded.to(features.dtype)
        view.scratch[_EMBEDDED] = *view.scratch.get(_EMBEDDED, ())[: view.index], features
    return view
