"""Finding the checkpoint file for a path, a run's folder, a URL or a name, without PyTorch."""

import os
from pathlib import Path
from typing import NamedTuple

from lic_zoo._checkpoints import records, remote
from lic_zoo._recipe.catalog import list_recipes
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import CheckpointError

BEST = "best.safetensors"
LAST = "last.safetensors"
_SUFFIXES = (".safetensors", ".pth", ".pt", ".tar", ".ckpt")


class LocatedFile(NamedTuple):
    """A local checkpoint file.

    Attributes:
        path: The file.
        downloaded: True if the file is in a download cache.
        record: The `Weights` record, if the checkpoint was requested by name.
        recipe: The recipe's name in that request.
    """

    path: Path
    downloaded: bool = False
    record: records.Weights | None = None
    recipe: str = ""


def _run_checkpoint(folder: PathLike) -> Path | None:
    """Return a run's best checkpoint, or its last if it has not been validated yet."""
    paths = (Path(folder, name) for name in (BEST, LAST))
    return next((path for path in paths if os.path.isfile(path)), None)


def is_named(reference: PathLike) -> bool:
    """Return True for a `recipe[@version]` that has pretrained weights and is not also a file."""
    name = os.fspath(reference).partition("@")[0]
    return not os.path.isfile(reference) and bool(records.versions(name))


def is_checkpoint(reference: str) -> bool:
    """Return True if the text is a checkpoint's path or URL or a run's folder, not a recipe."""
    if reference.lower().endswith(_SUFFIXES) or remote.is_url(reference):
        return True
    is_recipe = reference.strip().lower() in list_recipes()
    return not is_recipe and _run_checkpoint(reference) is not None


def locate_record(record: records.Weights, recipe: str) -> LocatedFile:
    """Return the local file of a record, and download it if necessary."""
    if not remote.is_url(record.source):
        return LocatedFile(Path(record.source), False, record, recipe)
    path = remote.fetch(record.source, record.sha256)
    assert path is not None
    return LocatedFile(path, True, record, recipe)


def locate(reference: PathLike) -> LocatedFile:
    """Return the local file for a path, a run's folder, a URL or a name such as `lite@v1`."""
    if remote.is_url(reference):
        path = remote.fetch(reference)
        assert path is not None
        return LocatedFile(path, downloaded=True)
    name, _, version = os.fspath(reference).partition("@")
    run_checkpoint = _run_checkpoint(reference)
    if is_named(reference) and not (run_checkpoint and isinstance(reference, os.PathLike)):
        return locate_record(records.find(name, version or True), name)
    if run_checkpoint:
        return LocatedFile(run_checkpoint)
    if os.path.isdir(reference):
        raise CheckpointError(
            f"{reference} is a folder, but contains no {BEST} from a training run."
        )
    if not os.path.exists(reference) and name.lower() in list_recipes():
        records.find(name, True)  # This raises an error that lists the recipes with weights.
    return LocatedFile(Path(reference))
