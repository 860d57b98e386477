"""The training loss and the validation loss."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate, SymbolsEstimate, TrainingEstimate, bits, psnr
from lic_zoo._network.network import Quantization
from lic_zoo._recipe.components import create
from lic_zoo._training.plan import Plan
from lic_zoo._training.schedule import Stage
from lic_zoo._utils.devices import autocast
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Batch, Loss, Metric
from lic_zoo.interfaces._component import AddedLosses

_VALIDATION_QUALITIES = (15.0, 50.0, 85.0)

Scores = dict[str, Tensor]
"""Scalars for the log: `loss`, `bpp`, `psnr` if there is a reconstruction, and each named term."""


class _MetricAsLoss(Loss):
    is_distortion = True

    def __init__(self, metric: Metric) -> None:
        super().__init__()
        self._metric = (metric,)  # A tuple hides it from `train()` and from the saved state.

    def forward(self, batch: Batch) -> Tensor:
        return self._metric[0](batch.x_hat, batch.x)


def build_losses(model: Model, device: torch.device) -> dict[str, Loss]:
    """Build the recipe's `losses`, by label."""
    losses = {}
    for label, entry in model.resolved.losses.items():
        derived = [model.entropy_model.layout] if entry.kind == "loss" else []
        loss = create(entry.kind, entry.node, *derived)
        loss.initialize()
        loss.prepare(download=True)
        loss.to(device)
        losses[label] = loss if derived else _MetricAsLoss(loss.eval().requires_grad_(False))
    return losses


def _learns(*modules: nn.Module | None) -> bool:
    present = (module for module in modules if module is not None)
    return any(parameter.requires_grad for module in present for parameter in module.parameters())


class Objective(nn.Module):
    """Computes the loss of a stage. It is a module so that it can be compiled and distributed.

        loss = bpp + λ · distortion + Σ weight · L

    L are the recipe's `losses`. Only the model runs in mixed precision, and the loss is in float32.
    Freeze the model's parameters before building this.
    """

    def __init__(self, model: Model, losses: Mapping[str, Loss], plan: Plan, stage: Stage) -> None:
        super().__init__()
        self.model = model
        self._metric = (model.new_metric(),)
        self._stage = stage
        self._amp = plan.amp
        self._weights = plan.loss_weights(stage)
        # The underscore keeps a label such as `train` apart from the methods of a module.
        self.losses = nn.ModuleDict({f"{label}_": losses[label] for label in self._weights})
        self._losses = {label: losses[label] for label in self._weights}
        estimate = SymbolsEstimate if stage.objective == "symbols" else TrainingEstimate
        self._quantization = partial(estimate, noise_draws=plan.schedule.noise_draws)
        self._needs_synthesis = bool(self._losses) or (
            _learns(model.transform, model.gain) or model.entropy_model.affects_distortion
        )

    @property
    def learning_losses(self) -> dict[str, Loss]:
        """The losses that this stage trains with."""
        return {} if self._stage.objective == "skip" else self._losses

    @property
    def has_unvalidated_loss(self) -> bool:
        """Whether this stage trains with a loss that `validate` leaves out."""
        return _learns(*self.learning_losses.values())

    def train(self, mode: bool = True) -> "Objective":
        """Set the mode. Frozen layers never train, so that their running statistics stay fixed."""
        super().train(mode)
        for name, module in [
            *self.model.named_modules(),
            *self.losses.named_modules(prefix="losses"),
        ]:
            has_weights = bool(list(module.parameters(recurse=False)))
            has_statistics = bool(list(module.buffers(recurse=False)))
            is_frozen = has_weights or (has_statistics and not self._stage.trains(name))
            if is_frozen and not _learns(module):
                module.training = False
        return self

    def forward(self, x: Tensor, rate: Tensor) -> tuple[Tensor, Scores]:
        """Return the sum of everything that the model and the opponents minimise, and the scores.

        `rate` holds each image's rate setting.
        """
        with AddedLosses(self) as added:
            if self._stage.objective == "skip":
                scores = self._skip_scores(x, rate)
            else:
                scores = self._scores(x, rate, self._quantization, self._losses)
        terms = {f"added/{path.removeprefix('model.')}": term for path, term in added.items()}
        terms |= {f"aux/{path}": term for path, term in self.model.aux_losses().items()}
        for label, loss in self.learning_losses.items():
            if isinstance(term := loss.aux_loss(), Tensor):
                terms[f"aux/losses.{label}"] = term
        opponents = [term for name, term in scores.items() if name.startswith("opponent/")]
        total = sum([*terms.values(), *opponents], scores["loss"])
        return total, {name: value.detach() for name, value in (scores | terms).items()}

    def _scores(
        self, x: Tensor, rate: Tensor, quantization: Quantization, losses: Mapping[str, Loss]
    ) -> Scores:
        model, training = self.model, self.training
        with autocast(x.device, self._amp and training):
            if self._needs_synthesis or not training:
                x_hat, y_hat, estimate = model.run(x, rate, quantization, skip=not training)
            else:
                x_hat, (y_hat, estimate) = None, model.infer(x, rate, quantization, skip=False)
        likelihoods, lmbda = estimate.likelihoods(), model.rates.lmbda(rate)
        relative_lmbda = (rate - model.rates.offset).exp()  # λ divided by the central λ.
        total = bpp = bits(likelihoods) / (x.shape[2] * x.shape[3])
        scores = {"bpp": bpp.mean()}
        if x_hat is not None:
            total = total + lmbda * self._metric[0](x_hat, x)
            scores["psnr"] = psnr(x_hat.detach(), x).mean()
        if x_hat is not None and losses:
            scales = estimate.scales() if model.entropy_model.head else None
            latents = estimate.latents.y, y_hat, estimate.means(), scales, estimate.hyper().float()
            batch = Batch(x, x_hat, *latents, likelihoods, rate, lmbda)
            for label, loss in losses.items():
                term, opponent_term = _terms(label, loss, batch)
                weight = self._weights[label] * (relative_lmbda if loss.is_distortion else 1)
                total = total + weight * term
                scores[f"loss/{label}"] = term.mean()
                if opponent_term is not None:
                    scores[f"opponent/{label}"] = opponent_term.mean()
        # The loss grows about as √λ. Without the division, the high rates would rule the gradient.
        return {"loss": (total / relative_lmbda.sqrt()).mean(), **scores}

    def _skip_scores(self, x: Tensor, rate: Tensor) -> Scores:
        with autocast(x.device, self._amp):
            estimate = self.model.infer(x, rate, Estimate).estimate
        with torch.no_grad():
            bpp = bits(estimate.likelihoods()).mean() / (x.shape[2] * x.shape[3])
        return {"loss": estimate.skip_loss(), "bpp": bpp}

    @torch.no_grad()
    def validate(self, images: list[Tensor]) -> dict[str, float]:
        """Return the mean scores with rounding. A variable-rate model runs at three qualities.

        A loss with weights of its own changes as it learns, so it is left out.
        """
        fixed = {label: loss for label, loss in self._losses.items() if not _learns(loss)}
        qualities = _VALIDATION_QUALITIES if self.model.rates.variable else None
        rate = self.model.rate_settings(qualities, len(qualities or [None]))
        batches = ((x.to(rate.device) / 255).expand(len(rate), -1, -1, -1) for x in images)
        self.eval()
        scores = [self._scores(x, rate, Estimate, fixed) for x in batches]
        self.train()
        return {name: torch.stack([s[name] for s in scores]).mean().item() for name in scores[0]}


def _terms(label: str, loss: Loss, batch: Batch) -> tuple[Tensor, Tensor | None]:
    """Return a loss and its opponent's loss. Neither has a gradient for the other side."""
    if loss.opponent is None:
        term, opponent_term = loss(batch), None
    else:
        fixed = {name: p.detach() for name, p in loss.opponent.named_parameters("opponent")}
        term = torch.func.functional_call(loss, fixed, (batch,))
        opponent_term = loss.opponent_loss(tree_map_only(Tensor, Tensor.detach, batch))
    if not isinstance(term, Tensor) or term.shape != batch.rate.shape:
        found = tuple(term.shape) if isinstance(term, Tensor) else type(term).__name__
        raise ComponentError(
            f"The loss '{label}' must return one value for each image, {tuple(batch.rate.shape)}, "
            f"but returned {found}."
        )
    return term, opponent_term
