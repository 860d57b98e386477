"""Converts between quality, rate setting and λ, which all select a point on a model's RD curve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lic_zoo._utils.devices import to_device
from lic_zoo._utils.limits import DEFAULT_QUALITY, check_quality
from lic_zoo._utils.rate_setting import rate_setting
from lic_zoo.errors import UsageError

Quality = float | Sequence[float] | Tensor | None


@dataclass(frozen=True)
class Rates:
    """The values of λ that a model was trained for.

    The qualities 1 to 100 cover a range of λ evenly in ln λ. The rate setting, which components
    receive, is ln(λ / λ₀) + `offset`, where λ₀ is the geometric centre of the range. For a
    fixed-rate model λ = λ₀.

    Attributes:
        span: A single λ, a range (low, high), or None if the checkpoint does not record λ.
        offset: 0, unless the weights were derived from a variable-rate model with a different λ₀.
            The offset then keeps the rate setting for a given λ equal to the value that model used.
    """

    span: float | tuple[float, float] | None
    offset: float = 0.0

    @property
    def variable(self) -> bool:
        return isinstance(self.span, tuple)

    def qualities(self, quality: Quality, batch: int) -> list[float | None]:
        """Return a validated quality for each image of a batch. A fixed-rate model gets Nones."""
        if not self.variable:
            if quality is not None:
                raise UsageError(
                    "This model has a fixed rate: it was trained for a single λ, so quality and "
                    "bpp cannot be chosen. Use weights for another λ, or a variable-rate model."
                )
            return [None] * batch
        values = DEFAULT_QUALITY if quality is None else quality
        values = values.tolist() if hasattr(values, "tolist") else values
        each = list(values) if isinstance(values, list | tuple) else [values]
        if len(each) not in (1, batch):
            raise UsageError(f"quality has {len(each)} values, but the batch has {batch} images.")
        checked: list[float | None] = [check_quality(value) for value in each]
        return checked if len(each) == batch else checked * batch

    def settings(self, qualities: Sequence[float | None], device: torch.device) -> Tensor:
        """Return the rate setting for each quality."""
        values = [rate_setting(quality, self.span) for quality in qualities]
        settings = torch.tensor(values, dtype=torch.float32, device="cpu") + self.offset
        return to_device(settings, device)

    def central_lmbda(self) -> float:
        """Return λ₀: the geometric centre of the range, or the λ of a fixed-rate model."""
        if self.span is None:
            raise UsageError(
                "This needs the λ that the weights were trained for, but the checkpoint does not "
                "record it. Pass lmbda= (--lambda) when loading, or remove refiners that use λ. "
                "refine=0 turns latent refinement off."
            )
        return math.sqrt(self.span[0] * self.span[1]) if isinstance(self.span, tuple) else self.span

    def lmbda(self, setting: Tensor) -> Tensor:
        """Return the λ for each rate setting."""
        return (setting - self.offset).exp() * self.central_lmbda()
