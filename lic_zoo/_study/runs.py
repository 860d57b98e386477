"""Trains and evaluates each run of a study, unless a stored result can be reused."""

import contextlib
import functools
import json
import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from lic_zoo._evaluation.api import evaluate
from lic_zoo._evaluation.inputs import read_images
from lic_zoo._evaluation.results import failed_measurements
from lic_zoo._images.reading import picture_size
from lic_zoo._inspection.cost import costs
from lic_zoo._model.build import Overrides, load_model
from lic_zoo._recipe.schema import resolve
from lic_zoo._study import reuse
from lic_zoo._study.spec import Job, Study, jobs_of
from lic_zoo._training.api import raise_if_stopped
from lic_zoo._training.data import Corpus, parse_sources
from lic_zoo._training.folder import claimed
from lic_zoo._training.options import Options
from lic_zoo._training.processes import Group, init_process_group
from lic_zoo._training.run import planned, run_training
from lic_zoo._training.subject import Subject
from lic_zoo._utils.files import write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError, LicWarning, UsageError

_RESULT = "result.json"
_RESULT_VERSION = 3  # The version of the result file. A run with an older one is measured again.

Outcome = dict[str, Any]
"""A run's `points`, `rows`, `parameters`, `macs` per pixel and `reused`, or else its `error`."""

Digest = Callable[[Path], str]
"""Returns the hash of a file's content. A study reads each file only once."""


@dataclass(frozen=True)
class Arguments:
    """The arguments of the command. `training` holds those that are passed on to the trainer."""

    data: list[str]
    test: Path
    out: Path
    device: torch.device
    force: bool
    training: dict[str, Any]


def _shared_changes(study: Study, job: Job) -> Overrides:
    shared = {"schedule": study.schedule, "lmbda": job.lmbda}
    return [(key, value) for key, value in shared.items() if value is not None]


def _subject(study: Study, job: Job) -> Subject:
    """Return what to train. The base recipe decides on fine-tuning, for all variants alike."""
    shared, fine_tunes = _shared_changes(study, job), False
    if job.warm_start is not None:
        # The weights may fit the variants but not the base recipe, which is not an error.
        with torch.random.fork_rng([]), contextlib.suppress(LicError):
            base = Subject(study.base, shared, job.warm_start).model([])
            fine_tunes = base.provenance.keeps_function
    changes = [*shared, *study.variants[job.label].items()]
    return Subject(study.base, changes, job.warm_start, fine_tunes)


def _train(study: Study, job: Job, arguments: Arguments, digest: Digest) -> bool:
    """Train a run to its end. Return True if it was already finished."""
    options = Options.of(
        {
            "out": arguments.out / job.folder,
            "steps": study.steps,
            "freeze": study.freeze,
            "batch_size": study.batch_size,
            "crop": study.crop,
            "learning_rate": study.learning_rate,
            "seed": job.seed,
            "resume": not arguments.force,
            "force": arguments.force,
            **arguments.training,
        }
    )
    subject = _subject(study, job)
    with torch.random.fork_rng([]):
        model, plan = planned(subject, options, None, 1, [])
    corpus = Corpus.scan(parse_sources(arguments.data), options.validation, plan.crops())
    reuse.make_current(
        options.out,
        reuse.run_key(model, plan, corpus, digest),
        lambda: reuse.is_same_unkeyed_run(options.out, model, plan, corpus),
    )
    ending = run_training(subject, arguments.data, options, Group(arguments.device))
    raise_if_stopped(ending, options.out)
    if reused := ending.first_step == ending.step:
        say("Nothing has changed, so the stored run is reused.")
    elif ending.summary:
        say(ending.summary)
    return reused


def _measure(
    study: Study, folder: Path, paths: list[Path], arguments: Arguments, digest: Digest
) -> Outcome:
    model = load_model(folder)
    files = [digest(path) for path in paths]
    key = [model.identity().hex(), model.recipe, files, study.qualities, _RESULT_VERSION]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads((folder / _RESULT).read_text(encoding="utf-8")))["key"] == key:
            return stored
    results = evaluate(paths, model, qualities=study.qualities or None, device=arguments.device)
    if results.failures:  # Its means would cover fewer images than those of the other runs.
        raise UsageError(failed_measurements(results)[0])
    width, height = picture_size(paths[0])
    total = costs(model.resolved, (height, width))["total"]
    numbers = {str(path): str(number) for number, path in enumerate(paths)}
    counted = [row for row in results.rows if row["image"] not in results.left_out]
    outcome = {
        "key": key,
        "points": results.curves[0]["points"],
        "rows": [row | {"image": numbers[row["image"]]} for row in counted],
        "parameters": total.parameters,
        "macs": total.macs / (height * width),
        # A process's first decoding also builds the coding tables. The median ignores that.
        "decode_seconds": statistics.median(row["decode_seconds"] for row in results.rows),
    }
    write_file(folder / _RESULT, json.dumps(outcome, indent=1).encode())
    return outcome


def _attempt(
    study: Study, job: Job, paths: list[Path], arguments: Arguments, digest: Digest
) -> Outcome:
    try:
        reused = _train(study, job, arguments, digest)
        outcome = _measure(study, arguments.out / job.folder, paths, arguments, digest)
        return outcome | {"reused": reused}
    except Exception as error:  # A user's component may raise anything. Other runs continue.
        message = str(error) if isinstance(error, LicError) else f"{type(error).__name__}: {error}"
        say(f"error: {job}: {message}")
        return {"error": " ".join(message.split())}


def _check_points(study: Study) -> None:
    """Raise before any training if the study has too few rate points for a BD-rate."""
    if isinstance(resolve(study.base).lmbda, tuple) and not study.lmbdas:
        if len(set(study.qualities)) == 1:
            raise UsageError("A BD-rate needs at least two qualities.")
    elif len(study.lmbdas) < 2 and not all("lmbda" in v for v in study.variants.values()):
        raise UsageError(
            f"The runs of '{study.base}' have a fixed rate, so a BD-rate needs at least two values "
            "under lmbdas."
        )


def run_study(study: Study, arguments: Arguments) -> dict[Job, Outcome] | None:
    """Return each run's outcome. Under torchrun, only rank 0 gets them, and the others get None."""
    _check_points(study)
    unreadable: dict[str, str] = {}
    paths = [image.path for image in read_images(arguments.test, unreadable, [])]
    for name, reason in unreadable.items():
        warnings.warn(f"{name} is left out. {reason}", LicWarning, stacklevel=2)
    group = init_process_group(arguments.device)
    jobs = jobs_of(study)
    digest = functools.cache(reuse.content_digest)
    own = {}
    with claimed(arguments.out) if group.rank == 0 else contextlib.nullcontext():
        group.barrier()  # No process starts before rank 0 has locked the folder.
        for number in range(group.rank, len(jobs), group.size):
            say(f"Run {number + 1} of {len(jobs)}: {jobs[number]}")
            own[jobs[number]] = _attempt(study, jobs[number], paths, arguments, digest)
        outcomes = {job: outcome for share in group.collect(own) for job, outcome in share.items()}
    return {job: outcomes[job] for job in jobs} if group.rank == 0 else None
