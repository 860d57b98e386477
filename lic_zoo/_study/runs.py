"""Training and measuring each run of a study, or finding that it is done."""

import contextlib
import json
import statistics
import warnings
from dataclasses import dataclass
from datetime import timedelta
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
from lic_zoo._study.spec import Job, Study, jobs_of
from lic_zoo._training.api import raise_if_stopped
from lic_zoo._training.options import Options
from lic_zoo._training.processes import Group, joined
from lic_zoo._training.run import Subject, run_training
from lic_zoo._utils.files import write_file
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError, LicWarning, UsageError

_RESULT = "result.json"
_MEASURING = 2  # The version of what `points` hold. A run with older ones is measured again.
_PATIENCE = timedelta(days=30)  # A process that is done waits for the others' whole runs.

Outcome = dict[str, Any]
"""A run's `points`, `parameters` and `macs` for a pixel, or else its `error`."""


@dataclass(frozen=True)
class Arguments:
    """The arguments of the command. `training` holds those that go to the trainer as they are."""

    data: list[str]
    test: Path
    out: Path
    device: torch.device
    force: bool
    training: dict[str, Any]


def _changes(study: Study, job: Job) -> Overrides:
    shared = {"schedule": study.schedule, "lmbda": job.lmbda}
    return [
        *((k, v) for k, v in shared.items() if v is not None),
        *study.variants[job.label].items(),
    ]


def _train(study: Study, job: Job, arguments: Arguments) -> None:
    options = Options.of(
        {
            "out": arguments.out / job.folder,
            "steps": study.steps,
            "freeze": study.freeze,
            "batch_size": study.batch_size,
            "crop": study.crop,
            "seed": job.seed,
            "resume": not arguments.force,
            "force": arguments.force,
            **arguments.training,
        }
    )
    subject = Subject(study.base, _changes(study, job), job.warm_start)
    raise_if_stopped(
        run_training(subject, arguments.data, options, Group(arguments.device)), options.out
    )


def _measure(study: Study, folder: Path, paths: list[Path], arguments: Arguments) -> Outcome:
    model = load_model(folder)
    files = [[path.name, path.stat().st_size] for path in paths]
    key = [model.identity().hex(), model.recipe, files, study.qualities, _MEASURING]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads((folder / _RESULT).read_text(encoding="utf-8")))["key"] == key:
            return stored
    results = evaluate(paths, model, qualities=study.qualities or None, device=arguments.device)
    if results.failures:  # Its means would be over other images than those of the other runs.
        raise UsageError(failed_measurements(results)[0])
    width, height = picture_size(paths[0])
    total = costs(model.resolved, (height, width))["total"]
    outcome = {
        "key": key,
        "points": results.curves[0]["points"],
        "parameters": total.parameters,
        "macs": total.macs / (height * width),
        # The first decoding of a process builds tables, which a median ignores.
        "decode_seconds": statistics.median(row["decode_seconds"] for row in results.rows),
    }
    write_file(folder / _RESULT, json.dumps(outcome, indent=1).encode())
    return outcome


def _attempt(study: Study, job: Job, paths: list[Path], arguments: Arguments) -> Outcome:
    try:
        _train(study, job, arguments)
        return _measure(study, arguments.out / job.folder, paths, arguments)
    except Exception as error:  # A new idea may raise anything, and the other variants go on.
        message = str(error) if isinstance(error, LicError) else f"{type(error).__name__}: {error}"
        say(f"error: {job}: {message}")
        return {"error": " ".join(message.split())}


def _check_points(study: Study) -> None:
    """Refuse at once a study that could give no BD-rate."""
    if isinstance(resolve(study.base).lmbda, tuple) and not study.lmbdas:
        if len(set(study.qualities)) == 1:
            raise UsageError("A BD-rate needs at least two qualities.")
    elif len(study.lmbdas) < 2 and not all("lmbda" in v for v in study.variants.values()):
        raise UsageError(
            f"The runs of '{study.base}' have a fixed rate, so a BD-rate needs at least two values "
            "under lmbdas."
        )


def run_study(study: Study, arguments: Arguments) -> dict[Job, Outcome] | None:
    """Return each run's outcome. Under torchrun the runs are shared, and rank 0 gets them all."""
    _check_points(study)
    unreadable: dict[str, str] = {}
    paths = [image.path for image in read_images(arguments.test, unreadable, [])]
    for name, reason in unreadable.items():
        warnings.warn(f"{name} is left out. {reason}", LicWarning, stacklevel=2)
    group = joined(arguments.device, _PATIENCE)
    jobs = jobs_of(study)
    own = {}
    for number in range(group.rank, len(jobs), group.size):
        say(f"Run {number + 1} of {len(jobs)}: {jobs[number]}")
        own[jobs[number]] = _attempt(study, jobs[number], paths, arguments)
    outcomes = {job: outcome for share in group.collect(own) for job, outcome in share.items()}
    return {job: outcomes[job] for job in jobs} if group.rank == 0 else None
