"""Checks the arguments of a training run, prepares its folder and runs the trainer."""

import contextlib
from dataclasses import dataclass, replace

import torch

from lic_zoo._model.model import Model
from lic_zoo._training import folder
from lic_zoo._training.data import Corpus, Data, parse_sources
from lic_zoo._training.display import Display
from lic_zoo._training.options import Options
from lic_zoo._training.plan import Plan, checked
from lic_zoo._training.position import Position
from lic_zoo._training.processes import Group
from lic_zoo._training.records import summary_writer
from lic_zoo._training.resuming import StoredRun, refuse_other_run
from lic_zoo._training.subject import Subject
from lic_zoo._training.trainer import Trainer
from lic_zoo._training.tuning import without_denormals
from lic_zoo._utils.devices import has_bfloat16
from lic_zoo._utils.progress import progress_bars, say


@dataclass(frozen=True)
class Ending:
    """The result of one call of the trainer.

    Attributes:
        first_step: The step at which the call began, which is above 0 for a resumed run.
        step: The step at which it ended.
        signal: The number of the signal that stopped the run, or None if the run finished.
        summary: A sentence on the validation loss, or an empty string.
    """

    first_step: int
    step: int
    signal: int | None
    summary: str


def planned(
    subject: Subject, options: Options, stored: StoredRun | None, processes: int, notes: list[str]
) -> tuple[Model, Plan]:
    """Return the model at step 0 and the checked plan, without writing any file."""
    torch.manual_seed(options.seed)
    start = subject
    if stored and stored.plan.source and subject.warm_start is not None:
        kept = options.out / folder.source_name(stored.plan.source)
        same_start = subject.start_name() == stored.plan.warm_start
        if same_start and kept.exists():  # The run overwrote the checkpoint it started from.
            start = replace(subject, warm_start=kept)
    model = (start.resumed(stored) if stored else None) or start.model(notes)
    plan = checked(subject.plan(model, options, notes), model, processes)
    if stored is None:
        subject.refuse_lmbda_of_another_metric(model.resolved)
    return model, plan


def _prepare(
    subject: Subject, data: Data, options: Options, group: Group, stack: contextlib.ExitStack
) -> Trainer:
    notes: list[str] = []
    out, sources, leads = options.out, parse_sources(data), group.rank == 0
    if options.tensorboard:
        summary_writer()  # Fails early if TensorBoard is not installed.
    if options.amp and not has_bfloat16(group.device):
        notes.append(
            f"The device {group.device} has no hardware for bfloat16, so --amp is emulated and "
            "slower than training without it."
        )
    # A missing folder is created only after the arguments have been checked.
    if is_claimed := leads and out.is_dir():
        stack.enter_context(folder.claimed(out))
    stored = StoredRun.read(out) if options.resume else None
    model, plan = planned(subject, options, stored, group.size, notes)
    held_out = stored.images.get("held_out", ()) if stored else ()
    corpus = Corpus.scan(sources, options.validation, plan.crops(), held_out)
    validation = corpus.validation() if leads else []
    if leads and not is_claimed:
        stack.enter_context(folder.claimed(out))
    if stored:
        plan = stored.check(plan, options, corpus.fingerprint())
    else:
        refuse_other_run(out, options.resume, options.force)
    group.barrier()  # All processes have read the folder before rank 0 changes it.
    if leads:
        for note in (*notes, *corpus.notes):
            say(note)
        say(
            f"{corpus.size} training images and {len(corpus.held_out)} validation images. "
            f"Skipped: {corpus.unreadable} unreadable, {corpus.too_small} too small."
        )
        folder.remove_partial_files(out)
        if stored is None:
            folder.clear(out, plan.source, subject.start_file(), options.force)
    position = stored.position if stored else Position()
    trainer = Trainer(model, plan, position, corpus, validation, options, group)
    if stored and not corpus.validates_like(stored.images):
        trainer.forget_scores()
    return trainer


def run_training(subject: Subject, data: Data, options: Options, group: Group) -> Ending:
    """Train as one process of `group`, and then restore the random state of its device and CPU."""
    devices = [group.device] if group.device.type == "cuda" else []
    with (
        torch.random.fork_rng(devices),
        torch.enable_grad(),
        progress_bars() as report,
        contextlib.ExitStack() as stack,
    ):
        trainer = _prepare(subject, data, options, group, stack)
        position, first_step = trainer.position, trainer.position.step
        with without_denormals():
            stopped = trainer.run(
                Display(report) if group.rank == 0 else lambda share, figures: None
            )
    if trainer.broken and group.rank == 0:
        say(f"Skipped {len(trainer.broken)} more that failed to decode. The log lists the images.")
    return Ending(first_step, position.step, stopped, "" if stopped else position.summary())
