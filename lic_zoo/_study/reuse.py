"""Decides whether a stored run can be reused by a study."""

import json
from collections.abc import Callable
from pathlib import Path

import xxhash

from lic_zoo._checkpoints.references import is_named
from lic_zoo._model.model import Model
from lic_zoo._recipe.components import component_class
from lic_zoo._registry import registry
from lic_zoo._study.source_code import source_digest
from lic_zoo._training.data import Corpus
from lic_zoo._training.folder import unused_path, writing
from lic_zoo._training.plan import Plan
from lic_zoo._training.resuming import StoredRun
from lic_zoo._utils.files import read_file, write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError, UsageError

_KEY = "key.txt"


def content_digest(path: Path) -> str:
    return xxhash.xxh3_64_hexdigest(read_file(path, UsageError))


def run_key(model: Model, plan: Plan, corpus: Corpus, digest: Callable[[Path], str]) -> str:
    """Return a hash of everything that determines a run's weights, independent of file paths.

    It covers the recipe, the schedule, the seed, the identity of the warm start, the content of the
    images and the source code of the components.
    """
    classes = {component_class(kind, node) for _, kind, node in model.resolved.nodes()}
    facts = [plan.essentials(), corpus.fingerprint(digest), sorted(map(source_digest, classes))]
    return xxhash.xxh3_64_hexdigest(json.dumps(facts).encode())


def is_same_unkeyed_run(folder: Path, model: Model, plan: Plan, corpus: Corpus) -> bool:
    """Return True if a stored run without a key file is certainly the requested run.

    Such a run records neither the code of plugins nor the content of a warm start's file, so it is
    reused only if it depends on neither.
    """
    try:
        stored = StoredRun.read(folder)
    except LicError:
        return False
    entries = (registry.find(kind, node["type"]) for _, kind, node in model.resolved.nodes())
    return (
        stored is not None
        and all(entry.provider == registry.CORE for entry in entries)
        and (plan.warm_start is None or is_named(plan.warm_start))
        and not model.provenance.new_columns
        and not stored.differences(plan)
        and stored.images.get("pictures") == corpus.fingerprint()
    )


def _stored_key(folder: Path) -> str | None:
    path = folder / _KEY
    return read_file(path, UsageError).decode(errors="replace").strip() if path.exists() else None


def make_current(folder: Path, key: str, adopts: Callable[[], bool]) -> None:
    """Ensure that `folder` holds the run with this key, or no run.

    A run with another key is renamed, and is restored when its key is requested again. For a run
    without a key file, `adopts` is called to decide whether it is the requested run.
    """
    if (found := _stored_key(folder)) == key:
        return
    with writing(folder):
        if folder.exists() and not (found is None and adopts()):
            label = found if found and found.isalnum() else "earlier"
            aside = folder.rename(unused_path(folder.with_name(f"{folder.name}.{label}.old")))
            say(f"The stored run is out of date, and is kept as {aside}.")
        if not folder.exists() and (kept := folder.with_name(f"{folder.name}.{key}.old")).exists():
            kept.rename(folder)
    write_file(folder / _KEY, f"{key}\n".encode())
