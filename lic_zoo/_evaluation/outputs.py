"""Checking, before any work, that every output can be written and replaces no input."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

from lic_zoo._utils.files import PathLike, refuse_existing
from lic_zoo.errors import UsageError


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"A file is named by a path, not by {type(path).__name__}.")
    return Path(path)


def file_names(labels: Iterable[str]) -> dict[str, str]:
    """Return a distinct name for each label that is safe as one part of a path."""
    names: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        stem = re.sub(r"[^\w+.]+", "-", label.lower())[-50:].strip("-.") or "unnamed"
        name, number = stem, 1
        while name in names.values():
            number += 1
            name = f"{stem}-{number}"
        names[label] = name
    return names


def _identity(path: PathLike) -> object:
    """Return a value that is equal for all the names and links of one file."""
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
                os.lstat(folder / part)  # This fails in another way if the name is too long.
        if folder not in tried:
            tempfile.TemporaryFile(dir=folder).close()
            tried.add(folder)
    except (OSError, ValueError, RuntimeError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise UsageError(f"Cannot write {path}: {reason}.") from cause


def check_outputs(outputs: Iterable[Path], inputs: Iterable[PathLike], force: bool) -> None:
    """Raise unless each output is a file of its own that can be written."""
    outputs = list(outputs)
    read = set(map(_identity, inputs))
    folders = {_identity(folder) for folder in {f for path in outputs for f in path.parents}}
    written: set[object] = set()
    tried: set[Path] = set()
    for path in outputs:
        identity = _identity(path)
        if identity in read:
            raise UsageError(f"{path} is an input too, and would be lost. Name another output.")
        if identity in written or identity in folders:
            raise UsageError(f"Two outputs have the name {path}. Give each its own.")
        written.add(identity)
        _check_writable(path, force, tried)
