"""Collecting the terms that components add to the loss during one forward pass."""

# FORWARD: use AddedLosses from lic_zoo.interfaces._component.
import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor

_terms: ContextVar[list[Tensor] | None] = ContextVar("terms", default=None)


@contextlib.contextmanager
def collected_terms() -> Iterator[list[Tensor]]:
    """Yield a list that receives every term passed to `add_term` inside the block."""
    terms: list[Tensor] = []
    token = _terms.set(terms)
    try:
        yield terms
    finally:
        _terms.reset(token)


def add_term(term: Tensor) -> None:
    """Add the mean of `term` to the active collection. Without a collection, do nothing."""
    if (terms := _terms.get()) is not None:
        terms.append(term.float().mean())
