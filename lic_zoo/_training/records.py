"""What a run writes: its log and its checkpoints."""

import json
import math
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.identity import same_network
from lic_zoo._checkpoints.references import BEST, LAST
from lic_zoo._model import saving
from lic_zoo._model.model import Model
from lic_zoo._recipe.compose import Tree
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.migration import fit_to_stored, upgraded
from lic_zoo._recipe.schema import Recipe, check, resolve
from lic_zoo._training.plan import Plan
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo.errors import CheckpointError, LicWarning, UsageError

LOG = "log.jsonl"
_BOARD = "tensorboard"


@dataclass
class Position:
    """How far a run has come. `done` counts steps or seconds within the stage.

    `started_with` is the version of the checkpoint format when the run began.
    """

    step: int = 0
    stage: int = 0
    done: float = 0
    seconds: float = 0
    best: float | None = None
    started_with: int = native.VERSION


def _position(header: native.Header) -> Position:
    return Position(**{"started_with": header.schema, **header.training["position"]})


def _stored_recipe(header: native.Header, recipe: dict[str, Any]) -> Recipe:
    return resolve(upgraded(recipe, header.schema, header.providers))


def older_recipe(out: Path, asked: Tree) -> Recipe | None:
    """Return the recipe of a run that an earlier release started, if that is the one asked for.

    The same name or file may resolve differently today, because defaults have changed.
    """
    header = native.read_header(out / LAST) if (out / LAST).exists() else None
    if header is None or "position" not in header.training:
        return None
    if _position(header).started_with == native.VERSION:
        return None
    written = validate(Plan, header.training["plan"], str(out / LAST)).recipe
    own = _stored_recipe(header, written)
    fit_to_stored(asked, written, own.model_dump(mode="json"))
    today = check(asked, "recipe")
    same_loss = (today.lmbda, today.metric) == (own.lmbda, own.metric)
    return own if same_loss and same_network(today, own) else None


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
    before.recipe = _stored_recipe(header, before.recipe).model_dump(mode="json")
    before.amp = plan.amp  # The next machine may lack bfloat16.
    changed = [name for name, value in plan if value != getattr(before, name)]
    # Version 0.1 recorded no images, and its built-in schedules differ from today's.
    is_older = "pictures" not in header.training
    if is_older and changed == ["schedule"]:
        _warn(f"The run in {out} goes on with its own schedule, not today's.")
    elif changed:
        raise UsageError(
            f"The run in {out} was started with another {' and '.join(changed)}. Resume it with "
            "the same arguments, or start a new run from it with --warm-start."
        )
    if header.training.get("pictures", pictures) != pictures:
        _warn(f"The run in {out} had other pictures or shares, so its scores may not compare.")
    return before, _position(header)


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
        header = saving.header(model, weights, **self._facts, position=asdict(position))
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
