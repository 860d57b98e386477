"""What a run writes: its log and its checkpoints."""

import json
import math
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.references import BEST, LAST
from lic_zoo._model import saving
from lic_zoo._model.model import Model
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.schema import resolve
from lic_zoo._training.plan import Plan
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo.errors import CheckpointError, LicWarning, UsageError

LOG = "log.jsonl"
_BOARD = "tensorboard"
_TYPED = ("steps", "minutes", "seed", "warm_start")


@dataclass
class Position:
    """How far a run has come. `done` counts steps or seconds within the stage."""

    step: int = 0
    stage: int = 0
    done: float = 0
    seconds: float = 0
    best: float | None = None


def starting_point(
    out: Path, plan: Plan, pictures: str, resume: bool, force: bool
) -> tuple[Plan, Position]:
    """Return the plan to follow and where to start, or refuse a folder that holds another run."""
    if resume and (out / LAST).exists():
        return _resumed(out, plan, pictures)
    for name in (LAST, BEST) if resume else (LAST, BEST, LOG):
        if (out / name).exists() and not force:
            raise UsageError(
                f"{out} holds a run. Pass --resume to go on, or --force to replace it."
            )
        refuse_existing(out / name, force)
    return plan, Position()


def _resumed(out: Path, plan: Plan, pictures: str) -> tuple[Plan, Position]:
    header = native.read_header(out / LAST)
    if header is None or "position" not in header.training:
        raise CheckpointError(f"{out / LAST} is not from the trainer. Use it with --warm-start.")
    before = validate(Plan, header.training["plan"], str(out / LAST))
    before.recipe = resolve(before.recipe).model_dump(mode="json")
    before.amp = plan.amp  # The next machine may lack bfloat16.
    changed = [name for name, value in plan if value != getattr(before, name)]
    # The first release recorded no pictures. Built-in recipes and schedules have changed since.
    is_older = "pictures" not in header.training
    if changed and is_older and not set(changed) & set(_TYPED):
        _warn(f"The run in {out} goes on with its own {' and '.join(changed)}, not today's.")
    elif changed:
        raise UsageError(
            f"The run in {out} was started with another {' and '.join(changed)}. Resume it with "
            "the same arguments, or start a new run from it with --warm-start."
        )
    if header.training.get("pictures", pictures) != pictures:
        _warn(f"The run in {out} had other pictures or shares, so its scores may not compare.")
    return before, Position(**header.training["position"])


def _warn(message: str) -> None:
    warnings.warn(message, LicWarning, stacklevel=2)


class Records:
    """The run's folder. Only the first process has one."""

    def __init__(
        self, out: Path, plan: Plan, pictures: str, start: Position, tensorboard: bool
    ) -> None:
        self._out = out
        self._facts = {"plan": plan.model_dump(mode="json"), "pictures": pictures}
        writer = _summary_writer() if tensorboard else None
        lines = []
        if start.step == 0:
            self._remove_old_run()
        elif (out / LOG).exists():
            # A killed run may have logged steps that are about to be taken again, or half a line.
            lines = (out / LOG).read_text().split("\n")[:-1]
        kept = [line + "\n" for line in lines if json.loads(line)["step"] <= start.step]
        write_file(out / LOG, "".join(kept).encode())
        self._board = writer(str(out / _BOARD), purge_step=start.step + 1) if writer else None

    def _remove_old_run(self) -> None:
        out = self._out
        for path in (out / LAST, out / BEST, *out.glob(f"{_BOARD}/events.out.tfevents.*")):
            try:
                path.unlink(missing_ok=True)
            except OSError as cause:
                raise UsageError(f"Cannot write {path}: {cause.strerror}.") from cause

    def log(self, event: str, step: int, **values: Any) -> None:
        values = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in values.items()
        }
        try:
            with open(self._out / LOG, "a") as file:
                file.write(json.dumps({"event": event, "step": step, **values}) + "\n")
        except OSError as cause:
            raise UsageError(f"Cannot write {self._out / LOG}: {cause.strerror}.") from cause
        for name, value in values.items():
            if self._board and isinstance(value, float):
                self._board.add_scalar(f"{event}/{name}", value, step)

    def save(self, name: str, model: Model, position: Position, state: dict[str, Tensor]) -> None:
        weights = model.state_dict()
        header = saving.header(model, weights, {}, **self._facts, position=asdict(position))
        extra = {native.STATE_PREFIX + key: value for key, value in state.items()}
        native.write(self._out / name, header, {**weights, **extra})

    def close(self) -> None:
        if self._board:
            self._board.close()


def _summary_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as cause:
        raise UsageError(
            "--tensorboard needs the package tensorboard: pip install 'lic_zoo[tensorboard]'."
        ) from cause
    return SummaryWriter
