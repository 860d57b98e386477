"""The rules that check what a component's output depends on: `effect`, `causality` and `halo`."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo._checks.kinds import RuleViolation
from lic_zoo._model.model import Model
from lic_zoo._network.entropy_model import Slot
from lic_zoo._network.estimate import Estimate
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.interfaces import SerialContext, View
from lic_zoo.layers import take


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
    optional = [
        ("hyperprior", entropy.hyperprior, "analyze", no_input),
        ("hyperprior", entropy.hyperprior, "synthesize", f"{no_input} {head_must_read}"),
        ("embedding", entropy.embedding, "forward", f"{no_input} A context must also read it."),
        ("parameters", entropy.head, "forward", f"{no_input} {before}"),
        ("residual", entropy.residual, "forward", f"{no_input} It applies only in view.mask."),
        ("skip", entropy.skip, "forward", f"{no_input} {before}"),
    ]
    for place, module, method, cause in optional:
        if module is not None:
            yield _Part(place, module, method, cause)


@contextlib.contextmanager
def _patched(part: _Part, function: Callable[..., Any]) -> Iterator[None]:
    setattr(part.module, part.method, function)
    try:
        yield
    finally:
        delattr(part.module, part.method)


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

    with _patched(part, record):
        _results(model, other)
    with _patched(part, replay):
        return _results(model, x)


@torch.no_grad()
def effect(model: Model) -> None:
    """Check that each component's output depends on the image and changes the model's results."""
    first, second = synthetic_images(2, 96, 96, channels=model.transform.picture_channels).split(1)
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
            with _patched(part, _compared_with_training(part.module)):
                _results(
                    model, synthetic_images(1, 96, 160, channels=model.transform.picture_channels)
                )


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
        x = synthetic_images(1, *size, channels=transform.picture_channels)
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
