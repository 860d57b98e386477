"""Checking which attribute names the methods of a class use."""

import inspect
from collections.abc import Iterator
from types import CodeType


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def mentions(cls: type, *attributes: str) -> bool:
    """Return True if the code of any method of `cls` uses one of these names.

    Inherited methods count too, except for those from PyTorch's classes.
    """
    bases = (base for base in cls.__mro__ if base.__module__.partition(".")[0] != "torch")
    members = (inspect.unwrap(member) for base in bases for member in vars(base).values())
    methods = (member for member in members if inspect.isfunction(member))
    return any(name in attributes for method in methods for name in _names(method.__code__))
