"""Deciding whether a folder holds the run that was asked for, and where that run stopped."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.identity import same_network
from lic_zoo._checkpoints.references import BEST, LAST
from lic_zoo._recipe.compose import Tree
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.migration import fit_to_stored, upgraded
from lic_zoo._recipe.schema import Recipe, check, resolve
from lic_zoo._training.folder import LOG
from lic_zoo._training.options import Options
from lic_zoo._training.plan import Plan
from lic_zoo._training.position import Position
from lic_zoo._utils.files import refuse_existing
from lic_zoo._utils.text import some
from lic_zoo.errors import CheckpointError, LicWarning, UsageError


@dataclass(frozen=True)
class StoredRun:
    """What `last.safetensors` says of its run.

    Attributes:
        plan: The plan, with its recipe in today's form.
        written: The recipe as it was stored.
        images: What `Corpus.facts` gave when the file was written. Earlier releases stored less.
    """

    out: Path
    plan: Plan
    written: dict[str, Any]
    position: Position
    images: dict[str, Any]

    @classmethod
    def read(cls, out: Path) -> "StoredRun | None":
        if not (last := out / LAST).exists():
            return None
        header = native.read_header(last)
        if header is None or "position" not in header.training:
            raise CheckpointError(f"{last} is not from the trainer. Use it with --warm-start.")
        plan = validate(Plan, header.training["plan"], str(last))
        written = plan.recipe
        recipe = resolve(upgraded(written, header.schema, header.providers))
        plan.recipe = recipe.model_dump(mode="json")
        images = {k: v for k, v in header.training.items() if k not in ("plan", "position")}
        return cls(out, plan, written, Position.of(header), images)

    @property
    def is_older(self) -> bool:
        """Whether an earlier release started the run."""
        return self.position.started_with != native.VERSION

    def older_recipe(self, asked: Tree) -> Recipe | None:
        """Return the recipe of a run that an earlier release started, if it is the one asked for.

        The same name or file may resolve differently today, because defaults have changed.
        """
        if not self.is_older:
            return None
        own = resolve(self.plan.recipe)
        fit_to_stored(asked, self.written, self.plan.recipe)
        today = check(asked, "recipe")
        same_loss = (today.lmbda, today.metric) == (own.lmbda, own.metric)
        return own if same_loss and same_network(today, own) else None

    def differences(self, plan: Plan) -> dict[str, str]:
        """Return each setting that differs in another plan, by dotted path, with both values."""
        before, now = self.plan.essentials(), plan.essentials()
        if self.plan.warm_start == plan.warm_start:  # Its weights are no longer needed.
            before["source"] = now["source"]
        elif before["source"] != now["source"] or now["source"] is None:
            before["source"], now["source"] = self.plan.warm_start, plan.warm_start
        return dict(_differences(before, now, ""))

    def check(self, plan: Plan, options: Options, pictures: str) -> Plan:
        """Return the plan to go on with, or refuse another run's arguments."""
        changed = self.differences(plan)
        if self.is_older and changed:  # Today's schedule may differ, but the options must not.
            own = self.plan.schedule.adjusted(
                options.batch_size, options.crop, options.learning_rate
            )
            if not (changed := self.differences(plan.model_copy(update={"schedule": own}))):
                _warn(f"The run in {self.out} goes on with its own schedule, not today's.")
        if changed:
            causes = [f"{_spoken(path)} ({values})" for path, values in changed.items()]
            raise UsageError(
                f"The run in {self.out} was started with another {some(causes, 3)}. Resume it with "
                "the same arguments, or start a new run from it with --warm-start."
            )
        if self.images.get("pictures", pictures) != pictures:
            _warn(f"The run in {self.out} had other pictures or shares. It goes on with today's.")
        return self.plan.model_copy(update={"amp": plan.amp})  # This machine may lack bfloat16.


def _differences(before: Any, now: Any, path: str) -> Iterator[tuple[str, str]]:
    if path == "schedule.stages" and len(before) == len(now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            yield from _differences(before.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif before != now:
        yield path, f"{before!s:.60}, and now {now!s:.60}"


def _spoken(path: str) -> str:
    last = path.rpartition(".")[2]
    is_option = last in ("batch_size", "learning_rate", "crop", "freeze")
    return last.replace("_", " ") if is_option else {"source": "warm start"}.get(path, path)


def _warn(message: str) -> None:
    warnings.warn(message, LicWarning, stacklevel=2)


def refuse_other_run(out: Path, resume: bool, force: bool) -> None:
    """Raise unless a run may start at step 0 in this folder."""
    for name in (LAST, BEST, LOG):
        if (out / name).exists() and not (resume or force):
            raise UsageError(
                f"{out} holds a run. Pass --resume to go on, or --force to replace it."
            )
        refuse_existing(out / name, force=True)
