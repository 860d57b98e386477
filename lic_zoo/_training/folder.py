"""Locks a run's folder, and clears it for a new run without losing trained weights."""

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
    """Return the file name for the weights of a replaced run that the new run starts from."""
    return f"source-{identity}.safetensors"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` into an error message that names `path`."""
    try:
        yield
    except OSError as cause:
        raise UsageError(f"Cannot write {path}: {cause.strerror or cause}.") from cause


@contextlib.contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Lock a folder against other runs. The system releases the lock if this process is killed."""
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
    """Remove the temporary files of a process that was killed while it saved a checkpoint."""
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
    """Remove an earlier run's files, but rename the checkpoints that would otherwise be lost.

    The new run's warm start is always kept. It is recognised by its identity, `source`, or by its
    path, `source_file`. Without `force`, every checkpoint from after step 0 is kept too.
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
