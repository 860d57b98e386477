"""The rules that check a whole model. Each receives its own copy, in evaluation mode."""

import copy
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lic_zoo._checks.kinds import RuleViolation
from lic_zoo._codec.codec import decode, encode
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._model.build import load_model
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate, TrainingEstimate, bits, mse
from lic_zoo._utils.losses import collected_terms
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo._utils.text import some
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import Context, Embedding, Parameters, Residual, Skip, View, Wrapper


def _images(model: Model, count: int, height: int, width: int) -> Tensor:
    return synthetic_images(count, height, width, channels=model.transform.picture_channels)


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
        x = _images(model, 2, rows * transform.stride, columns * transform.stride)
        y = transform.analyze(x, rate)
        advice = "Correct latent_channels, stride or multiple."
        _expect("The analysis", y, (2, transform.latent_channels, rows, columns), advice)
        _expect("The synthesis", transform.synthesize(y, rate), tuple(x.shape), advice)
        if hyperprior:
            z = hyperprior.analyze(y, rate)
            advice = "Correct side_channels, feature_channels, stride or multiple."
            side = (
                2,
                hyperprior.side_channels,
                rows // hyperprior.stride,
                columns // hyperprior.stride,
            )
            _expect("The hyperprior's analysis", z, side, advice)
            features = 2, hyperprior.feature_channels, rows, columns
            _expect("The hyperprior's synthesis", hyperprior.synthesize(z, rate), features, advice)
        x = _images(model, 2, *size)
        _expect("The model", model(x)["x_hat"], tuple(x.shape), "")


def batch(model: Model) -> None:
    """Check that an image's result does not depend on the other images in its batch."""
    x = _images(model, 3, 64, 96)
    x[2] = x[2].square()
    first, second = _outputs(copy.deepcopy(model), x[[0, 1]]), _outputs(model, x[[0, 2]])
    if not _same([t[0] for t in first], [t[0] for t in second]):
        raise RuleViolation(
            "an image's result depends on the other images of its batch. Look for a mean, a "
            "softmax or a reshape that includes axis 0, or for random numbers."
        )


def state(model: Model) -> None:
    """Check that an image's result does not depend on earlier calls."""
    x = _images(model, 2, 64, 96)
    untouched = copy.deepcopy(model)
    _outputs(model, x[1:].square())
    if not _same(_outputs(model, x[:1]), _outputs(untouched, x[:1])):
        raise RuleViolation(
            "the same image gave two different results. Store data about an image in view.scratch, "
            "not on the module, and draw random numbers only while self.training is true."
        )


def gradients(model: Model) -> None:
    """Check that every trainable parameter receives a finite gradient."""
    x = _images(model, 2, 128, 128)
    rate = model.train().rate_settings([20.0, 80.0] if model.rates.variable else None, 2)
    with collected_terms() as terms:
        x_hat, _, estimate = model.run(x, rate, TrainingEstimate, skip=False)
    loss = bits(estimate.likelihoods()).mean() / 128**2 + mse(x_hat, x).mean()
    loss = sum(terms, loss + model.aux_loss())
    if model.entropy_model.skip:
        loss = loss + model.infer(x, rate, Estimate).estimate.skip_loss()
    loss.backward()
    gradient_of = {name: p.grad for name, p in model.named_parameters() if p.requires_grad}
    if unreached := [name for name, gradient in gradient_of.items() if gradient is None]:
        raise RuleViolation(
            f"no gradient reaches {some(unreached)}. Use them in forward, without detach or "
            "no_grad, or remove them."
        )
    if broken := [
        name for name, g in gradient_of.items() if g is not None and not g.isfinite().all()
    ]:
        raise RuleViolation(
            f"the gradient of {some(broken)} is not finite. Look for the square root or the "
            "logarithm of 0."
        )


def _reloaded(model: Model) -> Model:
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.safetensors"))
        return load_model(Path(folder, "model.safetensors"))


def saving(model: Model) -> None:
    """Check that the model gives the same results after saving and loading."""
    x = _images(model, 1, 64, 96)
    if not _same(_outputs(_reloaded(model), x), _outputs(model, x)):
        raise RuleViolation(
            "the model gives a different result after saving and loading. Every tensor that is "
            "random, learned or set in initialize() must be a parameter or a registered buffer."
        )


def _encode(model: Model, x: Tensor, refine: int | None) -> bytes:
    """Encode `x`, or a larger image if `x` is too small for the metric that a refiner uses."""
    if latent_refiners(model, refine):
        side = model.new_metric().min_side
        x = x if side <= min(x.shape[2:]) else _images(model, 1, side, side)
    return encode(x, model=model, refine=refine)


def round_trip(model: Model) -> None:
    """Check that encoding is deterministic, and that the bitstream decodes to `forward`'s image."""
    x = _images(model, 1, 65, 63)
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
