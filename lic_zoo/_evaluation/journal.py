"""Storing each finished measurement on disk, so that an interrupted evaluation can resume."""

import contextlib
import functools
import inspect
import json
import os
from collections.abc import Iterable
from pathlib import Path

import PIL
import torch
import xxhash

from lic_zoo import __version__
from lic_zoo._evaluation.means import Row
from lic_zoo._utils.files import write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError

_SUFFIX = ".row"


def fingerprint(*facts: object) -> str:
    """Return a hash of the arguments and of the versions of lic_zoo, PyTorch and Pillow."""
    versions = __version__, torch.__version__, PIL.__version__
    return xxhash.xxh3_128_hexdigest(ascii((versions, facts)).encode())


def code_fingerprint(classes: Iterable[type]) -> str:
    """Return a hash that changes when the source file of a class or of its bases is edited."""
    read = functools.cache(lambda file: xxhash.xxh3_64_hexdigest(Path(file).read_bytes()))
    sources = set()
    for cls in {base for each in set(classes) for base in each.__mro__}:
        if cls.__module__.partition(".")[0] not in ("builtins", "abc", "typing", "torch"):
            try:
                sources.add(read(inspect.getfile(cls)))
            except (OSError, TypeError):
                # A class without a source file, as in a notebook, is only identifiable within this
                # process.
                sources.add(f"{os.getpid()} {id(cls)}")
    return fingerprint(sorted(sources))


class Journal:
    """A folder with one file per finished measurement, named by a hash of the measurement's inputs.

    The folder is beside the JSON output. Without a JSON output, it is a folder in PyTorch's cache,
    which all evaluations share.
    """

    def __init__(self, output: Path | None) -> None:
        self._has_own_folder = output is not None and (output.is_file() or not output.exists())
        self.folder = Path(torch.hub.get_dir(), "lic_zoo_evaluations")
        if output is not None and self._has_own_folder:
            self.folder = output.with_name(f"{output.name}.partial")
        self._files: set[Path] = set()
        self._writable = True

    def __len__(self) -> int:
        return len(self._files)

    def get(self, key: str) -> Row | None:
        file = self.folder / (key + _SUFFIX)
        try:
            row = json.loads(file.read_bytes())
        except (OSError, ValueError):
            return None
        self._files.add(file)
        return row

    def put(self, key: str, row: Row) -> None:
        if not self._writable:
            return
        try:
            write_file(file := self.folder / (key + _SUFFIX), json.dumps(row).encode())
            self._files.add(file)
        except LicError as error:
            self._writable = False
            say(f"If this evaluation is interrupted, it cannot be resumed. {error}")

    def clear(self) -> None:
        """Delete this evaluation's files, and leave those of other evaluations in the cache."""
        with contextlib.suppress(OSError):
            for file in (
                list(self.folder.glob(f"*{_SUFFIX}")) if self._has_own_folder else self._files
            ):
                file.unlink(missing_ok=True)
            if self._has_own_folder:
                self.folder.rmdir()
