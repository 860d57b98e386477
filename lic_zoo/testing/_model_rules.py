"""The rules that check a whole model. Each receives its own copy, in evaluation mode."""

import copy
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor, nn

from lic_zoo._codec.codec import decode, encode
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._model.build import load_model
from lic_zoo._model.model import Model
from lic_zoo._network.entropy_model import Slot
from lic_zoo._network.estimate import Estimate, TrainingEstimate, bits, mse
from lic_zoo._utils.text import some
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import (
    Context,
    Embedding,
    Parameters,
    Residual,
    SerialContext,
    Skip,
    View,
    Wrapper,
)
from lic_zoo.interfaces._component import AddedLosses
from lic_zoo.layers import take
from lic_zoo.testing._kind_rules import RuleViolation, images_for


@torch.no_grad()
def _outputs(model: Model, x: Tensor) -> list[Tensor]:
    output = model(x)
    return [output["x_hat"], *output["likelihoods"].values()]


def _same(first: list[Tensor], second: list[Tensor]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(torch.allclose(a, b, rtol=1e-5, atol=1e-6, equal_nan=True) for a, b in pairs)


def _expect(what: str, found: Any, shape: tuple[int, ...], advice: str) -> None:
    if not isinstance(found, Tensor) or found.shape != shape:
        got = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise RuleViolation(
            f"{what} returned {got}, but the shape must be {tuple(shape)}. {advice}"
        )
    if not found.isfinite().all():
        raise RuleViolation(
            f"{what} returned values that are not finite. Look for a division by zero."
        )


def _check_output(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
    view: View = inputs[0]
    shape = tuple(view.anchors.shape)
    advice = "Return the shape of the slice, including at odd sizes."
    if isinstance(module, Context | Embedding):
        shape = (shape[0], module.width(view.index), *shape[2:])
        advice = "Return width() channels, and keep the height and width, including at odd sizes."
    elif isinstance(module, Wrapper):
        shape = tuple(inputs[1].shape)
        advice = "Keep the shape of the features."
    for part in output if isinstance(module, Parameters) else [output]:
        _expect(f"{type(module).__name__}, in slice {view.index},", part, shape, advice)


@torch.no_grad()
def shapes(model: Model) -> None:
    """Check that every component returns finite tensors of the right shape, at odd image sizes."""
    for module in model.modules():
        if isinstance(module, Context | Embedding | Wrapper | Parameters | Residual | Skip):
            module.register_forward_hook(_check_output)
    transform = model.transform
    hyperprior = model.entropy_model.hyperprior
    rate = torch.zeros(2)
    for size in ((1, 1), (17, 31), (65, 63), (33, 130)):
        rows, columns = model.geometry.latent_size(size)
        x = images_for(model, 2, rows * transform.stride, columns * transform.stride)
        y = transform.analyze(x, rate)
        advice = "Correct latent_channels, stride or multiple."
        _expect("The analysis", y, (2, transform.latent_channels, rows, columns), advice)
        _expect("The synthesis", transform.synthesize(y, rate), tuple(x.shape), advice)
        if hyperprior:
            z = hyperprior.analyze(y, rate)
            advice = "Correct side_channels, feature_channels, stride or multiple."
            side = 2, hyperprior.side_channels, *(n // hyperprior.stride for n in (rows, columns))
            _expect("The hyperprior's analysis", z, side, advice)
            features = 2, hyperprior.feature_channels, rows, columns
            _expect("The hyperprior's synthesis", hyperprior.synthesize(z, rate), features, advice)
        x = images_for(model, 2, *size)
        _expect("The model", model(x)["x_hat"], tuple(x.shape), "")


def batch(model: Model) -> None:
    """Check that an image's result does not depend on the other images in its batch."""
    x = images_for(model, 3, 64, 96)
    x[2] = x[2].square()
    first, second = _outputs(copy.deepcopy(model), x[[0, 1]]), _outputs(model, x[[0, 2]])
    if not _same([t[0] for t in first], [t[0] for t in second]):
        raise RuleViolation(
            "an image's result depends on the other images of its batch. Look for a mean, a "
            "softmax or a reshape that includes axis 0, or for random numbers."
        )


def state(model: Model) -> None:
    """Check that an image's result does not depend on earlier calls."""
    x = images_for(model, 2, 64, 96)
    untouched = copy.deepcopy(model)
    _outputs(model, x[1:].square())
    if not _same(_outputs(model, x[:1]), _outputs(untouched, x[:1])):
        raise RuleViolation(
            "the same image gave two different results. Store data about an image in view.scratch, "
            "not on the module, and draw random numbers only while self.training is true."
        )


def _reads_embedding(model: Model) -> bool:
    return any(not slot.raw for _, slot in model.entropy_model.contexts.labelled())


def gradients(model: Model) -> None:
    """Check that every trainable parameter receives a finite gradient."""
    x = images_for(model, 2, 128, 128)
    rate = model.train().rate_settings([20.0, 80.0] if model.rates.variable else None, 2)
    with AddedLosses(model) as terms:
        x_hat, _, estimate = model.run(x, rate, TrainingEstimate, skip=False)
    loss = bits(estimate.likelihoods()).mean() / 128**2 + mse(x_hat, x).mean()
    loss = sum(terms.values(), loss + model.aux_loss())
    if model.entropy_model.skip:
        loss = loss + model.infer(x, rate, Estimate).estimate.skip_loss()
    loss.backward()
    # These parts are there in case a component reads them, so they may be unused.
    model.entropy_model.spread.requires_grad_(False)
    if model.entropy_model.embedding and not _reads_embedding(model):
        model.entropy_model.embedding.requires_grad_(False)
    gradient_of = {name: p.grad for name, p in model.named_parameters() if p.requires_grad}
    if unreached := [name for name, gradient in gradient_of.items() if gradient is None]:
        raise RuleViolation(
            f"no gradient reaches {some(unreached)}. Use them in forward, without detach or "
            "no_grad, or remove them."
        )
    if broken := [n for n, g in gradient_of.items() if g is not None and not g.isfinite().all()]:
        raise RuleViolation(
            f"the gradient of {some(broken)} is not finite. Look for the square root or the "
            "logarithm of 0."
        )


def saving(model: Model) -> None:
    """Check that the model gives the same results after saving and loading."""
    x = images_for(model, 1, 64, 96)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.safetensors"))
        reloaded = load_model(Path(folder, "model.safetensors"))
    if not _same(_outputs(reloaded, x), _outputs(model, x)):
        raise RuleViolation(
            "the model gives a different result after saving and loading. Every tensor that is "
            "random, learned or set in initialize() must be a parameter or a registered buffer."
        )


def _encode(model: Model, x: Tensor, refine: int | None) -> bytes:
    """Encode `x`, or a larger image if `x` is too small for the metric that a refiner uses."""
    if latent_refiners(model, refine):
        side = model.new_metric().min_side
        x = x if side <= min(x.shape[2:]) else images_for(model, 1, side, side)
    return encode(x, model=model, refine=refine)


def round_trip(model: Model) -> None:
    """Check that encoding is deterministic, and that the bitstream decodes to `forward`'s image."""
    x = images_for(model, 1, 65, 63)
    decoder = copy.deepcopy(model)
    has_steps = any("steps" in node for node in latent_refiners(model, None))
    advice = "Read only what the decoder has, and give the same result every time."
    # `forward` does not run image refiners, so the comparison with it leaves them out.
    plain, fitted = copy.deepcopy(model), image_refiners(model, None)
    plain.resolved.refiners = [node for node in model.resolved.refiners if node not in fitted]
    try:
        packed = plain.compress(x, refine=0)
        x_hat = decoder.decompress(packed["strings"], packed["shape"])["x_hat"]
        files: list[Any] = [plain.compress(x, refine=0)["strings"], packed["strings"]]
        if x.shape[1] == 3:
            files = [_encode(model, x, 2 if has_steps else None) for _ in range(2)]
            decode(files[0], model=decoder)
    except FormatError as cause:
        raise RuleViolation(f"the bitstream does not decode. {advice}") from cause
    expected = _outputs(model, x)[0]
    if (x_hat - expected.clamp(0, 1)).abs().max() > 1e-4 * max(expected.abs().max().item(), 1):
        raise RuleViolation(f"the decoded image differs from the output of forward. {advice}")
    if files[0] != files[1]:
        raise RuleViolation(
            "encoding twice gave different bytes. Seed every random number in a refiner."
        )


class _Part(NamedTuple):
    """A method of a component, with its location in the recipe.

    `cause` is the advice to show if the method's output turns out to have no effect.
    """

    place: str
    module: nn.Module
    method: str
    cause: str


def _context_cause(slot: Slot) -> str:
    if not any(slot.widths):
        return "Its width() is 0 in every slice."
    if slot.runs_once or slot.passes == [0]:
        setting = "shared = True" if slot.runs_once else "its passes"
        return (
            f"It runs only in pass 0, where view.anchors and view.anchor_symbols are still zero. "
            f"Check {setting}, and that the order has more than one pass."
        )
    return (
        "view.anchors and view.anchor_symbols are zero inside view.mask, and the `parameters` "
        "network may read the features only there. Use a kernel that covers the neighbouring "
        "positions, and do not multiply the anchors by view.mask."
    )


def _parts(model: Model) -> Iterator[_Part]:
    entropy = model.entropy_model
    no_input = "Check that it uses its input, and that nothing multiplies the result by zero."
    before = "It runs before the pass is decoded, when view.anchors is zero inside view.mask."
    head_must_read = "The `parameters` network or a context must also read view.hyper."
    yield _Part("transform", model.transform, "analyze", no_input)
    yield _Part("transform", model.transform, "synthesize", no_input)
    for label, slot in entropy.contexts.labelled():
        if isinstance(slot.context, SerialContext):
            yield _Part(f"contexts.{label}", slot.context, "forward_at", no_input)
        else:
            yield _Part(f"contexts.{label}", slot.context, "forward", _context_cause(slot))
        if slot.wrapper is not None:
            yield _Part(f"contexts.{label}.wrapper", slot.wrapper, "forward", no_input)
    embedding = entropy.embedding if _reads_embedding(model) else None
    optional = [
        ("hyperprior", entropy.hyperprior, "analyze", no_input),
        ("hyperprior", entropy.hyperprior, "synthesize", f"{no_input} {head_must_read}"),
        ("embedding", embedding, "forward", no_input),
        ("parameters", entropy.head, "forward", f"{no_input} {before}"),
        ("residual", entropy.residual, "forward", f"{no_input} It applies only in view.mask."),
        ("skip", entropy.skip, "forward", f"{no_input} {before}"),
    ]
    for place, module, method, cause in optional:
        if module is not None:
            yield _Part(place, module, method, cause)


def _results(model: Model, x: Tensor) -> list[Tensor]:
    """Return every tensor that the decoder computes for an image."""
    x_hat, y_hat, estimate = model.run(x, model.rate_settings(None), Estimate)
    found = [x_hat, y_hat, estimate.means(), estimate.keep(), *estimate.likelihoods().values()]
    found.append(estimate.scales() if model.entropy_model.head else None)
    return [tensor for tensor in found if tensor is not None]


def _results_with_outputs_of(model: Model, part: _Part, x: Tensor, other: Tensor) -> list[Tensor]:
    """Return the results for `x`, with one method's outputs replaced by its outputs for `other`."""
    original = getattr(part.module, part.method)
    outputs: list[Any] = []

    def record(*inputs: Any) -> Any:
        outputs.append(original(*inputs))
        return outputs[-1]

    def replay(*inputs: Any) -> Any:
        original(*inputs)  # Still call it, because it may write to view.scratch.
        return outputs.pop(0)

    with patch.object(part.module, part.method, record):
        _results(model, other)
    with patch.object(part.module, part.method, replay):
        return _results(model, x)


@torch.no_grad()
def effect(model: Model) -> None:
    """Check that each component's output depends on the image and changes the model's results."""
    first, second = images_for(model, 2, 96, 96).split(1)
    second = 1 - second.square()
    expected = _results(model, first)
    for part in _parts(model):
        found = _results_with_outputs_of(model, part, first, second)
        if all(map(torch.equal, found, expected)):
            raise RuleViolation(
                f"{type(part.module).__name__}.{part.method} ({part.place}) has no effect: the "
                f"part of its output that is used is the same for every image. {part.cause}"
            )


def _compared_with_training(context: SerialContext) -> Callable[[View], Tensor]:
    """Return a `forward_at` that also runs `forward`, with noise at all undecoded positions."""
    original = context.forward_at

    def forward_at(view: View) -> Tensor:
        found = original(view)
        with_noise_ahead = view.anchors + 3 * torch.randn_like(view.anchors) * (1 - view.known)
        whole = replace(view, anchors=with_noise_ahead, scratch=dict(view.scratch))
        trained = take(context(whole), view.positions)
        if found.shape != trained.shape or (found - trained).norm() > 1e-4 * trained.norm():
            raise RuleViolation(
                f"{type(context).__name__} gives different features in training and in coding, so "
                "the rates in training would be wrong. forward must ignore view.anchors in the "
                "current and later wavefronts, and forward_at must return the same values."
            )
        return found

    return forward_at


@torch.no_grad()
def causality(model: Model) -> None:
    """Check that a serial context reads only the earlier wavefronts."""
    for part in _parts(model):
        if isinstance(part.module, SerialContext):
            with patch.object(part.module, part.method, _compared_with_training(part.module)):
                _results(model, images_for(model, 1, 96, 160))


def _receptive_radius(
    function: Callable[[Tensor], Tensor], x: Tensor, units: int, axis: int
) -> float:
    """Return the radius of the receptive field along one axis, measured with gradients.

    The axis is divided into `units` equal parts, and the radius is counted in those parts.
    """
    output = function(x.requires_grad_()).chunk(units, axis)[units // 2]
    if not output.requires_grad:  # The rule `gradients` reports this.
        return 0
    (gradient,) = torch.autograd.grad(output, x, torch.randn_like(output))
    used = [number for number, part in enumerate(gradient.chunk(units, axis)) if part.any()]
    return max((abs(number - units // 2) for number in used), default=0)


def halo(model: Model) -> None:
    """Check that the transform's `halo` covers its receptive field."""
    transform, geometry = model.transform, model.geometry
    if transform.halo is None:
        return
    model.requires_grad_(False)
    rate = model.rate_settings(None)
    unit = geometry.transform_multiple * geometry.stride
    allowed = geometry.halo // geometry.transform_multiple
    units = 2 * (allowed + 2) + 1
    across = unit * -(-64 // unit)
    for axis, size in ((2, (units * unit, across)), (3, (across, units * unit))):
        x = images_for(model, 1, *size)
        y = transform.analyze(x, rate).detach()
        reaches = {
            "analysis": _receptive_radius(lambda t: transform.analyze(t, rate), x, units, axis),
            "synthesis": _receptive_radius(lambda t: transform.synthesize(t, rate), y, units, axis),
        }
        for name, reach in reaches.items():
            if reach > allowed:
                raise RuleViolation(
                    f"the receptive field of the {name} of {type(transform).__name__} has a radius "
                    f"of more than {(reach - 1) * unit:.0f} pixels, but its halo is "
                    f"{transform.halo}. A large image would give different results in tiles than "
                    "as a whole. Increase halo, or set it to None if the transform has a global "
                    "operation."
                )
