"""Reading and writing files, where the path `-` means standard input or standard output."""

import os
import sys
from pathlib import Path

from lic_zoo._utils.files import read_file, read_stream, write_file
from lic_zoo.errors import LicError, UsageError

STANDARD = Path("-")


def is_output(path: Path) -> bool:
    """Return True if the path means standard output: `-`, or a name such as /dev/stdout."""
    if path == STANDARD:
        return True
    try:
        names_a_descriptor = Path(os.path.abspath(path)).parts[1:2] in (("dev",), ("proc",))
        return names_a_descriptor and os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def read(path: Path, error: type[LicError]) -> bytes:
    return read_stream(sys.stdin.buffer, error) if path == STANDARD else read_file(path, error)


def write(path: Path, data: bytes) -> None:
    if not is_output(path):
        write_file(path, data)
        return
    if sys.stdout.isatty():
        raise UsageError(
            "Standard output is a terminal, which cannot show binary data. Redirect it to a file."
        )
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as cause:
        raise UsageError(f"Cannot write to standard output: {cause.strerror}.") from cause
