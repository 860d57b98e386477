"""The rules that each check one kind of component on its own, such as orders or metrics."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.sections import apply_image_sections
from lic_zoo._bitstream.table import TOTAL
from lic_zoo._checkpoints.loading import Checkpoint
from lic_zoo._compression.refiners import build_refiner, image_refiners
from lic_zoo._model.build import build_from_checkpoint
from lic_zoo._model.model import Model
from lic_zoo._network.coding_tables import TableFamily, prior_tables
from lic_zoo._network.estimate import Estimate, TrainingEstimate
from lic_zoo._network.passes import checked_masks
from lic_zoo._recipe.components import Node, create
from lic_zoo._registry import registry
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import FormatError, LicError
from lic_zoo.interfaces import Batch, Distribution, ImageRefiner, Imported, Loss, Metric, Prior

_SIDES = (1, 2, 3, 4, 7, 16)
_TABLES_TRIED = 96
_MAX_MISMATCH = 0.002  # A fraction of the probability. It would enlarge a file by well under 0.1%.
_PORTABLE = (
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.sqrt, np.square),
    *(np.absolute, np.fabs, np.sign, np.copysign, np.maximum, np.minimum, np.floor, np.ceil),
    *(np.rint, np.trunc, np.ldexp, np.frexp, np.reciprocal, np.remainder, np.floor_divide),
)
_LAMBDA = 1.0
_DRIFT = 1e-5
_ONE_8_BIT_LEVEL = 1 / 255
_MAX_ERROR_RATIO = 1.5  # Between the squared errors of a quantizer in training and in coding.
_MAX_SYMBOL_DISTANCE = 0.6  # A root mean square. Uniform noise lies 0.41 from the rounded value.


class RuleViolation(Exception):
    """A component has failed a rule. The message says what to fix."""


def _describe(kind: str, node: Node) -> str:
    return f"the {registry.find(kind, node['type'])}"


@contextlib.contextmanager
def _blaming(kind: str, node: Node) -> Iterator[None]:
    """Put a component's name before the message of any fault."""
    try:
        yield
    except (RuleViolation, LicError) as fault:
        raise RuleViolation(f"{_describe(kind, node)}: {fault}") from None


def images_for(model: Model, count: int, height: int, width: int) -> Tensor:
    return synthetic_images(count, height, width, channels=model.transform.picture_channels)


def masks(model: Model) -> None:
    """Check that the order's masks are valid and deterministic at many sizes."""
    order, groups = model.entropy_model.order, model.entropy_model.layout.groups
    sides = [side * order.multiple for side in _SIDES]
    with _blaming("order", model.resolved.entropy_model.order_node):
        for size in itertools.product(sides, sides):
            if not torch.equal(*(checked_masks(order, groups, size) for _ in range(2))):
                raise RuleViolation(
                    "it returns different masks on each call, so files would not decode."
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


@torch.no_grad()
def tables(model: Model) -> None:
    """Check that each `cdf` is bit-identical on all machines and agrees with its `likelihood`."""
    entropy, recipe = model.entropy_model, model.resolved.entropy_model
    with _blaming("distribution", recipe.distribution):
        _distribution_tables(entropy.distribution)
    with _blaming("prior", recipe.prior):
        for latent in entropy.priors:
            _prior_tables(entropy.prior(latent))


def _check_counts(counts: np.ndarray, mass: np.ndarray, where: str) -> None:
    """Compare a table's counts, of which the last is the escape's, with the symbols' likelihood."""
    if not (gap := np.abs(mass - counts[:-1] / TOTAL).sum() / 2) <= _MAX_MISMATCH:
        raise RuleViolation(
            f"its tables disagree with its likelihood on {gap:.1%} of the probability, {where}. "
            "likelihood(k) must be cdf(k + ½) − cdf(k − ½)."
        )


def _prior_tables(prior: Prior) -> None:
    prior.cdf(np.array([-0.5, 0.5]).view(_PortableArray), np.arange(1))
    found = prior_tables(prior)
    low = min(table.low for table in found)
    symbols = torch.arange(low, max(table.symbols[-1] for table in found) + 1).float()
    masses = prior.likelihood(symbols.expand(1, len(found), 1, -1).contiguous())[0, :, 0].numpy()
    for channel, (table, mass) in enumerate(zip(found, masses, strict=True)):
        _check_counts(table.counts, mass[table.symbols - low], f"in channel {channel}")


def _distribution_tables(distribution: Distribution) -> None:
    family = TableFamily(distribution)
    numbers = sorted(np.random.default_rng(0).permutation(len(family))[:_TABLES_TRIED].tolist())
    scales, extra = family.parameters(numbers)
    portable_scales, *portable_extra = (values.view(_PortableArray) for values in (scales, *extra))
    distribution.cdf(np.ones(len(numbers)).view(_PortableArray), portable_scales, portable_extra)
    distribution.reach(portable_scales, portable_extra)
    for place, table in enumerate(family.tables(numbers)):
        symbols = torch.from_numpy(table.symbols).float().view(1, 1, 1, -1)
        values = [float(each[place]) for each in (scales, *extra)]
        scale, *others = (torch.full_like(symbols, value) for value in values)
        mass = distribution.likelihood(symbols, scale, others).flatten().double().numpy()
        where = f"at the scale {values[0]:.3g}" + (f" and {values[1:]}" if extra else "")
        _check_counts(table.counts, mass, where)
        if (beyond := table.counts[-1] / TOTAL) > _MAX_MISMATCH:
            raise RuleViolation(
                f"{beyond:.1%} of the probability is beyond reach(), {where}. Return a larger "
                "value from reach()."
            )


def _has_gradient(values: object, inputs: Iterable[Tensor]) -> bool:
    """Return True if `values` has a finite gradient for `inputs` that is not zero everywhere."""
    inputs = [tensor for tensor in inputs if tensor.requires_grad]
    if not isinstance(values, Tensor) or not values.requires_grad or not inputs:
        return False
    found = torch.autograd.grad(values.sum(), inputs, retain_graph=True, materialize_grads=True)
    return any(g.any() for g in found) and all(g.isfinite().all() for g in found)


def quantizer(model: Model) -> None:
    """Check that the quantizer's relaxations have gradients, and agree with `quantize`."""
    subject = model.entropy_model.quantizer
    name = _describe("quantizer", model.resolved.entropy_model.quantizer)
    x = images_for(model, 2, 128, 128)
    with torch.no_grad():
        estimate = model.infer(x, model.rate_settings(None, 2), Estimate).estimate
    errors = torch.zeros(3)
    views = [p.view for p, _ in estimate.passes if p.view is not None]
    for view in views:
        offsets = (3 * torch.randn_like(view.anchors)).requires_grad_()
        relaxed = subject.relax(offsets)
        for_rate = subject.relax_for_rate(offsets, torch.rand_like(offsets) - 0.5)
        for method, values in (("relax", relaxed), ("relax_for_rate", for_rate)):
            if not _has_gradient(values, [offsets]) or values.shape != offsets.shape:
                raise RuleViolation(
                    f"{name}: {method} must return a tensor shaped like the offsets, with a "
                    "gradient for them. round() has a gradient of 0, so add offsets − "
                    "offsets.detach() to it."
                )
        trained = subject.reconstruct(view, relaxed)
        if subject.straight_through:
            (slopes,) = torch.autograd.grad(trained.sum(), offsets)
            if not torch.equal(trained, relaxed) or not (slopes == 1).all():
                raise RuleViolation(
                    f"{name} sets straight_through, but relax has a gradient other than 1, or "
                    "reconstruct changes the symbols. Set it to False."
                )
        # Every symbol is given the same probability, so that no choice is made for the rate.
        flat = (lambda k: torch.full_like(k, 0.1)) if model.entropy_model.head else None
        symbols = subject.quantize(view, offsets.detach(), flat)
        coded = subject.reconstruct(view, symbols)
        differences = torch.stack([trained - offsets, coded - offsets, for_rate - symbols])
        errors += (differences.detach() * view.mask).square().flatten(1).sum(1)
    in_training, in_coding, distance = (errors / estimate.symbols().numel()).tolist()
    if not max(in_training, in_coding) <= _MAX_ERROR_RATIO * min(in_training, in_coding):
        raise RuleViolation(
            f"{name}: relax disagrees with quantize. The mean squared error of the latent is "
            f"{in_training:.3f} in training and {in_coding:.3f} in coding. Make relax imitate "
            "quantize."
        )
    if not distance**0.5 <= _MAX_SYMBOL_DISTANCE:
        raise RuleViolation(
            f"{name}: relax_for_rate is typically {distance**0.5:.2f} away from the symbols of "
            "quantize, so training would estimate the wrong rate. Make it imitate quantize."
        )


def _check_term(name: str, values: object, inputs: Iterable[Tensor], target: str) -> None:
    """Raise unless `values` is a finite number for each of two images, with a gradient."""
    if not isinstance(values, Tensor) or values.shape != (2,):
        found = tuple(getattr(values, "shape", ()))
        raise RuleViolation(
            f"{name} returned the shape {found} for two images. Return one value per image."
        )
    if not values.isfinite().all() or not _has_gradient(values, inputs):
        raise RuleViolation(
            f"{name} is not finite, or has no usable gradient for {target}, so nothing could learn "
            "from it. Look for detach, no_grad, rounding, NumPy or the square root of 0."
        )


def metric(model: Model) -> None:
    """Check that each metric of the recipe has a gradient, and prefers the original image."""
    terms = [term.node for term in model.resolved.losses.values() if term.kind == "metric"]
    for node in (model.resolved.metric, *terms):
        measure: Metric = create("metric", node)
        measure.prepare(download=True)
        measure.eval().requires_grad_(False)
        name, side = _describe("metric", node), max(measure.min_side, 64)
        x = images_for(model, 2, side, side + 1)
        x_hat = (x + 0.1 * torch.randn_like(x)).clamp(0, 1).requires_grad_()
        if measure.per_image:
            _check_term(name, distortion := measure(x_hat, x), [x_hat], "x_hat")
            if not (measure(x, x) < distortion).all():
                raise RuleViolation(
                    f"{name} does not score the original image lower than a noisy copy of it. "
                    "Lower must be better."
                )
        with torch.no_grad():
            near, far = (
                measure.summarize(measure.measure(x.lerp(x_hat, share), x)) for share in (0.1, 1)
            )
        if not (near > far if measure.scale in ("similarity", "higher") else near < far):
            raise RuleViolation(
                f"{name} reports {near:.3g} for faint noise and {far:.3g} for strong noise, which "
                f"contradicts its scale '{measure.scale}'. Correct scale or measure."
            )


def _training_batch(model: Model) -> Batch:
    x = images_for(model, 2, 128, 128)
    rate = model.train().rate_settings(None, 2)
    x_hat, y_hat, estimate = model.run(x, rate, TrainingEstimate, skip=False)
    scales = estimate.scales() if model.entropy_model.head else None
    latent = estimate.latents.y, y_hat, estimate.means(), scales, estimate.hyper()
    return Batch(x, x_hat, *latent, estimate.likelihoods(), rate, model.rates.lmbda(rate))


def losses(model: Model) -> None:
    """Check that each loss can train the model and any opponent, and leaves the batch alone."""
    for term in model.resolved.losses.values():
        if term.kind != "loss":
            continue
        name = _describe("loss", term.node)
        loss: Loss = create("loss", term.node, model.entropy_model.layout)
        loss.initialize()
        loss.prepare(download=True)
        batch = _training_batch(model)
        tensors = [t for t in (*batch, *batch.likelihoods.values()) if isinstance(t, Tensor)]
        before = [tensor.detach().clone() for tensor in tensors]
        values = loss(batch)
        if not all(map(torch.equal, tensors, before)):
            raise RuleViolation(f"{name} changes the batch. Do not work on its tensors in place.")
        _check_term(name, values, model.parameters(), "the model")
        if loss.opponent is not None:
            with torch.no_grad():
                batch = _training_batch(model)
            values, weights = loss.opponent_loss(batch), loss.opponent.parameters()
            _check_term(f"the opponent_loss of {name}", values, weights, "the opponent")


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
    recipe, tensors = dict(imported.recipe), imported.tensors
    checkpoint = Checkpoint("Its example", recipe, tensors, spelling=imported.spelling)
    with _blaming("importer", node):
        build_from_checkpoint(checkpoint, None, [])


def image_sections(model: Model) -> None:
    """Check that each image refiner is deterministic, continuous and robust to damaged sections."""
    for node in image_refiners(model, None):
        for shape in ((67, 90, 3), (40, 33, 1), (1, 1, 3)):
            try:
                _check_refiner(node["type"], create("refiner", node), shape)
            except RuleViolation as fault:
                raise RuleViolation(f"the refiner '{node['type']}' {fault}") from None


def _check_refiner(name: str, refiner: ImageRefiner, shape: tuple[int, int, int]) -> None:
    random = np.random.default_rng(0)
    original = synthetic_images(1, *shape[:2], channels=shape[2])[0].permute(1, 2, 0).numpy()
    blurred = (original + np.roll(original, 1, 0) + np.roll(original, 1, 1)) / 3
    decoded = (0.9 * blurred + random.normal(0, 0.03, shape)).clip(0, 1).astype(np.float32)
    original.flags.writeable = decoded.flags.writeable = False

    def applied(image: np.ndarray, data: bytes) -> np.ndarray:
        return apply_image_sections(image, ((name, data),), build_refiner)

    section = refiner.fit(original, decoded, _LAMBDA)
    if not isinstance(section, bytes) or section != refiner.fit(original, decoded, _LAMBDA):
        raise RuleViolation("must return the same bytes from fit() every time.")
    if not section:
        return
    result = applied(decoded, section)
    if np.abs(refiner.apply(decoded, section).clip(0, 1) - result).max() > _DRIFT:
        raise RuleViolation(
            "gives a different image in the decoder, which builds the refiner with its default "
            "options. Store everything that apply() needs in the section."
        )
    drifted = (decoded + random.uniform(-_DRIFT, _DRIFT, shape)).astype(np.float32)
    if np.abs(applied(drifted, section) - result).max() > _ONE_8_BIT_LEVEL:
        raise RuleViolation(
            "turns a tiny change in the decoded image into a change of more than 1/255, so files "
            "would decode differently on other machines. Make apply() continuous in the image."
        )
    for damaged in (b"", section[:-1], section + b"\xff", random.bytes(len(section))):
        try:
            with contextlib.suppress(FormatError):
                applied(decoded, damaged)
        except Exception as cause:
            raise RuleViolation(
                f"raises {type(cause).__name__} for a damaged section. Raise FormatError instead."
            ) from cause
