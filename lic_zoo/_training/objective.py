"""The training loss and the validation loss."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.metrics import bits, psnr
from lic_zoo._network.network import Quantization
from lic_zoo._network.relaxed import SymbolsEstimate, TrainingEstimate
from lic_zoo._utils.devices import autocast
from lic_zoo._utils.losses import collected_terms
from lic_zoo.interfaces import Metric, Quantizer

_VALIDATION_QUALITIES = (15.0, 50.0, 85.0)

Score = dict[str, Tensor]
"""The `loss` and the `bpp`, and the `psnr` if the images were synthesised."""


def _is_trainable(*modules: nn.Module | None) -> bool:
    present = (module for module in modules if module is not None)
    return any(parameter.requires_grad for module in present for parameter in module.parameters())


def _affects_y_hat(model: Model) -> bool:
    """Return True if ŷ has a gradient for the entropy model's weights.

    With straight-through rounding and no latent residual prediction it has none, because the mean
    is subtracted and then added again. The distortion can then be left out of the loss.
    """
    entropy_model = model.entropy_model
    quantizer = entropy_model.quantizer
    if (
        entropy_model.residual is not None
        or type(quantizer).reconstruct is not Quantizer.reconstruct
    ):
        return True
    offsets = torch.linspace(-2, 2, 16, device=model.any_weight().device)
    offsets = offsets.repeat(1, entropy_model.layout.slices[0], 1, 1).requires_grad_()
    (slopes,) = torch.autograd.grad(quantizer.relax(offsets).sum(), offsets)
    return bool((slopes != 1).any())


class Objective(nn.Module):
    """Computes the loss of a batch. It is a module so that DistributedDataParallel can wrap it.

    Only the network runs in mixed precision. The likelihoods and the distortion are in float32.
    """

    def __init__(
        self,
        model: Model,
        metric: Metric,
        kind: Literal["noise", "symbols", "skip"],
        amp: bool,
        noise_draws: int = 1,
    ) -> None:
        super().__init__()
        self.model = model
        self._metric = (metric,)  # A tuple hides it from `train()` and DistributedDataParallel.
        self._kind = kind
        self._amp = amp
        estimate = SymbolsEstimate if kind == "symbols" else TrainingEstimate
        self._quantization = partial(estimate, noise_draws=noise_draws)
        self._needs_synthesis = _is_trainable(model.transform, model.gain) or _affects_y_hat(model)

    def forward(self, x: Tensor, rate: Tensor) -> tuple[Tensor, Score]:
        """Return the loss to minimise, with all auxiliary losses, and the metrics to log.

        `rate` holds each image's rate setting.
        """
        with collected_terms() as terms:
            if self._kind == "skip":
                score = self._skip_score(x, rate)
            else:
                score = self._score(x, rate, self._quantization, self._amp, self._needs_synthesis)
        return sum(terms, score["loss"] + self.model.aux_loss()), score

    def _weighted(self, loss: Tensor, rate: Tensor) -> Tensor:
        """Return the batch's mean loss, with each image's loss divided by √(λ / λc).

        λc is the centre of the range of λ in training, whose rate setting is `rates.offset`.
        The loss grows about as √λ, so otherwise the high-rate images would dominate the gradient.
        """
        return (loss * ((self.model.rates.offset - rate) / 2).exp()).mean()

    def _score(
        self, x: Tensor, rate: Tensor, quantization: Quantization, amp: bool, synthesize: bool
    ) -> Score:
        model = self.model
        skip = not model.training
        with autocast(x.device, amp):
            if synthesize:
                x_hat, _, estimate = model.run(x, rate, quantization, skip)
            else:
                estimate = model.infer(x, rate, quantization, skip).estimate
        bpp = bits(estimate.likelihoods()) / x[0, 0].numel()
        if not synthesize:
            return {"loss": self._weighted(bpp, rate), "bpp": bpp.mean()}
        (metric,) = self._metric
        loss = self._weighted(bpp + model.rates.lmbda(rate) * metric(x_hat, x), rate)
        return {"loss": loss, "bpp": bpp.mean(), "psnr": psnr(x_hat.detach(), x).mean()}

    def _skip_score(self, x: Tensor, rate: Tensor) -> Score:
        model = self.model
        with autocast(x.device, self._amp):
            estimate = model.infer(x, rate, Estimate).estimate
        with torch.no_grad():
            bpp = bits(estimate.likelihoods()).mean() / x[0, 0].numel()
        return {"loss": estimate.skip_loss(), "bpp": bpp}

    @torch.no_grad()
    def validate(self, images: list[Tensor]) -> dict[str, float]:
        """Return the mean metrics with rounding. A variable-rate model runs at three qualities."""
        model = self.model
        qualities = _VALIDATION_QUALITIES if model.rates.variable else None
        rate = model.rate_settings(qualities, len(qualities or [None]))
        batches = ((x.to(rate.device) / 255).expand(len(rate), -1, -1, -1) for x in images)
        scores = [self._score(x, rate, Estimate, False, True) for x in batches]
        return {name: torch.stack([s[name] for s in scores]).mean().item() for name in scores[0]}
