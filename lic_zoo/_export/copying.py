"""Copies the modules that an exported decoder needs, and renames their imports to its package."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

import lic_zoo

_ROOT = Path(lic_zoo.__file__).parent
_ENTRY = "lic_zoo._export.runtime.command"
_SUBSTITUTES = {
    "lic_zoo.interfaces": "lic_zoo._export.runtime.interfaces",
    "lic_zoo._recipe.components": "lic_zoo._export.runtime.refiners",
}
"""Maps each module that needs PyTorch to the module that the copied code imports instead."""

_IMPORT = re.compile(r"^( *from )(lic_zoo[\w.]*)(?= import )", re.MULTILINE)


def _path_of(module: str) -> Path:
    return Path(*module.split(".")[1:]).with_suffix(".py")


def _imported(source: str) -> Iterator[str]:
    """Yield the lic_zoo modules that `source` imports, not counting packages."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("lic_zoo"):
            module = _SUBSTITUTES.get(node.module, node.module)
            for name in (module, *(f"{module}.{alias.name}" for alias in node.names)):
                if "." in name and (_ROOT / _path_of(name)).is_file():
                    yield name


def copy_code(package: Path) -> None:
    """Copy the decoder's command, and every module that it imports, into the package's folder."""

    def renamed(match: re.Match[str]) -> str:
        module = _SUBSTITUTES.get(match[2], match[2])
        return match[1] + package.name + module.removeprefix("lic_zoo")

    wanted = [_ENTRY]
    while wanted:
        path = _path_of(wanted.pop())
        if (package / path).exists():
            continue
        source = (_ROOT / path).read_text(encoding="utf-8")
        (package / path).parent.mkdir(parents=True, exist_ok=True)
        (package / path).write_text(_IMPORT.sub(renamed, source), encoding="utf-8")
        for folder in path.parents:
            (package / folder / "__init__.py").touch()
        wanted += _imported(source)
