"""Writes a run's log and its checkpoints."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._model import saving
from lic_zoo._model.model import Model
from lic_zoo._training.folder import BOARD, LOG, writing
from lic_zoo._training.options import Options
from lic_zoo._training.position import Position
from lic_zoo._utils.files import write_file
from lic_zoo.errors import UsageError


def _log_up_to(path: Path, step: int) -> bytes:
    """Return the valid lines of the log up to `step`. A resumed run repeats the later steps."""
    kept = []
    for line in path.read_bytes().splitlines() if step and path.exists() else []:
        try:
            if json.loads(line)["step"] <= step:
                kept.append(line + b"\n")
        except (ValueError, KeyError, TypeError):
            continue
    return b"".join(kept)


class Records:
    """Writes to the run's folder. Only rank 0 has an instance.

    `facts` are stored in the header of every checkpoint.
    """

    def __init__(self, options: Options, facts: dict[str, Any], step: int) -> None:
        self._out = out = options.out
        self._facts = facts
        self._callback = options.callback
        write_file(out / LOG, _log_up_to(out / LOG, step))
        self._board = None
        if options.tensorboard:
            self._board = summary_writer()(str(out / BOARD), purge_step=step + 1)

    def log(self, event: str, step: int, **values: Any) -> None:
        values = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in values.items()
        }
        record = {"event": event, "step": step, **values}
        with writing(self._out / LOG), open(self._out / LOG, "a") as file:
            file.write(json.dumps(record) + "\n")
        for name, value in values.items():
            if self._board and isinstance(value, float):
                self._board.add_scalar(f"{event}/{name}", value, step)
        if self._callback is not None:
            self._callback(record)

    def save(self, name: str, model: Model, position: Position, state: dict[str, Tensor]) -> None:
        weights = model.state_dict()
        header = saving.header(model, weights, **self._facts, position=asdict(position))
        extra = {native.STATE_PREFIX + key: value for key, value in state.items()}
        native.write(self._out / name, header, {**weights, **extra})

    def close(self) -> None:
        if self._board:
            self._board.close()


def summary_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as cause:
        raise UsageError(
            "--tensorboard needs the package tensorboard: pip install 'lic_zoo[tensorboard]'."
        ) from cause
    return SummaryWriter
