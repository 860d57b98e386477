"""Keeping finished work, and telling by a hash of its inputs and code when it is out of date."""

import ast
import contextlib
import importlib.util
import json
import os
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import PIL
import torch
import xxhash

from lic_zoo._utils import LOADED_AT
from lic_zoo._utils.files import write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError

_SUFFIX = ".row"
_CODE = (".py", ".so", ".pyd", ".cpp", ".cu")


def fingerprint(*facts: object) -> str:
    """Return a hash of the arguments and of the versions of PyTorch and Pillow."""
    return xxhash.xxh3_64_hexdigest(ascii((torch.__version__, PIL.__version__, facts)).encode())


def _is_installed(file: Path) -> bool:
    in_site = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(in_site) or file.is_relative_to(sysconfig.get_path("stdlib"))


def _code_files(module: str) -> list[Path]:
    """Return the files of the whole package or script that a module belongs to."""
    loaded = sys.modules.get(module)
    top = getattr(getattr(loaded, "__spec__", None), "name", module).partition(".")[0]
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):  # A script has no spec.
        spec = None
    if spec and spec.submodule_search_locations:
        inside = (
            path for root in spec.submodule_search_locations for path in Path(root).rglob("*")
        )
        return sorted(path for path in inside if path.suffix in _CODE and path.is_file())
    origin = spec.origin if spec else getattr(loaded, "__file__", None)
    return [Path(origin)] if origin and os.path.isfile(origin) else []


def _own_imports(file: Path) -> set[str]:
    """Return the top-level modules that a file imports, without the installed libraries."""
    names = set()
    with contextlib.suppress(SyntaxError, ValueError):  # Such a file cannot be imported either.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module.partition(".")[0])
    own = set()
    for name in names:
        with contextlib.suppress(ImportError, ValueError):
            if spec := importlib.util.find_spec(name):
                place = next(iter(spec.submodule_search_locations or []), spec.origin)
                if place and not _is_installed(Path(place)):
                    own.add(name)
    return own


def code_hash(classes: Iterable[type]) -> str | None:
    """Hash lic_zoo, and the whole package or script of each class and of its bases.

    A package or script that is not an installed library brings along the others of that kind which
    it imports. The result is None if a class has no source file, as in a notebook, because nothing
    then shows that its code is unchanged.
    """
    modules = {base.__module__ for cls in set(classes) for base in cls.__mro__}
    known = {*sys.stdlib_module_names, "torch", "lic_zoo"}
    waiting = [module for module in modules if module.partition(".")[0] not in known]
    if not all(map(_code_files, waiting)):
        return None
    files = set(_code_files("lic_zoo"))
    while waiting:
        for file in set(_code_files(waiting.pop())) - files:
            files.add(file)
            if file.suffix == ".py" and not _is_installed(file):
                waiting += _own_imports(file)
    # After an edit, this process may still run the old code, so no other may reuse its work.
    edited = any(file.stat().st_mtime > LOADED_AT for file in files)
    contents = sorted(xxhash.xxh3_64_hexdigest(file.read_bytes()) for file in files)
    return fingerprint(contents, edited and LOADED_AT)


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

    def get(self, key: str) -> Any:
        file = self.folder / (key + _SUFFIX)
        try:
            row = json.loads(file.read_bytes())
        except (OSError, ValueError):
            return None
        self._files.add(file)
        return row

    def put(self, key: str, row: Any) -> None:
        if not self._writable:
            return
        data = json.dumps(row, default=lambda features: features.tolist()).encode()
        try:
            write_file(file := self.folder / (key + _SUFFIX), data)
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
