"""Hashes the source code of a component, so that a study notices when it has been edited.

The hash covers the class and every top-level definition that it refers to, directly or indirectly,
in its own package and in any module that is not an installed library. It does not cover comments,
docstrings or unrelated classes in the same file.
"""

import ast
import functools
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

_OUR_PARTS = ("components", "layers", "interfaces", "portable")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_EVERYTHING = "*"


class _Module(NamedTuple):
    """A parsed module. For a file without Python source, `opaque` holds its bytes."""

    package: str
    statements: list[ast.stmt]
    opaque: bytes = b""


def _is_library(file: Path) -> bool:
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(installed) or file.is_relative_to(sysconfig.get_path("stdlib"))


def _read(name: str, own_packages: set[str]) -> _Module | None:
    """Return a module's statements, or None if the digest does not cover it."""
    top, _, rest = name.partition(".")
    if top == "lic_zoo" and rest.partition(".")[0] not in _OUR_PARTS:
        return None
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    origin = spec.origin if spec else getattr(sys.modules.get(name), "__file__", None)
    if origin is None or not (file := Path(origin)).is_file():
        return None
    if top not in own_packages and _is_library(file):
        return None
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    if file.suffix != ".py":
        return _Module(package, [], file.read_bytes())
    tree = ast.parse(file.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
            del node.body[0]
    return _Module(package, tree.body)


def _defines(statement: ast.stmt, name: str) -> bool:
    """Return True if a statement binds a name, or may change the object behind it."""
    if isinstance(statement, _DEFINITIONS):
        return statement.name == name
    for node in ast.walk(statement):
        if isinstance(node, _DEFINITIONS) and node.name == name:
            return True
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id == name:
            return True
        if isinstance(node, ast.Attribute | ast.Subscript):
            changes = isinstance(node.ctx, ast.Store) or isinstance(statement, ast.Expr)
            if changes and getattr(node.value, "id", None) == name:
                return True
    return False


def _imports(statement: ast.stmt, package: str, name: str) -> Iterator[tuple[str, str]]:
    """Yield the module and the definition behind a name that a statement imports."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Import):
            for alias in node.names:
                if name in (_EVERYTHING, alias.asname or alias.name.partition(".")[0]):
                    yield alias.name, _EVERYTHING
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                if alias.name == _EVERYTHING:
                    yield origin, name
                elif name in (_EVERYTHING, alias.asname or alias.name):
                    yield origin, alias.name
                    yield f"{origin}.{alias.name}", _EVERYTHING  # It may be a submodule.


def source_digest(cls: type) -> str:
    own_packages = {cls.__module__.partition(".")[0], "lic_zoo"}
    read = functools.cache(lambda name: _read(name, own_packages))
    waiting = [(base.__module__, base.__qualname__.partition(".")[0]) for base in cls.__mro__]
    seen = set()
    code = set()
    while waiting:
        module_name, name = place = waiting.pop()
        if place in seen or (module := read(module_name)) is None:
            continue
        seen.add(place)
        code.add(xxhash.xxh3_64_hexdigest(module.opaque))
        for statement in module.statements:
            if name == _EVERYTHING or _defines(statement, name):
                code.add(ast.unparse(statement))
                used = (node.id for node in ast.walk(statement) if isinstance(node, ast.Name))
                waiting += [(module_name, other) for other in used]
                waiting += _imports(statement, module.package, _EVERYTHING)
            elif not isinstance(statement, _DEFINITIONS):
                waiting += _imports(statement, module.package, name)
    return xxhash.xxh3_64_hexdigest(ascii(sorted(code)).encode())
