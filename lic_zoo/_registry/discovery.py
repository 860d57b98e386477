"""Reading the entry points through which installed packages provide plugins."""

import functools
import sys
import warnings
from importlib import metadata
from typing import NamedTuple

from lic_zoo.errors import LicWarning

_PREFIX = "lic_zoo."


class EntryPoint(NamedTuple):
    """An entry point. `group` omits the `lic_zoo.` prefix, and `provider` is the package."""

    group: str
    name: str
    target: str
    provider: str


@functools.cache
def entry_points() -> tuple[EntryPoint, ...]:
    """Return every entry point in a `lic_zoo.*` group, without importing any of them."""
    path = [entry for entry in sys.path if isinstance(entry, str)]  # As Python's imports do.
    found: dict[str, list[EntryPoint]] = {}
    for package in metadata.distributions(path=path):
        try:
            points = [point for point in package.entry_points if point.group.startswith(_PREFIX)]
        except (ValueError, TypeError, OSError) as cause:  # It must hide no other package.
            message = f"Any plugins in {_name(package)} are left out: {cause}"
            warnings.warn(message, LicWarning, stacklevel=2)
            continue
        if points and (provider := _name(package)) not in found:
            found[provider] = [
                EntryPoint(p.group.removeprefix(_PREFIX), p.name.lower(), p.value, provider)
                for p in points
            ]
    return tuple(dict.fromkeys(point for points in found.values() for point in points))


def _name(package: metadata.Distribution) -> str:
    try:
        return package.name.replace("-", "_")
    except (AttributeError, ValueError, TypeError, KeyError, OSError):
        return "an unnamed package"
