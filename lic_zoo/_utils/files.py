"""Reading and writing whole files, and choosing their names."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lic_zoo.errors import LicError, UsageError

PathLike = str | os.PathLike[str]


def read_file(path: PathLike, error: type[LicError], limit: int = -1) -> bytes:
    """Return up to `limit` bytes of a file, raising `error` if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return file.read(limit)
    except (OSError, ValueError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"Cannot read {os.fspath(path)}: {reason}.") from cause


def read_stream(file: Any, error: type[LicError]) -> bytes:
    """Read a binary file object to its end, raising `error` if that fails."""
    try:
        data = file.read()
    except (OSError, ValueError) as cause:
        raise error(f"The file cannot be read: {cause}") from cause
    if not isinstance(data, bytes | bytearray | memoryview):
        raise error("The file is open in text mode. Open it in binary mode, with 'rb'.")
    return bytes(data)


def free_names(
    name: str, is_taken: Callable[[str], bool], numbered: Callable[[int], str]
) -> Iterator[str]:
    """Yield `name`, `numbered(2)`, `numbered(3)` and so on, leaving out those that are taken."""
    candidates = itertools.chain([name], map(numbered, itertools.count(2)))
    return itertools.filterfalse(is_taken, candidates)


def refuse_existing(path: Path, force: bool) -> None:
    """Raise if `path` is a folder, or if it exists and `force` is False."""
    if os.path.isdir(path):
        raise UsageError(f"{path} is a folder, so no file can be written there.")
    if not force and os.path.lexists(path):
        raise UsageError(f"{path} exists already. Name another output, or replace it with --force.")


def _copy_permissions(old: Path, new: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        if hasattr(os, "chown"):
            # Only root can change the owner, so also try to set the group alone.
            for owner in (status.st_uid, -1):
                with contextlib.suppress(OSError):
                    os.chown(new, owner, status.st_gid)
        with contextlib.suppress(PermissionError):  # Some file systems have no modes.
            new.chmod(status.st_mode & 0o777)


def _limit_readers(source: PathLike, new: Path) -> None:
    """Close `new` to its group and to others, unless they can read `source`."""
    if not os.path.isfile(source):
        return
    original, status = os.stat(source), new.stat()
    group_reads = original.st_mode & (0o040 if original.st_gid == status.st_gid else 0o004)
    closed = (0 if group_reads else 0o070) | (0 if original.st_mode & 0o004 else 0o007)
    with contextlib.suppress(PermissionError):
        new.chmod(status.st_mode & 0o777 & ~closed)


def write_file(
    path: PathLike, data: bytes, force: bool = True, source: PathLike | None = None
) -> None:
    """Write a file atomically. If writing fails, the file keeps its previous content.

    Without `force`, an existing file is refused, even if another process has only just made it.
    `source` is the file that the data came from. The new file is no more readable than that one.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"A file name must be a string or a path, not {type(path).__name__}.")
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # Renaming would replace the pipe or device itself.
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{os.urandom(6).hex()}.partial")
        try:
            mode = 0o600 if target.exists() else 0o666
            with open(partial, "xb", opener=functools.partial(os.open, mode=mode)) as file:
                _copy_permissions(target, partial)
                if source is not None:
                    _limit_readers(source, partial)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if not force:
                target.touch(0o600, exist_ok=False)  # Only one process can claim the name.
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as cause:
        if isinstance(cause, FileExistsError):
            refuse_existing(Path(path), force)
        raise UsageError(f"Cannot write {os.fspath(path)}: {cause.strerror or cause}.") from cause
