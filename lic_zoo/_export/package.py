"""Writes an exported decoder as a package that pip can install."""

import keyword
import re
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from string import Template

import lic_zoo
from lic_zoo._codec.codec import model_or_default
from lic_zoo._export.copying import copy_code
from lic_zoo._export.model_files import check_exportable, describe_constants, write_model
from lic_zoo._export.runtime.api import MODEL_FOLDER
from lic_zoo._export.runtime.decoder import MANIFEST
from lic_zoo._export.verification import find_difference
from lic_zoo._model.model import Model
from lic_zoo.errors import ComponentError, UsageError

_TEMPLATES = Path(__file__).with_name("templates")
_DEPENDENCIES = {"constriction", "numpy", "onnxruntime", "pillow"}
_INDIRECT_DEPENDENCIES = {"flatbuffers", "google", "packaging", "protobuf"}
_RESERVED_NAMES = {*_DEPENDENCIES, *_INDIRECT_DEPENDENCIES, "lic_zoo", "pil", "pip"}


def package_name(folder: Path) -> str:
    """Return the import name of the package in `folder`. Raise if the name cannot be used."""
    name = folder.resolve().name.replace("-", "_")
    if not re.fullmatch(r"[A-Za-z](\w*[A-Za-z0-9])?", name, re.ASCII) or keyword.iskeyword(name):
        raise UsageError(
            f"The package is named after its folder, and '{name}' cannot be imported. Use letters, "
            "digits and underscores, as in my_decoder."
        )
    if name.lower() in _RESERVED_NAMES or name in sys.stdlib_module_names:
        raise UsageError(
            f"The package is named after its folder, and '{name}' is already the name of a "
            "standard module or a dependency. Choose another name, such as my_decoder."
        )
    return name


def check_target(folder: Path, force: bool) -> None:
    """Raise unless the folder is new or empty, or holds an earlier export and `force` is set."""
    name = package_name(folder)
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if not (folder / "src" / name / MODEL_FOLDER / MANIFEST).is_file():
        raise UsageError(f"{folder} exists, and is not an exported decoder. Choose a new folder.")
    if not force:
        raise UsageError(f"{folder} already exists. Choose another folder, or pass --force.")


def _write_templates(root: Path, name: str, identity: str) -> None:
    ours = metadata.distribution("lic_zoo")
    lines = {re.split(r"[^\w-]", line)[0]: line.partition(";")[0] for line in ours.requires or []}
    needs = ", ".join(f'"{lines.get(each, each).strip()}"' for each in sorted(_DEPENDENCIES))
    fields = {"name": name, "identity": identity, "version": lic_zoo.__version__, "needs": needs}
    places = {"pyproject": "pyproject.toml", "readme": "README.md"}
    places |= {"init": f"src/{name}/__init__.py", "main": f"src/{name}/__main__.py"}
    for template, place in places.items():
        text = Template((_TEMPLATES / f"{template}.txt").read_text(encoding="utf-8"))
        (root / place).write_text(text.substitute(fields), encoding="utf-8")
    (root / "LICENSE").write_text(ours.read_text("licenses/LICENSE") or "", encoding="utf-8")


def export(model: Model, folder: Path, force: bool = False) -> None:
    """Write a package that decodes the model's files. If any check fails, nothing is written."""
    check_target(folder, force)
    check_exportable(model_or_default(model))
    name = package_name(folder)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder.parent) as temporary:
            package = Path(temporary, "src", name)
            constant_lines = write_model(model, package / MODEL_FOLDER)
            copy_code(package)
            _write_templates(Path(temporary), name, model.identity().hex())
            if difference := find_difference(model, package):
                raise ComponentError(
                    "The exported decoder differs from lic_zoo's on the test files, so nothing was "
                    f"written.\n{difference}{describe_constants(constant_lines)}"
                )
            if unsafe := [line for line, is_unsafe in constant_lines.items() if is_unsafe]:
                raise ComponentError(f"Nothing was written.{describe_constants(unsafe)}")
            if (earlier := folder / "src" / name).exists():
                shutil.rmtree(earlier)
            (folder / "src").mkdir(parents=True, exist_ok=True)
            for path in (package, *filter(Path.is_file, Path(temporary).iterdir())):
                shutil.move(path, folder / path.relative_to(temporary))
    except OSError as cause:
        raise UsageError(f"Cannot write {folder}: {cause.strerror or cause}.") from cause
