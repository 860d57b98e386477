"""Selects parts of a model by name, for freezing and for the optimisers."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from torch import nn

from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

_ALIASES = {
    "entropy_model.parameters": ("entropy_model.head",),
    "entropy_model.wrapper": ("entropy_model.contexts.*.wrapper",),
    "entropy_model.distribution": ("entropy_model.distribution", "entropy_model.extra"),
    "g_a": ("transform.analysis",),
    "g_s": ("transform.synthesis",),
}
"""Other names for parts of a model, each with the prefixes of its parameter names."""

_OPTIONAL = ("gain", "transform.*.basis", "entropy_model.head.interpolate")
"""Parts that a schedule may name even if the model lacks them."""


def _spellings(part: str) -> list[str]:
    """Return the prefixes of parameter names that a part can stand for."""
    for alias, places in _ALIASES.items():
        if part == alias or part.startswith(f"{alias}."):
            return [place + part.removeprefix(alias) for place in places]
    if part.startswith("entropy_model.contexts.") and part.count(".") > 2:
        *_, label, rest = part.split(".", 3)
        return [part, f"entropy_model.contexts.{label}_.{rest}"]
    return [part]


def is_within(name: str, part: str) -> bool:
    """Return True if the parameter `name` belongs to `part`, which may contain the wildcard `*`."""
    tails = ("", ".*", "_.*")  # A context's label has an underscore after it.
    return any(
        fnmatchcase(name, spelling + tail) for spelling in _spellings(part) for tail in tails
    )


def check_parts(model: nn.Module, parts: Iterable[str], purpose: str) -> None:
    """Raise if the model lacks one of the parts. `purpose` completes the error message."""
    names = [name for name, _ in model.named_parameters()]
    modules = [f"{name}.weight" for name, _ in model.named_modules()]  # Some have no parameters.
    for part in parts:
        if part not in _OPTIONAL and not any(is_within(name, part) for name in names + modules):
            known = {".".join(name.split(".")[:depth]) for name in names for depth in (1, 2)}
            raise UsageError(f"The model has no part '{part}' {purpose}. {suggest(part, known)}")
