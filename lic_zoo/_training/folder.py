"""A run's folder: claiming it, and clearing it for a new run without losing the run's source."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.references import BEST, LAST
from lic_zoo._utils.progress import say
from lic_zoo.errors import CheckpointError, UsageError

LOG = "log.jsonl"
BOARD = "tensorboard"
_LOCK = ".lock"


def snapshot_name(step: int) -> str:
    return f"step-{step:08d}.safetensors"


def source_name(identity: str) -> str:
    """Return the name that a replaced run's weights get, if the new run starts from them."""
    return f"source-{identity}.safetensors"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as cause:
        raise UsageError(f"Cannot write {path}: {cause.strerror or cause}.") from cause


@contextlib.contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system releases the lock if this process is killed."""
    lock = filelock.FileLock(out / _LOCK)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise UsageError(
                f"Another run is writing to {out}. Wait for it, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()


def remove_partial_files(out: Path) -> None:
    """Remove what a process left behind that was killed while it saved."""
    with writing(out):
        for path in out.glob(".*.partial"):
            path.unlink()


def unused_path(path: Path) -> Path:
    """Return the path, with a number before its suffix if it is taken."""
    candidate, number = path, 1
    while os.path.lexists(candidate):
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


def _header(path: Path) -> native.Header | None:
    try:
        return native.read_header(path)
    except CheckpointError:
        return None


def clear(out: Path, source: str | None, source_file: Path | None, force: bool) -> None:
    """Remove an earlier run's files, except weights that would otherwise be lost.

    Those are the new run's own warm start, which is known by its identity or its file, and without
    `force`, any checkpoint that has been trained.
    """
    checkpoints = [out / BEST, out / LAST, *sorted(out.glob("step-[0-9]*.safetensors"))]
    for path in filter(Path.is_file, checkpoints):
        header = _header(path)
        is_source = path.resolve() == source_file or (header and header.identity == source)
        untouched = header and header.training.get("position", {}).get("step") == 0
        with writing(path):
            if source and is_source:
                kept = path.replace(out / source_name(source))
            elif not force and not untouched:
                kept = path.rename(unused_path(out / f"earlier-{path.name}"))
            else:
                path.unlink()
                continue
        say(f"The earlier {path.name} is kept as {kept}.")
    for path in out.glob(f"{BOARD}/events.out.tfevents.*"):
        with writing(path):
            path.unlink()
