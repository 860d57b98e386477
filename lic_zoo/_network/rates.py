"""Quality, rate setting and λ: three ways to say where a model works on its curve."""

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
    """The λ that some weights serve: one value, a range, or None if it is not recorded.

    Qualities 1 to 100 span a range evenly in ln λ. A rate setting is ln(λ / the range's geometric
    centre), and 0 at a fixed rate. `offset` is added to it in weights that were derived from a
    variable-rate model with another range.
    """

    span: float | tuple[float, float] | None
    offset: float = 0.0

    @property
    def variable(self) -> bool:
        return isinstance(self.span, tuple)

    def qualities(self, quality: Quality, batch: int) -> list[float | None]:
        """Return a valid quality for each image, or None for each at a fixed rate."""
        if not self.variable:
            if quality is not None:
                raise UsageError(
                    "This model has a fixed rate: its weights serve one λ, so quality and bpp "
                    "cannot be chosen. Use weights for another λ, or a variable-rate model."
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
        if self.span is None:
            raise UsageError(
                "This needs the λ that the weights were trained for, and they do not record it. "
                "Load them with lmbda= (--lambda), or leave out the refiners that need it. "
                "refine=0 turns latent refinement off."
            )
        return math.sqrt(self.span[0] * self.span[1]) if isinstance(self.span, tuple) else self.span

    def lmbda(self, setting: Tensor) -> Tensor:
        return (setting - self.offset).exp() * self.central_lmbda()
