"""From a resolved recipe to a model that still needs weights, within limits of size."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

from lic_zoo._network.network import Network
from lic_zoo._recipe.schema import Recipe
from lic_zoo.errors import LicError, RecipeError

MAX_PARAMETERS = 1_000_000_000
MAX_TENSORS = 10_000

_Built = TypeVar("_Built", bound=Network)

_logger = logging.getLogger("lic_zoo")


@contextlib.contextmanager
def _limited() -> Iterator[None]:
    """Stop a construction as soon as it has too many parameters."""
    values = tensors = 0
    thread = threading.get_ident()

    def count(module: nn.Module, name: str, parameter: Tensor | None) -> None:
        nonlocal values, tensors
        if parameter is not None and threading.get_ident() == thread:
            values += parameter.numel()
            tensors += 1
            if values > MAX_PARAMETERS or tensors > MAX_TENSORS:
                raise RecipeError(
                    f"The recipe is past the limit of {MAX_PARAMETERS:,} parameters in "
                    f"{MAX_TENSORS:,} tensors. Make it narrower or shallower."
                )

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield


def construct(cls: type[_Built], recipe: Recipe, trusted: bool = False) -> _Built:
    """Return a model that still needs weights. A rehearsal without memory finds its size first."""
    if not trusted:
        try:
            with _limited(), torch.device("meta"), torch.random.fork_rng([]):
                cls(recipe)
        except LicError:
            raise
        except Exception:  # A constructor may need real tensors. A true fault recurs below.
            _logger.debug("The model cannot be built on the meta device.", exc_info=True)
    with _limited():
        return cls(recipe).to(memory_format=torch.channels_last)
