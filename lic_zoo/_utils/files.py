"""Reading and writing whole files."""

import contextlib
import functools
import os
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


def write_file(path: PathLike, data: bytes) -> None:
    """Write a file atomically. If writing fails, the file keeps its previous content."""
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
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as cause:
        raise UsageError(f"Cannot write {os.fspath(path)}: {cause.strerror or cause}.") from cause
