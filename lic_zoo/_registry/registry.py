"""Looking up components by kind and name. Each class is imported on first use."""

import functools
import inspect
import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from lic_zoo._registry.builtins import BUILTINS
from lic_zoo._registry.discovery import entry_points
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ComponentError

KINDS = tuple(BUILTINS)
CORE = "lic_zoo"
NAME = re.compile(r"[a-z0-9][a-z0-9_+.-]{0,63}")

_DERIVED_ARGUMENTS = {
    "hyperprior": 1,
    "prior": 1,
    "quantizer": 1,
    "embedding": 1,
    "context": 1,
    "wrapper": 1,
    "parameters": 2,
    "residual": 2,
    "skip": 1,
    "loss": 1,
}
"""How many leading constructor arguments the model supplies to each kind, such as the `Layout`."""

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Entry:
    """A registered component. `target` is its import path, or the class itself."""

    kind: str
    name: str
    provider: str
    target: str | type

    def __str__(self) -> str:
        return f"{self.kind} '{self.name}' from {self.provider}"


@functools.cache
def entries() -> list[Entry]:
    """Return all registered components. The list is shared, and `register` changes it in place."""
    builtin = [
        Entry(kind, name, CORE, f"{CORE}.components.{path}")
        for kind, paths in BUILTINS.items()
        for name, path in paths.items()
    ]
    installed = [Entry(p.group, p.name, p.provider, p.target) for p in entry_points()]
    return builtin + [entry for entry in installed if entry.kind in KINDS]


def _of_kind(kind: str) -> list[Entry]:
    if kind not in KINDS:
        raise ComponentError(f"Unknown kind of component '{kind}'. {suggest(str(kind), KINDS)}")
    return [entry for entry in entries() if entry.kind == kind]


def list_components(kind: str) -> list[str]:
    """Return the sorted names of the installed components of one kind, without importing them.

    Args:
        kind: A kind of component, such as `"context"`. `register` lists them all.
    """
    return sorted({entry.name for entry in _of_kind(kind)})


def get_component(kind: str, name: str) -> Any:
    """Return the class of a built-in or plugin component.

    Args:
        kind: A kind of component, such as `"context"`. `register` lists them all.
        name: The component's name in recipes, such as `"checkerboard"`. Letter case is ignored.
    """
    if not isinstance(name, str):
        raise ComponentError(f"A component's name must be a string, not {name!r:.80}.")
    return load(find(kind, name))


def _clash(first: Entry, second: Entry) -> ComponentError:
    return ComponentError(
        f"The {first.kind} '{first.name}' is provided by both {first.provider} and "
        f"{second.provider}. Rename one of them, or uninstall it."
    )


def find(kind: str, name: str) -> Entry:
    """Return the entry for a name. Raise if no package provides the name, or if several do."""
    matches = [entry for entry in _of_kind(kind) if entry.name == name.lower()]
    if not matches:
        raise ComponentError(f"Unknown {kind} '{name}'. {suggest(name, list_components(kind))}")
    if len(matches) > 1:
        raise _clash(*matches[:2])
    return matches[0]


@functools.cache
def load(entry: Entry) -> Any:
    """Import a component's class, and check its base class and its constructor's signature."""
    from lic_zoo import interfaces

    try:
        cls = pkgutil.resolve_name(entry.target) if isinstance(entry.target, str) else entry.target
    except (Exception, SystemExit) as cause:
        reason = f"{type(cause).__name__}: {cause}"
        raise ComponentError(f"The {entry} failed to import. {reason}") from cause
    base = getattr(interfaces, entry.kind.title())
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise ComponentError(f"The {entry} must subclass lic_zoo.interfaces.{base.__name__}.")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(vars(cls)["__abstractmethods__"]))
        raise ComponentError(f"The {entry} must define: {missing}.")
    reserved = "type", "weight" if entry.kind == "loss" else "wrapper"
    for option in options(entry.kind, cls):
        named = option.kind in (option.KEYWORD_ONLY, option.POSITIONAL_OR_KEYWORD)
        if not named or option.annotation is option.empty or option.name in reserved:
            raise ComponentError(
                f"The {entry} takes '{option}'. After the arguments that the model supplies, a "
                "constructor may take only annotated keyword options, and none of them may be "
                f"called '{reserved[0]}' or '{reserved[1]}'."
            )
    return cls


def options(kind: str, cls: Any) -> list[inspect.Parameter]:
    """Return the constructor's parameters, without `self` and those that the model supplies."""
    derived = _DERIVED_ARGUMENTS.get(kind, 0)
    return list(inspect.signature(cls.__init__).parameters.values())[1 + derived :]


def register(kind: str, name: str) -> Callable[[_Class], _Class]:
    """Return a class decorator that makes a component available to recipes in this process.

    Registering a name that is already taken raises `ComponentError`. The exception is a class from
    the same module, which replaces the earlier class, so that a notebook cell can run twice.

    Args:
        kind: `transform`, `hyperprior`, `prior`, `order`, `embedding`, `context`, `wrapper`,
            `parameters`, `distribution`, `quantizer`, `residual`, `skip`, `metric`, `loss`,
            `refiner` or `importer`.
        name: The name that recipes use: up to 64 lower-case letters, digits and the signs `_+.-`,
            starting with a letter or a digit.
    """
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise ComponentError(f"'{name}' is not a valid name: use lower-case letters, digits and _.")

    def add(cls: _Class) -> _Class:
        entry = Entry(kind, name, f"{cls.__module__}.{cls.__qualname__}", cls)
        earlier = [other for other in _of_kind(kind) if other.name == name]
        for other in earlier:
            if not isinstance(other.target, type) or other.target.__module__ != cls.__module__:
                raise _clash(other, entry)
        load(entry)
        entries()[:] = [other for other in entries() if other not in earlier] + [entry]
        return cls

    return add
