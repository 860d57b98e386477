"""Checking arguments before any work starts: each output must be writable, and not be an input."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lic_zoo._utils.files import PathLike, free_names, refuse_existing
from lic_zoo.errors import UsageError


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"A file name must be a string or a path, not {type(path).__name__}.")
    return Path(path)


def as_list(value: Any) -> list[Any]:
    """Return the items of an argument that takes one value, several values, or None."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def file_names(labels: Iterable[str]) -> dict[str, str]:
    """Return a distinct, safe file name for each label."""
    names: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        stem = re.sub(r"[^\w+.]+", "-", label.lower())[-50:].strip("-.") or "unnamed"
        taken = set(names.values())
        names[label] = next(free_names(stem, taken.__contains__, f"{stem}-{{}}".format))
    return names


def _file_id(path: PathLike) -> object:
    """Return a value that is equal for all paths and links to the same file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def _check_writable(path: Path, force: bool, tried: set[Path]) -> None:
    try:
        refuse_existing(path, force)
        if path.exists() and not path.is_file():
            return  # A pipe or a device is written in place.
        target = path.resolve()
        folder = next(parent for parent in target.parents if parent.exists())
        for part in target.relative_to(folder).parts:
            with contextlib.suppress(FileNotFoundError):
                os.lstat(folder / part)  # This raises OSError if the name is too long.
        if folder not in tried:
            tempfile.TemporaryFile(dir=folder).close()
            tried.add(folder)
    except (OSError, ValueError, RuntimeError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise UsageError(f"Cannot write {path}: {reason}.") from cause


def check_outputs(outputs: Iterable[Path], inputs: Iterable[PathLike], force: bool) -> None:
    """Raise unless each output is writable, and differs from the inputs and the other outputs."""
    outputs = list(outputs)
    read = set(map(_file_id, inputs))
    folders = {_file_id(folder) for folder in {f for path in outputs for f in path.parents}}
    written: set[object] = set()
    tried: set[Path] = set()
    for path in outputs:
        identity = _file_id(path)
        if identity in read:
            raise UsageError(
                f"{path} is an input too, and would be overwritten. Choose another output."
            )
        if identity in written or identity in folders:
            raise UsageError(f"Two outputs have the name {path}. Give them different names.")
        written.add(identity)
        _check_writable(path, force, tried)
