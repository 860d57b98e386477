"""Builds a model from a resolved recipe, and refuses recipes that would be too large."""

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
def _size_limit() -> Iterator[None]:
    """Raise `RecipeError` as soon as the modules built in this context have too many parameters."""
    values = tensors = 0
    thread = threading.get_ident()

    def count(module: nn.Module, name: str, parameter: Tensor | None) -> None:
        nonlocal values, tensors
        if parameter is not None and threading.get_ident() == thread:
            values += parameter.numel()
            tensors += 1
            if values > MAX_PARAMETERS or tensors > MAX_TENSORS:
                raise RecipeError(
                    f"The recipe exceeds the limit of {MAX_PARAMETERS:,} parameters in "
                    f"{MAX_TENSORS:,} tensors. Make it narrower or shallower."
                )

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield


def construct(cls: type[_Built], recipe: Recipe, trusted: bool = False) -> _Built:
    """Build a model whose weights are not yet initialized or loaded.

    Unless the recipe is `trusted`, the model is first built on the meta device, so that an
    oversized recipe is refused before any memory is allocated.
    """
    if not trusted:
        try:
            with _size_limit(), torch.device("meta"), torch.random.fork_rng([]):
                cls(recipe)
        except LicError:
            raise
        except Exception:  # A constructor may need real tensors. Any real error recurs below.
            _logger.debug("The model cannot be built on the meta device.", exc_info=True)
    with _size_limit():
        return cls(recipe).to(memory_format=torch.channels_last)
