"""Writes an exported decoder as a package that pip can install, and tests it first."""

import ast
import keyword
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from importlib import metadata
from pathlib import Path
from string import Template

import numpy as np

import lic_zoo
from lic_zoo._codec.codec import decode, encode, model_or_default
from lic_zoo._compression import compressor
from lic_zoo._export.model_files import check_exportable, describe_constants, write_model
from lic_zoo._export.runtime.api import MODEL_FOLDER
from lic_zoo._export.runtime.decoder import MANIFEST
from lic_zoo._model.model import Model
from lic_zoo.errors import ComponentError, LicWarning, UsageError

_ROOT = Path(lic_zoo.__file__).parent
_RUNTIME = "lic_zoo._export.runtime"
_IMPORT = re.compile(r"^( *from )lic_zoo(?=[\w.]* import )", re.MULTILINE)
_TEMPLATES = Path(__file__).with_name("templates")
_DEPENDENCIES = {"constriction", "numpy", "onnxruntime", "pillow"}
_INDIRECT_DEPENDENCIES = {"flatbuffers", "google", "packaging", "protobuf"}
_RESERVED_NAMES = {*_DEPENDENCIES, *_INDIRECT_DEPENDENCIES, "lic_zoo", "pil", "pip"}
_DECODE_ALL = """import pickle, sys, {name} as decoder
images = []
for size, data in pickle.load(sys.stdin.buffer).items():
    try:
        images.append(decoder.decode(data, as_array=True))
    except decoder.LicError as error:
        sys.exit("For an image of %dx%d pixels: %s" % (size[1], size[0], error))
pickle.dump(images, sys.stdout.buffer)"""


def copy_code(package: Path) -> None:
    """Copy the decoder's command, and every module that it imports, into the package's folder."""
    wanted = [f"{_RUNTIME}.api"]
    while wanted:
        path = Path(*wanted.pop().split(".")[1:]).with_suffix(".py")
        if (package / path).exists() or not (_ROOT / path).is_file():
            continue
        source = (_ROOT / path).read_text(encoding="utf-8")
        # `lic_zoo.interfaces` needs PyTorch.
        source = source.replace("from lic_zoo.interfaces ", f"from {_RUNTIME}.interfaces ")
        (package / path).parent.mkdir(parents=True, exist_ok=True)
        (package / path).write_text(_IMPORT.sub(rf"\g<1>{package.name}", source), encoding="utf-8")
        for folder in path.parents:
            (package / folder / "__init__.py").touch()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("lic_zoo."):
                wanted += [f"{node.module}.{alias.name}" for alias in node.names]
                wanted += [str(node.module)] if node.module != "lic_zoo" else []


def _test_image(height: int, width: int) -> np.ndarray:
    """Return an image of waves, edges and noise, which produces both small and large symbols."""
    rows, columns, colours = np.ogrid[:height, :width, :3]
    waves = 70 * np.sin(rows / (5 + 3 * colours) + columns / 23)
    edges = 60 * ((rows // 19 + columns // 27 + colours) % 2)
    noise = np.random.default_rng(0).normal(0, 1, (height, width, 3)) * (columns % 64) / 4
    return (100 + waves + edges + noise).clip(0, 255).astype(np.uint8)


def find_difference(model: Model, package: Path) -> str | None:
    """Describe the first failure on the test files, or return None if all are within one level."""
    two_tiles = (compressor.ENTROPY_TILE + 1) * model.transform.stride + 3
    cases = {(1, 1): 50, (75, 41): 100, (139, 267): 15, (17, two_tiles): 60}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LicWarning)
        files = {}
        for size, quality in cases.items():
            chosen = quality if model.rates.variable else None
            image = _test_image(*size)
            files[size] = encode(image, model=model, quality=chosen, refine=0, enhance=False)
        expected = [decode(data, model=model, as_array=True) for data in files.values()]
    # The data goes through pipes, so a full disk cannot be mistaken for a faulty decoder.
    run = subprocess.run(
        [sys.executable, "-B", "-c", _DECODE_ALL.format(name=package.name)],
        cwd=package.parent,
        env=os.environ | {"PYTHONPATH": str(package.parent.resolve())},
        input=pickle.dumps(files),
        capture_output=True,
    )
    if run.returncode:
        message = run.stderr.decode(errors="replace").strip()
        return message or f"The decoder exited with status {run.returncode}."
    for found, pixels in zip(pickle.loads(run.stdout), expected, strict=True):
        if (difference := np.abs(found.astype(int) - pixels).max()) > 1:
            return (
                f"The symbols of a {pixels.shape[1]}×{pixels.shape[0]} image were decoded, but a "
                f"pixel is {difference} levels off. The transform, or the last latent residual "
                "prediction, gives a different result in the exported graph."
            )
    return None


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
