"""The rules on what a component's output depends on: the image, and only its nearby pixels."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lic_zoo._checks.kinds import Broken
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.slots import Slot
from lic_zoo._utils.patterns import pictures
from lic_zoo.interfaces import SerialContext, View
from lic_zoo.layers import take


class _Part(NamedTuple):
    """A method of a component, and the likely cause if its output has no effect."""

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
        "view.anchors and view.anchor_symbols are zero inside view.mask, and the head may read the "
        "features only there. Use a kernel that reaches the neighbours, and do not multiply the "
        "anchors by view.mask."
    )


def _parts(model: Model) -> Iterator[_Part]:
    entropy = model.entropy_model
    unread = "Check that it uses its input, and that nothing multiplies the result by zero."
    before = "It sees the view from before the pass, whose anchors are zero inside view.mask."
    yield _Part("transform", model.transform, "analyze", unread)
    yield _Part("transform", model.transform, "synthesize", unread)
    for label, slot in entropy.contexts.labelled():
        if isinstance(slot.context, SerialContext):
            yield _Part(f"contexts.{label}", slot.context, "forward_at", unread)
        else:
            yield _Part(f"contexts.{label}", slot.context, "forward", _context_cause(slot))
        if slot.wrapper is not None:
            yield _Part(f"contexts.{label}.wrapper", slot.wrapper, "forward", unread)
    optional = [
        ("hyperprior", entropy.hyperprior, "analyze", unread),
        ("hyperprior", entropy.hyperprior, "synthesize", f"{unread} The head must read it too."),
        ("embedding", entropy.embedding, "forward", f"{unread} A context must read it too."),
        ("parameters", entropy.head, "forward", f"{unread} {before}"),
        ("residual", entropy.residual, "forward", f"{unread} Only view.mask is corrected."),
        ("skip", entropy.skip, "forward", f"{unread} {before}"),
    ]
    for place, module, method, cause in optional:
        if module is not None:
            yield _Part(place, module, method, cause)


@contextlib.contextmanager
def _replaced(part: _Part, function: Callable[..., Any]) -> Iterator[None]:
    setattr(part.module, part.method, function)
    try:
        yield
    finally:
        delattr(part.module, part.method)


def _results(model: Model, x: Tensor) -> list[Tensor]:
    """Return all that a decoder computes for an image."""
    x_hat, y_hat, estimate = model.run(x, model.rate_settings(None), Estimate)
    found = [x_hat, y_hat, estimate.means(), estimate.keep(), *estimate.likelihoods().values()]
    found.append(estimate.scales() if model.entropy_model.head else None)
    return [tensor for tensor in found if tensor is not None]


def _results_with_outputs_of(model: Model, part: _Part, x: Tensor, other: Tensor) -> list[Tensor]:
    """Return the results for `x` when one part gives the outputs that it gave for `other`."""
    honest = getattr(part.module, part.method)
    outputs: list[Any] = []

    def record(*inputs: Any) -> Any:
        outputs.append(honest(*inputs))
        return outputs[-1]

    def replay(*inputs: Any) -> Any:
        honest(*inputs)  # It may leave something in view.scratch.
        return outputs.pop(0)

    with _replaced(part, record):
        _results(model, other)
    with _replaced(part, replay):
        return _results(model, x)


@torch.no_grad()
def effect(model: Model) -> None:
    first, second = pictures(2, 96, 96, channels=model.transform.picture_channels).split(1)
    second = 1 - second.square()
    expected = _results(model, first)
    for part in _parts(model):
        found = _results_with_outputs_of(model, part, first, second)
        if all(map(torch.equal, found, expected)):
            raise Broken(
                f"{type(part.module).__name__}.{part.method} ({part.place}) has no effect: where "
                f"its output is used, it is the same for every image. {part.cause}"
            )


def _compared_with_training(context: SerialContext) -> Callable[[View], Tensor]:
    honest = context.forward_at

    def forward_at(view: View) -> Tensor:
        found = honest(view)
        ahead = view.anchors + 3 * torch.randn_like(view.anchors) * (1 - view.known)
        whole = replace(view, anchors=ahead, scratch=dict(view.scratch))
        trained = take(context(whole), view.positions)
        if found.shape != trained.shape or (found - trained).norm() > 1e-4 * trained.norm():
            raise Broken(
                f"{type(context).__name__} gives other features in training than in coding, so its "
                "training rates would be false. forward must ignore view.anchors at the position "
                "itself and in later wavefronts, and forward_at must return the same values."
            )
        return found

    return forward_at


@torch.no_grad()
def causality(model: Model) -> None:
    for part in _parts(model):
        if isinstance(part.module, SerialContext):
            with _replaced(part, _compared_with_training(part.module)):
                _results(model, pictures(1, 96, 160, channels=model.transform.picture_channels))


def _reach(function: Callable[[Tensor], Tensor], x: Tensor, units: int, axis: int) -> float:
    """Return how many units beyond the middle unit the middle unit's output depends on."""
    output = function(x.requires_grad_()).chunk(units, axis)[units // 2]
    if not output.requires_grad:  # The rule on gradients reports that.
        return 0
    (gradient,) = torch.autograd.grad(output, x, torch.randn_like(output))
    used = [number for number, part in enumerate(gradient.chunk(units, axis)) if part.any()]
    return max((abs(number - units // 2) for number in used), default=0)


def halo(model: Model) -> None:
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
        x = pictures(1, *size, channels=transform.picture_channels)
        y = transform.analyze(x, rate).detach()
        reaches = {
            "analysis": _reach(lambda t: transform.analyze(t, rate), x, units, axis),
            "synthesis": _reach(lambda t: transform.synthesize(t, rate), y, units, axis),
        }
        for name, reach in reaches.items():
            if reach > allowed:
                raise Broken(
                    f"the {name} of {type(transform).__name__} reaches more than "
                    f"{(reach - 1) * unit:.0f} pixels, but its halo is {transform.halo}. Tiles of "
                    "a large image would be coded by another function. Raise halo, or set it to "
                    "None if the transform has a global operation."
                )
