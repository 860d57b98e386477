"""Keeping each measurement until the evaluation ends, so that an interrupted one can go on."""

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
    versions = __version__, torch.__version__, PIL.__version__
    return xxhash.xxh3_128_hexdigest(ascii((versions, facts)).encode())


def code_fingerprint(classes: Iterable[type]) -> str:
    """Return a hash that changes when the source file of a class, or of a base, is edited."""
    read = functools.cache(lambda file: xxhash.xxh3_64_hexdigest(Path(file).read_bytes()))
    sources = set()
    for cls in {base for each in set(classes) for base in each.__mro__}:
        if cls.__module__.partition(".")[0] not in ("builtins", "abc", "typing", "torch"):
            try:
                sources.add(read(inspect.getfile(cls)))
            except (OSError, TypeError):  # A notebook's class is the same only in this process.
                sources.add(f"{os.getpid()} {id(cls)}")
    return fingerprint(sorted(sources))


class Journal:
    """A folder with one file for each finished measurement, named by all that it depends on.

    The folder lies beside the JSON output, or without one in PyTorch's cache.
    """

    def __init__(self, output: Path | None) -> None:
        self._own = output is not None and (output.is_file() or not output.exists())
        self.folder = Path(torch.hub.get_dir(), "lic_zoo_evaluations")
        if output is not None and self._own:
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
            say(f"If this evaluation is interrupted, it will start again. {error}")

    def clear(self) -> None:
        """Delete this evaluation's files. In the cache, the others belong to other evaluations."""
        with contextlib.suppress(OSError):
            for file in list(self.folder.glob(f"*{_SUFFIX}")) if self._own else self._files:
                file.unlink(missing_ok=True)
            if self._own:
                self.folder.rmdir()
