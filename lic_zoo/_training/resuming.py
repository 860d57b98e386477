"""Reads a stored run, and checks that it is the run that the user asks to resume."""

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
    """The description of a run that is stored in its `last.safetensors`.

    Attributes:
        out: The run's folder.
        plan: The plan, with its recipe migrated to the current checkpoint format.
        written: The recipe as it is stored in the file.
        position: How far the run has come.
        images: The value of `Corpus.facts` when the file was written. Checkpoint format 1 has
            fewer entries.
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
            raise CheckpointError(
                f"{last} has no training state to resume. Use it with --warm-start."
            )
        plan = validate(Plan, header.training["plan"], str(last))
        written = plan.recipe
        recipe = resolve(upgraded(written, header.schema, header.providers))
        plan.recipe = recipe.model_dump(mode="json")
        images = {k: v for k, v in header.training.items() if k not in ("plan", "position")}
        return cls(out, plan, written, Position.of(header), images)

    @property
    def is_older(self) -> bool:
        """Whether the run was started with an older checkpoint format."""
        return self.position.started_with != native.VERSION

    def older_recipe(self, asked: Tree) -> Recipe | None:
        """Return the stored recipe of an older run if it describes the same model as `asked`.

        Defaults differ between releases, so the same recipe name or file may now resolve to other
        values. Returns None for a run of the current format, or for a different model.
        """
        if not self.is_older:
            return None
        own = resolve(self.plan.recipe)
        fit_to_stored(asked, self.written, self.plan.recipe)
        today = check(asked, "recipe")
        same_loss = (today.lmbda, today.metric) == (own.lmbda, own.metric)
        return own if same_loss and same_network(today, own) else None

    def differences(self, plan: Plan) -> dict[str, str]:
        """Return the settings that differ in `plan`, by dotted path, with both values."""
        before, now = self.plan.essentials(), plan.essentials()
        if self.plan.warm_start == plan.warm_start:  # The file may have changed since step 0.
            before["source"] = now["source"]
        elif before["source"] != now["source"] or now["source"] is None:
            before["source"], now["source"] = self.plan.warm_start, plan.warm_start
        return dict(_differences(before, now, ""))

    def check(self, plan: Plan, options: Options, fingerprint: str) -> Plan:
        """Return the plan to resume with. Raise if `plan` belongs to a different run."""
        changed = self.differences(plan)
        if self.is_older and changed:  # A built-in schedule may differ, but the options must not.
            own = self.plan.schedule.adjusted(
                options.batch_size, options.crop, options.learning_rate
            )
            if not (changed := self.differences(plan.model_copy(update={"schedule": own}))):
                _warn(
                    f"The run in {self.out} continues with the schedule that it was started with."
                )
        if changed:
            causes = [f"{_setting_name(path)} ({values})" for path, values in changed.items()]
            raise UsageError(
                f"The run in {self.out} was started with another {some(causes, 3)}. Resume it with "
                "the same arguments, or start a new run from it with --warm-start."
            )
        if self.images.get("pictures", fingerprint) != fingerprint:
            _warn(
                f"The training images or their fractions have changed since the run in {self.out} "
                "was saved. It continues with the current images."
            )
        return self.plan.model_copy(update={"amp": plan.amp})  # This machine may lack bfloat16.


def _differences(before: Any, now: Any, path: str) -> Iterator[tuple[str, str]]:
    if path == "schedule.stages" and len(before) == len(now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            yield from _differences(before.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif before != now:
        yield path, f"{before!s:.60}, and now {now!s:.60}"


def _setting_name(path: str) -> str:
    last = path.rpartition(".")[2]
    is_option = last in ("batch_size", "learning_rate", "crop", "freeze")
    return last.replace("_", " ") if is_option else {"source": "warm start"}.get(path, path)


def _warn(message: str) -> None:
    warnings.warn(message, LicWarning, stacklevel=2)


def refuse_other_run(out: Path, resume: bool, force: bool) -> None:
    """Raise if starting at step 0 would overwrite a run that the user did not ask to replace."""
    for name in (LAST, BEST, LOG):
        if (out / name).exists() and not (resume or force):
            raise UsageError(
                f"{out} holds a run. Pass --resume to continue it, or --force to replace it."
            )
        refuse_existing(out / name, force=True)
