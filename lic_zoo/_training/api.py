"""The public function `train`, which checks a configuration and hands its run to the trainer."""

import contextlib
import signal
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lic_zoo._model.build import as_overrides, load_model
from lic_zoo._model.model import Model
from lic_zoo._recipe.compose import RecipeSource
from lic_zoo._recipe.schema import Recipe
from lic_zoo._training.config import Config
from lic_zoo._training.crops import FileLoader
from lic_zoo._training.datasets import DatasetLoader
from lic_zoo._training.folder import RunFolder
from lic_zoo._training.plan import make_plan, refuse_lmbda_of_another_metric
from lic_zoo._training.processes import Group, init_process_group, without_denormals
from lic_zoo._training.progress import Progress
from lic_zoo._training.resuming import check_images, read_run, resumed_plan
from lic_zoo._training.step import require_one_gpu
from lic_zoo._training.trainer import Trainer
from lic_zoo._utils.devices import choose_device, has_bfloat16
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

_OPTIONS = {n: f for n, f in Config.model_fields.items() if n not in ("model", "overrides")}


def train(
    model: RecipeSource | Model, overrides: Mapping[str, Any] | None = None, /, **options: Any
) -> Model:
    """Train a recipe or a copy of a model, and return the checkpoint with the best validation loss.

    The recipe's *schedule* sets the optimiser, the batch size and the *stages* of the run, each
    with its own length and learning rate. If a warm-started model gives the same output as its
    source, a fine-tuning schedule is used instead. Every warm start is also validated at step 0, so
    the starting weights are returned if training did not improve on them, unless a later stage
    overrides the recipe or a loss has weights. After Ctrl-C, the run is saved and then
    `KeyboardInterrupt` is raised.

    The returned model is on the same device as `model`, or on the CPU if `model` is a recipe.

    Args:
        model: A recipe, as for `build_model`, or a model. A model is copied and not changed.
        overrides: Changes to the recipe, by dotted path.
        **options: The options of the run, of which `data` and `out` are required. Any other keyword
            changes a top-level field of the recipe, such as `lmbda=0.013`, `metric="ms-ssim"` or
            `schedule="finetune"`.
    """
    fields = {name: options.pop(name) for name in list(options) if name not in _OPTIONS}
    known = [*_OPTIONS, *Recipe.model_fields, *Recipe.shorthands]
    for name in fields:
        if name.partition(".")[0] not in known:
            raise UsageError(f"train has no option or field '{name}'. {suggest(name, known)}")
    config = Config.of(model=model, overrides=as_overrides(overrides, fields), **options)
    group = init_process_group(choose_device(config.device))
    ending = run_training(config, group)
    group.barrier()  # After this, rank 0 has written the checkpoint.
    ending.raise_if_stopped()
    if ending.summary:
        say(ending.summary)
    best = load_model(config.out)
    return best.to(model.any_weight().device) if isinstance(model, Model) else best


# `help` and completion show each option.
Config.extend_signature(
    train, {name: field.annotation for name, field in _OPTIONS.items()}, more=True
)
train.__doc__ = "".join(
    [train.__doc__ or "", *(f"    {name}: {f.description}\n    " for name, f in _OPTIONS.items())]
)


class Ending(NamedTuple):
    """The result of one call of the trainer.

    Attributes:
        out: The run's folder.
        first_step: The step at which the call began, which is above 0 for a resumed run.
        step: The step at which it ended.
        best_step: The step of the best checkpoint, in the first process.
        signal: The number of the signal that stopped the run, or None if the run finished.
        summary: A sentence on the validation loss, or an empty string.
    """

    out: Path
    first_step: int
    step: int
    best_step: int | None
    signal: int | None
    summary: str

    def raise_if_stopped(self) -> None:
        """If a signal stopped the run, raise the matching exception. The run is already saved."""
        if self.signal is not None:
            say(f"Stopped at step {self.step}, and saved in {self.out}. It can be resumed.")
            raise (
                KeyboardInterrupt if self.signal == signal.SIGINT else SystemExit(128 + self.signal)
            )


def run_training(config: Config, group: Group) -> Ending:
    """Train as one process of `group`, and then restore the random state of its device and CPU."""
    devices = [group.device] if group.device.type == "cuda" else []
    with torch.random.fork_rng(devices), torch.enable_grad(), contextlib.ExitStack() as stack:
        for device in devices:  # Streams and graphs belong to the current device.
            stack.enter_context(torch.cuda.device(device))
        trainer = _prepare(config, group, stack)
        progress, first_step = trainer.progress, trainer.progress.step
        with without_denormals():
            stopped = trainer.run()
    if trainer.broken and group.rank == 0:
        say(f"Skipped {len(trainer.broken)} more that failed to decode. The log lists the images.")
    summary = "" if stopped else progress.summary()
    return Ending(config.out, first_step, progress.step, progress.best_step, stopped, summary)


def _prepare(config: Config, group: Group, stack: contextlib.ExitStack) -> Trainer:
    """Check everything that can be checked before the first step. Only then change the folder."""
    if config.capture:
        require_one_gpu(group)
    notes: list[str] = []
    folder = stack.enter_context(RunFolder(config, writes=group.rank == 0))
    if config.out.is_dir():
        folder.lock()
    if stored := read_run(config.out) if config.resume else None:
        model, plan = resumed_plan(config, stored, notes)
    else:
        model, plan = make_plan(config, notes)
        refuse_lmbda_of_another_metric(config, model.resolved)
    for size in map(plan.schedule.batch_of, plan.schedule.stages):
        if size % group.size:
            raise UsageError(
                f"A batch of {size} cannot be divided among {group.size} processes. "
                "Change --batch-size."
            )
    if plan.amp and not has_bfloat16(group.device):
        notes.append(
            f"The device {group.device} has no hardware for bfloat16, so --amp is emulated and "
            "slower than training without it."
        )

    earlier = stored.images if stored else {}
    source = DatasetLoader if isinstance(config.data, torch.utils.data.Dataset) else FileLoader
    loader = source(config, plan, group, earlier.get("held_out", ()), notes)
    stack.callback(loader.close)
    progress = stored.progress if stored else Progress()
    folder.lock()
    if stored:
        check_images(config.out, earlier, loader.facts, loader.digests)
        key = "held_out" if "held_out" in earlier else "pictures"
        if earlier.get(key) != loader.facts[key]:  # The stored losses are those of other images.
            progress = replace(progress, best=None, start=None, latest=None)
    else:
        folder.refuse_other_run()
    trainer = Trainer(config, plan, model, progress, loader, folder, group)

    group.barrier()  # All processes have read the folder before rank 0 changes it.
    if group.rank == 0:
        say("\n".join(notes))
    folder.begin(plan, loader.facts, progress.step)
    folder.log("data", progress.step, **loader.counts, held_out=len(loader.validation))
    return trainer
