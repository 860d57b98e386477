"""Opens a stored run of any release, and checks that it is the run that the user asks to resume."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.identity import same_network
from lic_zoo._checkpoints.records import LAST
from lic_zoo._model.build import build_untrained, build_warm_started, load_model, read_start
from lic_zoo._model.graft import has_columns
from lic_zoo._model.model import Model
from lic_zoo._recipe.compose import compose
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.migration import fit_to_stored, upgraded
from lic_zoo._recipe.schema import check, resolve
from lic_zoo._training.config import Config
from lic_zoo._training.folder import kept_source
from lic_zoo._training.plan import Plan, make_plan, recipe_source, start_name, without_path
from lic_zoo._training.progress import RUN_VERSION, Progress
from lic_zoo._training.schedule import fixed_parameters, is_within
from lic_zoo._utils.text import some
from lic_zoo.errors import CheckpointError, LicWarning, UsageError


class StoredRun(NamedTuple):
    """What `last.safetensors` says about its run.

    Attributes:
        plan: The plan, migrated to the current format.
        written: The plan's recipe as it is stored in the file.
        progress: How far the run has come.
        images: The `facts` of its images. Older runs have fewer entries.
    """

    plan: Plan
    written: dict[str, Any]
    progress: Progress
    images: dict[str, Any]

    @property
    def is_older(self) -> bool:
        return self.progress.started_with < RUN_VERSION


def read_run(folder: Path) -> StoredRun | None:
    if not (last := folder / LAST).exists():
        return None
    header = native.read_header(last)
    if header is None or "position" not in header.training:
        raise CheckpointError(f"{last} has no training state to resume. Use it with --warm-start.")
    images = dict(header.training)
    progress = Progress(**{"started_with": header.schema, **images.pop("position")})
    plan = validate(Plan, images.pop("plan"), str(last))
    written = plan.recipe
    tree = upgraded(written, header.schema, header.providers)
    if header.schema < native.VERSION:  # Only the tensors tell some of an older recipe's choices.
        fit_to_stored(tree, header.recipe, load_model(last).recipe)
    recipe = resolve(tree)
    plan.recipe = recipe.model_dump(mode="json") | {"schedule": without_path(recipe.schedule)}
    plan.warm_start = plan.warm_start and without_path(plan.warm_start)
    return StoredRun(plan, written, progress, images)


def resumed_plan(config: Config, stored: StoredRun, notes: list[str]) -> tuple[Model, Plan]:
    """Return the model at step 0 and the stored plan. Raise if `config` asks for another run."""
    name, rebuilding = start_name(config), config
    if config.warm_start is not None and stored.plan.source and name == stored.plan.warm_start:
        kept = kept_source(config.out, stored.plan.source)
        if kept.exists():  # The run has overwritten the checkpoint that it started from.
            rebuilding = config.model_copy(update={"warm_start": kept})
    model = _older_model(rebuilding, stored) if stored.is_older else None
    model, asked = make_plan(rebuilding, notes, model)
    asked.warm_start = name
    changed = _differences(stored.plan, asked)
    if changed and stored.is_older:  # A built-in schedule may have changed, but no option may.
        asked.schedule = stored.plan.schedule.adjusted(config)
        if not (changed := _differences(stored.plan, asked)):
            _warn(f"The run in {config.out} continues with the schedule that it was started with.")
    if changed:
        raise UsageError(
            f"The run in {config.out} was started with another {some(changed, 3)}. Resume it with "
            "the same arguments, or start a new run from it with --warm-start."
        )
    if "graft_factor" not in stored.plan.schedule.model_fields_set and model.provenance.new_columns:
        stored.plan.schedule.graft_factor = _graft_factor_of_version_2(model)
    return model, stored.plan.model_copy(update={"amp": asked.amp})  # A machine may lack it.


def _older_model(config: Config, stored: StoredRun) -> Model | None:
    """Return an older run's model at step 0, or None if `config` describes a different model.

    Defaults differ between releases, so the same recipe may now resolve to other values.
    """
    own, asked = resolve(stored.plan.recipe), compose(recipe_source(config), config.overrides)
    fit_to_stored(asked, stored.written, stored.plan.recipe)
    today = check(asked, "recipe")
    start = config.model if isinstance(config.model, Model) else config.warm_start
    weights = None if start is None else read_start(start)
    today.rate_offset = own.rate_offset  # It follows from λ and the warm start, which are compared.
    same_loss = (today.lmbda, today.metric, today.losses) == (own.lmbda, own.metric, own.losses)
    if not (same_loss and same_network(today, own)):
        return None
    own.schedule = today.schedule
    torch.manual_seed(config.seed)
    model = build_untrained(own) if weights is None else build_warm_started(own, weights)[0]
    if isinstance(config.model, Model) and same_network(config.model.resolved, own):
        model.provenance = replace(config.model.current_provenance(), source=stored.plan.source)
        for name in fixed_parameters(config.model):
            model.get_parameter(name).requires_grad_(False)
    if stored.progress.started_with == 1:  # Its grafted columns were trained like any others.
        model.provenance = replace(model.provenance, new_columns={})
    return model


def _graft_factor_of_version_2(model: Model) -> float:
    """Return what lic_zoo 0.3 chose: it slowed a new context with several layers for each slice."""
    for label, slot in model.entropy_model.contexts.labelled():
        part = f"entropy_model.contexts.{label}"
        is_new = not any(is_within(name, part) for name in model.provenance.trained_tensors)
        layers = sum(map(has_columns, slot.modules()))
        if is_new and layers > sum(width > 0 for width in slot.widths):
            return 0.3
    return 1.0


def _differences(stored: Plan, asked: Plan) -> list[str]:
    """Describe each setting that differs, with both of its values."""
    before, now = stored.essentials(), asked.essentials()
    if stored.warm_start == asked.warm_start:  # The file may have changed since step 0.
        before["source"] = now["source"]
    elif before["source"] != now["source"] or now["source"] is None:
        before["source"], now["source"] = stored.warm_start, asked.warm_start
    return list(_changed(before, now, ""))


def _changed(before: Any, now: Any, path: str) -> Iterator[str]:
    if path == "schedule.stages" and len(before) == len(now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            yield from _changed(before.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif before != now:
        last = path.rpartition(".")[2]
        is_option = last in ("batch_size", "learning_rate", "crop", "freeze")
        name = last.replace("_", " ") if is_option else {"source": "warm start"}.get(path, path)
        yield f"{name} ({before!s:.60}, and now {now!s:.60})"


def check_images(out: Path, stored: dict[str, Any], now: dict[str, Any], digests: set[str]) -> None:
    """Raise if a run is resumed on wholly different images, and warn if only some have changed.

    `stored` and `now` are `facts`, and `digests` identify all the current training images.
    """
    if "sample" in stored and digests.isdisjoint(stored["sample"]):
        raise UsageError(
            f"The run in {out} was trained on other images. Resume it with the same --data, or "
            f"fine-tune it on these images with --warm-start {out} and another --out."
        )
    if stored.get("pictures", now["pictures"]) != now["pictures"]:
        _warn(
            f"The training images or their fractions have changed since the run in {out} was "
            "saved. It continues with the current images."
        )


def _warn(message: str) -> None:
    warnings.warn(message, LicWarning, stacklevel=2)
