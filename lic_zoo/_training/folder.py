"""The folder of a run: its lock, its log and its checkpoints, and the run that it may hold."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.records import BEST, LAST, locate
from lic_zoo._model import saving
from lic_zoo._model.model import Model
from lic_zoo._training.config import Config
from lic_zoo._training.plan import Plan
from lic_zoo._training.progress import Progress
from lic_zoo._utils.files import free_names, refuse_existing, write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import CheckpointError, UsageError

_LOG = "log.jsonl"
_BOARD = "tensorboard"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` into an error message that names `path`."""
    try:
        yield
    except OSError as cause:
        raise UsageError(f"Cannot write {path}: {cause.strerror or cause}.") from cause


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder, and lock it against other runs. The lock ends if this process is killed."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        file = open(folder / ".lock", "a")  # noqa: SIM115
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise UsageError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
        except OSError:  # The file systems of some clusters have no locks.
            say(f"{folder} cannot be locked, so take care that no other run writes to it.")
        yield


def snapshot_name(step: int) -> str:
    return f"step-{step:08d}.safetensors"


def kept_source(folder: Path, identity: str) -> Path:
    """Return the file for the weights of a replaced run that the new run starts from."""
    return folder / f"source-{identity}.safetensors"


class RunFolder(contextlib.ExitStack):
    """Writes the files of a run. In a distributed run, it does nothing except in the first process.

    Leaving the `with` block releases the lock and closes the TensorBoard log.
    """

    def __init__(self, config: Config, writes: bool) -> None:
        super().__init__()
        self.path = config.out
        self._config = config
        self._writes = writes
        self._is_locked = False
        self._facts: dict[str, Any] = {}
        self._new_board = _summary_writer() if config.tensorboard else None
        self._board: Any = None

    def lock(self) -> None:
        if self._writes and not self._is_locked:
            self.enter_context(locked(self.path))
            self._is_locked = True

    def refuse_other_run(self) -> None:
        """Raise if starting at step 0 would overwrite a run that is not meant to be replaced."""
        for name in (LAST, BEST, _LOG):
            if (self.path / name).exists() and not (self._config.resume or self._config.force):
                raise UsageError(
                    f"{self.path} holds a run. Pass --resume to continue it, or --force to replace "
                    "it."
                )
            refuse_existing(self.path / name, force=True)

    def begin(self, plan: Plan, images: dict[str, Any], step: int) -> None:
        """Prepare to write the steps after `step`. Every checkpoint stores `plan` and `images`."""
        if not self._writes:
            return
        self._facts = {"plan": plan.model_dump(mode="json"), **images}
        with writing(self.path):
            for partial in self.path.glob(".*.partial"):  # From a process that was killed.
                partial.unlink()
            if step == 0:
                self._clear(plan.source)
        write_file(self.path / _LOG, self._log_up_to(step))
        if self._new_board:
            self._board = self._new_board(str(self.path / _BOARD), purge_step=step + 1)
            self.callback(self._board.close)

    def _clear(self, source: str | None) -> None:
        """Remove an earlier run's files, but rename the checkpoints that would otherwise be lost.

        The new run's warm start is always kept. It is recognised by its identity, `source`, or by
        its path. Without `force`, every checkpoint from after step 0 is kept too.
        """
        start = self._config.warm_start
        start_file = None if isinstance(start, Model | None) else locate(start).path.resolve()
        snapshots = sorted(self.path.glob("step-[0-9]*.safetensors"))
        for path in filter(Path.is_file, [self.path / BEST, self.path / LAST, *snapshots]):
            header = None
            with contextlib.suppress(CheckpointError):
                header = native.read_header(path)
            untouched = header and header.training.get("position", {}).get("step") == 0
            if source and (path.resolve() == start_file or (header and header.identity == source)):
                kept = path.replace(kept_source(self.path, source))
            elif not self._config.force and not untouched:
                kept = path.rename(_free_path(self.path / f"earlier-{path.name}"))
            else:
                path.unlink()
                continue
            say(f"The earlier {path.name} is kept as {kept}.")
        for path in self.path.glob(f"{_BOARD}/events.out.tfevents.*"):
            path.unlink()

    def _log_up_to(self, step: int) -> bytes:
        """Return the valid lines of the log up to `step`. A resumed run repeats the later steps."""
        kept, path = [], self.path / _LOG
        for line in path.read_bytes().splitlines() if step and path.exists() else []:
            with contextlib.suppress(ValueError, KeyError, TypeError):
                if json.loads(line)["step"] <= step:
                    kept.append(line + b"\n")
        return b"".join(kept)

    def log(self, event: str, step: int, **values: Any) -> None:
        if not self._writes:
            return
        values = {  # JSON has neither NaN nor infinity.
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in values.items()
        }
        record = {"event": event, "step": step, **values}
        with writing(self.path / _LOG), open(self.path / _LOG, "a") as file:
            file.write(json.dumps(record) + "\n")
        for name, value in values.items():
            if self._board and isinstance(value, float):
                self._board.add_scalar(f"{event}/{name}", value, step)
        if self._config.callback is not None:
            self._config.callback(record)

    def save(
        self, name: str, model: Model, progress: Progress, state: dict[str, Tensor] | None = None
    ) -> None:
        """Write a checkpoint. `state` holds the other tensors that a resumed run needs."""
        if self._writes:
            weights = model.state_dict()
            header = saving.header(model, weights, **self._facts, position=asdict(progress))
            extra = {native.STATE_PREFIX + key: value for key, value in (state or {}).items()}
            native.write(self.path / name, header, {**weights, **extra})


def _free_path(path: Path) -> Path:
    """Return the path, with a number before its suffix if it is taken."""
    stem = path.with_suffix("")
    return Path(next(free_names(str(path), os.path.lexists, lambda n: f"{stem}-{n}{path.suffix}")))


def _summary_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as cause:
        raise UsageError(
            "--tensorboard needs the package tensorboard: pip install 'lic_zoo[tensorboard]'."
        ) from cause
    return SummaryWriter
