"""The rules for orders, priors, distributions, quantizers, metrics and importers."""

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
from lic_zoo._recipe.schema import Node, create
from lic_zoo._registry import registry
from lic_zoo._utils.patterns import pictures
from lic_zoo.errors import ComponentError, LicError
from lic_zoo.interfaces import Imported

_SIDES = (1, 2, 3, 4, 7, 16)
_TABLES_TRIED = 96
_DISAGREEMENT = 0.002  # The share of the mass. It would cost a file well under 0.1%.
_PORTABLE = (
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.sqrt, np.square),
    *(np.absolute, np.fabs, np.sign, np.copysign, np.maximum, np.minimum, np.floor, np.ceil),
    *(np.rint, np.trunc, np.ldexp, np.frexp, np.reciprocal, np.remainder, np.floor_divide),
)


class Broken(Exception):
    """A rule does not hold. The message says what to fix."""


def _named(kind: str, node: Node) -> str:
    return f"the {registry.find(kind, node['type'])}"


def masks(model: Model) -> None:
    order, groups = model.entropy_model.order, model.entropy_model.layout.groups
    name = _named("order", model.resolved.entropy_model.order_node)
    sides = [side * order.multiple for side in _SIDES]
    for size in itertools.product(sides, sides):
        try:
            same = torch.equal(*(checked_masks(order, groups, size) for _ in range(2)))
        except ComponentError as cause:
            raise Broken(f"{name}: {cause}") from None
        if not same:
            raise Broken(f"{name} gives other masks each time, so no decoder could follow it.")


class _Watched(np.ndarray):
    """An array that refuses the functions whose last bit differs between machines."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(x) if isinstance(x, _Watched) else x for x in inputs]
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        result = getattr(ufunc, method)(*plain, **options)
        if not isinstance(result, np.ndarray) or result.dtype.kind != "f":
            return result
        if ufunc not in _PORTABLE and ufunc.__name__ != "clip":
            raise Broken(
                f"uses NumPy's or SciPy's {ufunc.__name__}, which differs between machines. Use "
                "lic_zoo.portable."
            )
        return result.view(_Watched)


def tables(model: Model) -> None:
    _distribution_tables(model)
    for latent in model.entropy_model.priors:
        _prior_tables(model, latent)


@torch.no_grad()
def _prior_tables(model: Model, latent: str) -> None:
    prior = model.entropy_model.prior(latent)
    name = _named("prior", model.resolved.entropy_model.prior_node)
    try:
        prior.cdf(np.array([-0.5, 0.5]).view(_Watched), np.arange(1))
        found = prior_tables(prior)
    except (Broken, ComponentError) as cause:
        raise Broken(f"{name}: {cause}") from None
    low = min(table.low for table in found)
    symbols = torch.arange(low, max(table.symbols[-1] for table in found) + 1).float()
    masses = prior.likelihood(symbols.expand(1, len(found), 1, -1).contiguous())[0, :, 0].numpy()
    for channel, (table, mass) in enumerate(zip(found, masses, strict=True)):
        gap = np.abs(mass[table.symbols - low] - table.counts[:-1] / TOTAL).sum() / 2
        if not gap <= _DISAGREEMENT:
            raise Broken(
                f"{name}: its tables disagree with its likelihood on {gap:.1%} of the mass, in "
                f"channel {channel}. likelihood(k) must be cdf(k + ½) − cdf(k − ½)."
            )


def _distribution_tables(model: Model) -> None:
    distribution = model.entropy_model.distribution
    name = _named("distribution", model.resolved.entropy_model.distribution_node)
    family = TableFamily(distribution)
    numbers = sorted(np.random.default_rng(0).permutation(len(family))[:_TABLES_TRIED].tolist())
    scales, extra = family.parameters(numbers)
    try:
        watched = [values.view(_Watched) for values in extra]
        distribution.cdf(np.ones(len(numbers)).view(_Watched), scales.view(_Watched), watched)
        distribution.reach(scales.view(_Watched), watched)
        found = family.tables(numbers)
    except (Broken, ComponentError) as cause:
        raise Broken(f"{name}: {cause}") from None
    for place, table in enumerate(found):
        symbols = torch.from_numpy(table.symbols).float().view(1, 1, 1, -1)
        values = [float(each[place]) for each in (scales, *extra)]
        scale, *others = (torch.full_like(symbols, value) for value in values)
        with torch.no_grad():
            mass = distribution.likelihood(symbols, scale, others).flatten().double().numpy()
        counted = table.counts / TOTAL
        where = f"at the scale {values[0]:.3g}" + (f" and {values[1:]}" if extra else "")
        if not (gap := np.abs(mass - counted[:-1]).sum() / 2) <= _DISAGREEMENT:
            raise Broken(
                f"{name}: its tables disagree with its likelihood on {gap:.1%} of the mass, "
                f"{where}. likelihood(k) must be cdf(k + ½) − cdf(k − ½)."
            )
        if counted[-1] > _DISAGREEMENT:
            raise Broken(
                f"{name}: {counted[-1]:.1%} of the mass is beyond reach(), {where}. Raise it."
            )


def quantizer(model: Model) -> None:
    subject = model.entropy_model.quantizer
    name = _named("quantizer", model.resolved.entropy_model.quantizer_node)
    parts = [subject, *vars(subject).values()]
    if any(isinstance(part, torch.nn.Module | torch.nn.Parameter) for part in parts):
        raise Broken(
            f"{name} has weights, but a file stores only a quantizer's options. Learned offsets "
            "belong in a residual."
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
            raise Broken(
                f"{name}: {method} must return the offsets' shape, with a gradient for them. "
                "round() has a gradient of 0, so add offsets − offsets.detach() to it."
            )


def metric(model: Model) -> None:
    judge = model.new_metric()
    name = _named("metric", model.resolved.metric_node)
    side = max(judge.min_side, 64)
    x = pictures(2, side, side + 1, channels=model.transform.picture_channels)
    x_hat = (x + 0.1 * torch.randn_like(x)).clamp(0, 1).requires_grad_()
    distortion = judge(x_hat, x)
    if not isinstance(distortion, torch.Tensor) or distortion.shape != (2,):
        found = tuple(getattr(distortion, "shape", ()))
        raise Broken(
            f"{name} returned the shape {found} for two pictures. Give one value for each."
        )
    gradient = None
    if distortion.requires_grad:
        (gradient,) = torch.autograd.grad(distortion.sum(), x_hat, allow_unused=True)
    if gradient is None or not gradient.any() or not gradient.isfinite().all():
        raise Broken(
            f"{name} has no usable gradient for x_hat, so nothing could learn from it. Look for "
            "detach, no_grad, rounding, NumPy or a root of 0."
        )
    if not (judge(x, x) < distortion).all():
        raise Broken(f"{name} scores a picture no better than a noisy copy. Lower must be better.")


def importer(name: str) -> None:
    node = {"type": name}
    reader, name = create("importer", node), _named("importer", node)
    for stranger in ({}, {"layer.weight": torch.zeros(2, 2)}):
        if reader.convert(stranger) is not None:
            raise Broken(f"{name} accepts tensors that are not its own. Return None for those.")
    if (example := reader.example()) is None:
        return
    if not isinstance(imported := reader.convert(example), Imported):
        raise Broken(f"{name} does not return an Imported for its own example.")
    try:
        checkpoint = Checkpoint(
            "Its example", dict(imported.recipe), imported.tensors, spelling=imported.spelling
        )
        build_from_checkpoint(checkpoint, None, [])
    except LicError as cause:
        raise Broken(f"{name}: {cause}") from None
