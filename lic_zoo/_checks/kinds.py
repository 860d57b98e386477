"""The rules that check orders, priors, distributions, quantizers, metrics and importers."""

import itertools
from typing import Any

import numpy as np
import torch

from lic_zoo._bitstream.table import TOTAL
from lic_zoo._checkpoints.loading import Checkpoint
from lic_zoo._model.build import build_from_checkpoint
from lic_zoo._model.model import Model
from lic_zoo._network.coding_tables import TableFamily, prior_tables
from lic_zoo._network.passes import checked_masks
from lic_zoo._recipe.components import Node, create
from lic_zoo._registry import registry
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import ComponentError, LicError
from lic_zoo.interfaces import Imported

_SIDES = (1, 2, 3, 4, 7, 16)
_TABLES_TRIED = 96
_MAX_MISMATCH = 0.002  # A fraction of the probability. It would enlarge a file by well under 0.1%.
_PORTABLE = (
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.sqrt, np.square),
    *(np.absolute, np.fabs, np.sign, np.copysign, np.maximum, np.minimum, np.floor, np.ceil),
    *(np.rint, np.trunc, np.ldexp, np.frexp, np.reciprocal, np.remainder, np.floor_divide),
)


class RuleViolation(Exception):
    """A component has failed a rule. The message says what to fix."""


def _describe(kind: str, node: Node) -> str:
    return f"the {registry.find(kind, node['type'])}"


def masks(model: Model) -> None:
    """Check that the order's masks are valid and deterministic at many sizes."""
    order, groups = model.entropy_model.order, model.entropy_model.layout.groups
    name = _describe("order", model.resolved.entropy_model.order_node)
    sides = [side * order.multiple for side in _SIDES]
    for size in itertools.product(sides, sides):
        try:
            same = torch.equal(*(checked_masks(order, groups, size) for _ in range(2)))
        except ComponentError as cause:
            raise RuleViolation(f"{name}: {cause}") from None
        if not same:
            raise RuleViolation(
                f"{name} returns different masks on each call, so files would not decode."
            )


class _PortableArray(np.ndarray):
    """An array that raises an error in any function whose result can differ between machines."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(x) if isinstance(x, _PortableArray) else x for x in inputs]
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        result = getattr(ufunc, method)(*plain, **options)
        if not isinstance(result, np.ndarray) or result.dtype.kind != "f":
            return result
        if ufunc not in _PORTABLE and ufunc.__name__ != "clip":
            raise RuleViolation(
                f"uses NumPy's or SciPy's {ufunc.__name__}, whose results differ between machines. "
                "Use lic_zoo.portable instead."
            )
        return result.view(_PortableArray)


def tables(model: Model) -> None:
    """Check that each `cdf` is bit-identical on all machines and agrees with its `likelihood`."""
    _distribution_tables(model)
    for latent in model.entropy_model.priors:
        _prior_tables(model, latent)


@torch.no_grad()
def _prior_tables(model: Model, latent: str) -> None:
    prior = model.entropy_model.prior(latent)
    name = _describe("prior", model.resolved.entropy_model.prior_node)
    try:
        prior.cdf(np.array([-0.5, 0.5]).view(_PortableArray), np.arange(1))
        found = prior_tables(prior)
    except (RuleViolation, ComponentError) as cause:
        raise RuleViolation(f"{name}: {cause}") from None
    low = min(table.low for table in found)
    symbols = torch.arange(low, max(table.symbols[-1] for table in found) + 1).float()
    masses = prior.likelihood(symbols.expand(1, len(found), 1, -1).contiguous())[0, :, 0].numpy()
    for channel, (table, mass) in enumerate(zip(found, masses, strict=True)):
        gap = np.abs(mass[table.symbols - low] - table.counts[:-1] / TOTAL).sum() / 2
        if not gap <= _MAX_MISMATCH:
            raise RuleViolation(
                f"{name}: its tables disagree with its likelihood on {gap:.1%} of the probability, "
                f"in channel {channel}. likelihood(k) must be cdf(k + ½) − cdf(k − ½)."
            )


def _distribution_tables(model: Model) -> None:
    distribution = model.entropy_model.distribution
    name = _describe("distribution", model.resolved.entropy_model.distribution_node)
    family = TableFamily(distribution)
    numbers = sorted(np.random.default_rng(0).permutation(len(family))[:_TABLES_TRIED].tolist())
    scales, extra = family.parameters(numbers)
    try:
        portable_extra = [values.view(_PortableArray) for values in extra]
        distribution.cdf(
            np.ones(len(numbers)).view(_PortableArray), scales.view(_PortableArray), portable_extra
        )
        distribution.reach(scales.view(_PortableArray), portable_extra)
        found = family.tables(numbers)
    except (RuleViolation, ComponentError) as cause:
        raise RuleViolation(f"{name}: {cause}") from None
    for place, table in enumerate(found):
        symbols = torch.from_numpy(table.symbols).float().view(1, 1, 1, -1)
        values = [float(each[place]) for each in (scales, *extra)]
        scale, *others = (torch.full_like(symbols, value) for value in values)
        with torch.no_grad():
            mass = distribution.likelihood(symbols, scale, others).flatten().double().numpy()
        counted = table.counts / TOTAL
        where = f"at the scale {values[0]:.3g}" + (f" and {values[1:]}" if extra else "")
        if not (gap := np.abs(mass - counted[:-1]).sum() / 2) <= _MAX_MISMATCH:
            raise RuleViolation(
                f"{name}: its tables disagree with its likelihood on {gap:.1%} of the probability, "
                f"{where}. likelihood(k) must be cdf(k + ½) − cdf(k − ½)."
            )
        if counted[-1] > _MAX_MISMATCH:
            raise RuleViolation(
                f"{name}: {counted[-1]:.1%} of the probability is beyond reach(), {where}. "
                "Return a larger value from reach()."
            )


def quantizer(model: Model) -> None:
    """Check that the quantizer has no weights, and that its relaxations have gradients."""
    subject = model.entropy_model.quantizer
    name = _describe("quantizer", model.resolved.entropy_model.quantizer_node)
    parts = [subject, *vars(subject).values()]
    if any(isinstance(part, torch.nn.Module | torch.nn.Parameter) for part in parts):
        raise RuleViolation(
            f"{name} has weights, but a file stores only a quantizer's options. Put learned "
            "corrections in a residual component instead."
        )
    offsets = (3 * torch.randn(2, 4, 5, 6)).requires_grad_()
    noise = torch.rand_like(offsets) - 0.5
    relaxed = {
        "relax": subject.relax(offsets),
        "relax_for_rate": subject.relax_for_rate(offsets, noise),
    }
    for method, values in relaxed.items():
        usable = isinstance(values, torch.Tensor) and values.shape == offsets.shape
        if not (
            usable and values.requires_grad and torch.autograd.grad(values.sum(), offsets)[0].any()
        ):
            raise RuleViolation(
                f"{name}: {method} must return a tensor shaped like the offsets, with a gradient "
                "for them. round() has a gradient of 0, so add offsets − offsets.detach() to it."
            )


def metric(model: Model) -> None:
    """Check that the metric returns one differentiable value per image, and lower is better."""
    measure = model.new_metric()
    name = _describe("metric", model.resolved.metric_node)
    side = max(measure.min_side, 64)
    x = synthetic_images(2, side, side + 1, channels=model.transform.picture_channels)
    x_hat = (x + 0.1 * torch.randn_like(x)).clamp(0, 1).requires_grad_()
    distortion = measure(x_hat, x)
    if not isinstance(distortion, torch.Tensor) or distortion.shape != (2,):
        found = tuple(getattr(distortion, "shape", ()))
        raise RuleViolation(
            f"{name} returned the shape {found} for two images. Return one value per image."
        )
    gradient = None
    if distortion.requires_grad:
        (gradient,) = torch.autograd.grad(distortion.sum(), x_hat, allow_unused=True)
    if gradient is None or not gradient.any() or not gradient.isfinite().all():
        raise RuleViolation(
            f"{name} has no usable gradient for x_hat, so nothing could learn from it. Look for "
            "detach, no_grad, rounding, NumPy or the square root of 0."
        )
    if not (measure(x, x) < distortion).all():
        raise RuleViolation(
            f"{name} does not score the original image lower than a noisy copy of it. Lower must "
            "be better."
        )


def importer(name: str) -> None:
    """Check that an importer rejects unrelated checkpoints, and that its own example loads."""
    node = {"type": name}
    reader, name = create("importer", node), _describe("importer", node)
    for unrelated in ({}, {"layer.weight": torch.zeros(2, 2)}):
        if reader.convert(unrelated) is not None:
            raise RuleViolation(
                f"{name} accepts an unrelated checkpoint. convert() must return None if it does "
                "not recognise the keys."
            )
    if (example := reader.example()) is None:
        return
    if not isinstance(imported := reader.convert(example), Imported):
        raise RuleViolation(f"{name} does not return an Imported for its own example.")
    try:
        checkpoint = Checkpoint(
            "Its example", dict(imported.recipe), imported.tensors, spelling=imported.spelling
        )
        build_from_checkpoint(checkpoint, None, [])
    except LicError as cause:
        raise RuleViolation(f"{name}: {cause}") from None
