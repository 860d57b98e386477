"""Reading the entry points through which installed packages provide plugins."""

import configparser
import functools
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import entrypoints

from lic_zoo.errors import LicWarning

_PREFIX = "lic_zoo."


class EntryPoint(NamedTuple):
    """An entry point. `group` omits the `lic_zoo.` prefix, and `provider` is the package."""

    group: str
    name: str
    target: str
    provider: str


def _search_path() -> list[str]:
    """Return the strings in `sys.path`. Python's import system ignores other entries too."""
    return [entry for entry in sys.path if isinstance(entry, str)]


def _read_all_packages() -> Iterator[EntryPoint]:
    for config, distribution in entrypoints.iter_files_distros(_search_path()):
        provider = distribution.name if distribution else "an unnamed package"
        for group in config.sections():
            for name, target in config.items(group, raw=True):
                yield EntryPoint(group, name, target, provider)


def _read_each_package() -> Iterator[EntryPoint]:
    """Read each package separately. This is slower, but a malformed package hides no others."""
    from importlib import metadata

    seen = set()
    for distribution in metadata.distributions(path=_search_path()):
        provider = "an unnamed package"
        try:
            provider = (distribution.metadata["Name"] or provider).replace("-", "_")
            points = [] if provider in seen else list(distribution.entry_points)
        except (ValueError, TypeError, KeyError, OSError) as cause:
            message = f"Any plugins in {provider} are left out: {cause}"
            warnings.warn(message, LicWarning, stacklevel=2)
            continue
        seen.add(provider)
        yield from dict.fromkeys(EntryPoint(p.group, p.name, p.value, provider) for p in points)


@functools.cache
def entry_points() -> tuple[EntryPoint, ...]:
    """Return every entry point in a `lic_zoo.*` group, without importing any of them."""
    try:
        found = list(_read_all_packages())
    except (configparser.Error, UnicodeError):  # `entrypoints` stops at the first malformed file.
        found = list(_read_each_package())
    return tuple(
        EntryPoint(group.removeprefix(_PREFIX), name.lower(), target, provider)
        for group, name, target, provider in found
        if group.startswith(_PREFIX)
    )
