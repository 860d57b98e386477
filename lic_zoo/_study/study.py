"""The public function `study`: it trains and measures the variants that a YAML file lists."""

import contextlib
import functools
import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import torch
import xxhash
from pydantic import Field, field_validator

from lic_zoo._checkpoints import remote
from lic_zoo._evaluation.bd_rates import Range, checked_range
from lic_zoo._evaluation.curve_files import read_curves
from lic_zoo._evaluation.image_sets import Images, read_images
from lic_zoo._evaluation.journal import code_hash, fingerprint
from lic_zoo._evaluation.measuring import Metrics, add_bd_rates, error_text, leave_out_small
from lic_zoo._evaluation.outputs import as_path
from lic_zoo._evaluation.results import Results, failed_measurements, variant
from lic_zoo._evaluation.results_file import STUDY_RESULTS, label_digest, save_results
from lic_zoo._model.build import load_model
from lic_zoo._recipe.catalog import is_path, read_yaml
from lic_zoo._recipe.components import component_class
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._recipe.schema import resolve
from lic_zoo._reports.evaluate import evaluate
from lic_zoo._reports.figures import PRINT_DPI, save_figure
from lic_zoo._reports.report import report
from lic_zoo._training.api import run_training
from lic_zoo._training.config import BatchSize, Config, Count, Side
from lic_zoo._training.data import Corpus
from lic_zoo._training.folder import locked, writing
from lic_zoo._training.plan import make_plan
from lic_zoo._training.processes import Group, init_process_group
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.files import PathLike, free_names, read_file, write_file
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable, suggest
from lic_zoo.errors import LicError, LicWarning, RecipeError, UsageError
from lic_zoo.options import Positive

Seed = Annotated[int, Field(ge=0, le=2**32)]
Quality = Annotated[float, Field(ge=1, le=100)]
_AS_IN_TRAINING: dict[str, Any] = Config.model_fields


class Study(Fields):
    base: str = Field(description="The name or path of the recipe that each variant changes.")
    variants: dict[str, dict[str, Any]] = Field(
        min_length=1,
        description="A mapping from each label to its recipe overrides. The first "
        "variant is the anchor for the BD-rates.",
    )
    warm_start: str | list[str] | None = Field(
        None,
        description="The checkpoint to start from, or a list with one for each of `lmbdas`. "
        "By default, training starts from random weights.",
    )
    freeze: list[str] = _AS_IN_TRAINING["freeze"]
    steps: Count | None = _AS_IN_TRAINING["steps"]
    seeds: list[Seed] = Field(
        [0], min_length=1, description="Each variant is trained once with each seed."
    )
    more_seeds: dict[str, list[Seed]] = Field(
        {}, description="Additional seeds for individual variants, by label."
    )
    lmbdas: list[Positive] = Field(
        [],
        description="For a fixed-rate recipe, the λ of each rate point. Each λ needs its own run.",
    )
    qualities: list[Quality] = Field(
        [],
        description="For a variable-rate recipe, the qualities to measure. An empty list "
        "means 15, 35, 55 and 75.",
    )
    schedule: str | None = Field(
        None, description="The name or path of a schedule. By default it is the recipe's schedule."
    )
    batch_size: BatchSize | None = _AS_IN_TRAINING["batch_size"]
    learning_rate: Positive | None = _AS_IN_TRAINING["learning_rate"]
    crop: Side | None = _AS_IN_TRAINING["crop"]

    @field_validator("variants", mode="before")
    @classmethod
    def _blank_is_unchanged(cls, variants: Any) -> Any:
        if not isinstance(variants, dict):
            return variants
        return {label: {} if changes is None else changes for label, changes in variants.items()}

    @field_validator("freeze", mode="before")
    @classmethod
    def _one_part(cls, freeze: Any) -> Any:
        return [freeze] if isinstance(freeze, str) else freeze


@dataclass(frozen=True)
class Job:
    """One training run of a study."""

    label: str
    seed: int
    lmbda: float | None
    warm_start: str | None

    @property
    def folder(self) -> Path:
        """The folder of the run. It is named with the safe characters of the label, and a hash."""
        safe = re.sub(r"[^a-z0-9+]+", "-", self.label.lower()).strip("-")[:40] or "variant"
        run = (
            f"seed-{self.seed}" if self.lmbda is None else f"seed-{self.seed}-lambda-{self.lmbda!r}"
        )
        return Path(f"{safe}-{label_digest(self.label)}", run)

    def __str__(self) -> str:
        return f"{self.label}, seed {self.seed}" + (
            "" if self.lmbda is None else f", λ {self.lmbda:g}"
        )


def _beside(file: Path, reference: str) -> str:
    """Resolve a path relative to the study's file. Names and URLs are returned unchanged."""
    if remote.is_url(reference):
        return reference
    is_local = is_path(reference) or os.path.exists(file.parent / reference)
    return os.path.abspath(file.parent / reference) if is_local else reference


def read_study(file: Path) -> Study:
    study = validate(Study, read_yaml(file, text_keys=True), str(file))
    for label in study.more_seeds.keys() - study.variants.keys():
        raise RecipeError(
            f"{file}: more_seeds: '{label}' is not a variant. {suggest(label, study.variants)}"
        )
    if isinstance(study.warm_start, list) and len(study.warm_start) != len(study.lmbdas):
        raise RecipeError(
            f"{file}: warm_start lists {len(study.warm_start)} checkpoints for "
            f"{len(study.lmbdas)} values of lmbdas. Give one for each, or one for all."
        )
    if len(set(study.lmbdas)) < len(study.lmbdas):
        raise RecipeError(f"{file}: lmbdas has a value twice.")
    if is_path(study.base):
        study.base = _beside(file, study.base)
    if study.schedule and is_path(study.schedule):
        study.schedule = _beside(file, study.schedule)
    if isinstance(study.warm_start, list):
        study.warm_start = [_beside(file, start) for start in study.warm_start]
    elif study.warm_start:
        study.warm_start = _beside(file, study.warm_start)
    if isinstance(resolve(study.base).lmbda, tuple) and not study.lmbdas:
        if len(set(study.qualities)) == 1:
            raise UsageError("A BD-rate needs at least two qualities.")
    elif len(study.lmbdas) < 2 and not all("lmbda" in v for v in study.variants.values()):
        raise UsageError(
            f"The runs of '{study.base}' have a fixed rate, so a BD-rate needs at least two values "
            "under lmbdas."
        )
    return study


def jobs_of(study: Study) -> list[Job]:
    lmbdas: list[float | None] = [*study.lmbdas] or [None]
    listed = study.warm_start
    starts = listed if isinstance(listed, list) else [listed] * len(lmbdas)
    return [
        Job(label, seed, lmbda, start)
        for label in study.variants
        for seed in dict.fromkeys([*study.seeds, *study.more_seeds.get(label, [])])
        for lmbda, start in zip(lmbdas, starts, strict=True)
    ]


def study(
    file: PathLike,
    *,
    data: Any,
    test: PathLike | Sequence[PathLike],
    out: PathLike,
    validation: PathLike | None = None,
    metric: str | Sequence[str] = "psnr",
    bpp_range: Sequence[float] | None = None,
    test_set: str | None = None,
    device: str | torch.device | None = None,
    amp: bool = False,
    workers: int | None = None,
    force: bool = False,
) -> Results:
    """Train the variants of a recipe, and compare them by BD-rates from real files.

    Repeating the call continues the study. A run is trained again if its recipe, schedule, seed,
    warm start or images have changed, or the code of lic_zoo or of a component's package or script.
    A component from a notebook has no source file, so its runs are always trained again. If a run
    fails, a warning is issued and the others go on; see `Results.failures`.

    Args:
        file: The YAML file that lists the variants. The first is the anchor of the BD-rates.
        data: The folders or lists of training images, as for `train`.
        test: The test images, as for an evaluation. They are never trained or validated on, even if
            they or copies of them lie among the training images.
        out: The folder for the runs, and for `results.json` with its table and figure. `report`
            accepts this folder.
        validation: The validation images, as for `train`.
        metric: The metric for the BD-rates, or a list of metrics, as for `evaluate`.
        bpp_range: Limit the BD-rates to the qualities that the anchor has between these two rates.
        test_set: The name of a standard set, as for `evaluate`.
        device: The device to train and measure on. The default is a GPU if there is one.
        amp: Train in bfloat16 mixed precision.
        workers: The number of threads that decode images, as for `train`.
        force: Train every run again, even if it is up to date.

    Returns:
        The results, with one curve for each variant. Under `torchrun`, the processes train
            different runs, and each process returns all the results.
    """
    spec, out, metrics = read_study(as_path(file)), as_path(out), Metrics(metric)
    limits = None if bpp_range is None else checked_range(bpp_range, "bpp_range")
    images = read_images(test, test_set=test_set)
    leave_out_small(images, metrics)
    metrics.prepare()
    for name, reason in images.left_out.items():
        warnings.warn(printable(f"{name} is left out of the means. {reason}"), LicWarning, 2)
    options = {"data": data, "validation": validation, "amp": amp, "workers": workers}
    options |= {"device": choose_device(device), "force": force, "resume": not force}
    runs = _Runs(spec, out, options, images, metrics)
    group, jobs = init_process_group(options["device"]), jobs_of(spec)
    own: dict[Job, _Outcome] = {}
    with locked(out) if group.rank == 0 else contextlib.nullcontext():
        group.barrier()  # No process starts before rank 0 has locked the folder.
        for number in range(group.rank, len(jobs), group.size):
            say(f"Run {number + 1} of {len(jobs)}: {jobs[number]}")
            own[jobs[number]] = runs.attempt(jobs[number])
        outcomes = {job: outcome for share in group.collect(own) for job, outcome in share.items()}
        results = joined({job: outcomes[job] for job in jobs}, limits)
        results.left_out.update(images.left_out)
        if group.rank == 0:
            _write(results, limits, out)
    for failure in failed_measurements(results):
        warnings.warn(printable(f"A run failed: {failure}"), LicWarning, 2)
    return results


_Outcome = Results | str
"""The results of one run, or the message of its error."""


class _Runs:
    """Trains and measures the runs of a study, unless their stored results are up to date."""

    def __init__(
        self, spec: Study, out: Path, options: dict[str, Any], images: Images, metrics: Metrics
    ) -> None:
        self._spec, self._out, self._options = spec, out, options
        self._images, self._metrics = images, metrics
        self._digest = functools.cache(lambda p: xxhash.xxh3_64_hexdigest(read_file(p, UsageError)))

    def attempt(self, job: Job) -> _Outcome:
        try:
            changes = [*self._spec.variants[job.label].items()]
            config = self._config(job, [("schedule", self._schedule(job)), *changes])
            config, key = self._with_key(config)
            _make_current(config.out, key)
            ending = run_training(config, Group(config.device))
            ending.raise_if_stopped()
            reused = ending.first_step == ending.step
            say("Nothing has changed, so the stored run is reused." if reused else ending.summary)
            results = self._measure(config.out, key)
            results.curves[0]["reused_runs"] = int(reused)
            results.curves[0]["unimproved_runs"] = int(ending.best_step == 0)
            return results
        except Exception as error:  # A user's component may raise anything. Other runs continue.
            say(f"error: {job}: {error_text(error)}")
            return error_text(error)

    def _config(self, job: Job, changes: Sequence[tuple[str, Any]]) -> Config:
        spec = self._spec
        shared = {"schedule": spec.schedule, "lmbda": job.lmbda}
        return Config.of(
            model=spec.base,
            overrides=[*(item for item in shared.items() if item[1] is not None), *changes],
            out=self._out / job.folder,
            warm_start=job.warm_start,
            seed=job.seed,
            exclude=[image.path for image in self._images.facts],
            **spec.model_dump(include={"steps", "freeze", "batch_size", "crop", "learning_rate"}),
            **self._options,
        )

    def _schedule(self, job: Job) -> str:
        """Return the schedule of all variants: the one that the base recipe would get."""
        with torch.random.fork_rng([]):
            with contextlib.suppress(LicError):  # The base may be usable only with some changes.
                return make_plan(self._config(job, []), [])[1].schedule_name
            first = next(iter(self._spec.variants.values()))
            return make_plan(self._config(job, [*first.items()]), [])[1].schedule_name

    def _with_key(self, config: Config) -> tuple[Config, str]:
        """Exclude the test images, and hash everything that determines the weights, but no path."""
        with torch.random.fork_rng([]):
            model, plan = make_plan(config, [])
        scan = functools.partial(Corpus.scan, config.data, config.validation, plan.crops())
        corpus, tests = scan(exclude=config.exclude), set(map(self._digest, config.exclude))
        used = [*corpus.held_out, *(path for pool in corpus.pools for path in pool.sizes)]
        if copies := [path for path in used if self._digest(path) in tests]:
            config = config.model_copy(update={"exclude": [*config.exclude, *copies]})
            corpus = scan(exclude=config.exclude)
        recipes = model.resolved, *map(plan.stage_recipe, plan.schedule.stages)
        nodes = [(kind, node) for recipe in recipes for _, kind, node in recipe.nodes()]
        nodes += [(loss.kind, loss.node) for loss in model.resolved.losses.values()]
        classes = [*(component_class(*node) for node in nodes), *map(type, model.modules())]
        if (code := code_hash(classes)) is None:
            say("A component has no source file, so no stored run can be reused.")
        facts = json.dumps([plan.essentials(), corpus.fingerprint(self._digest), config.amp])
        return config, fingerprint(facts, code or os.urandom(16))

    def _measure(self, folder: Path, key: str) -> Results:
        model, images, metrics = load_model(folder), self._images.counted(), self._metrics
        code = code_hash(map(type, metrics.modules.values())) or os.urandom(16)
        inputs = (
            key,
            model.identity(),
            model.recipe,
            images,
            self._images.named,
            self._spec.qualities,
        )
        stored = folder / f"results-{fingerprint(inputs, metrics.asked, code)}.json"
        with contextlib.suppress(LicError):
            return read_curves(stored)
        results = evaluate(
            [image.path for image in images],
            model,
            qualities=self._spec.qualities,
            metric=metrics.asked,
            test_set=self._images.named,
            device=self._options["device"],
        )
        # The means of all runs must cover the same images.
        for problem in (*failed_measurements(results), *map(": ".join, results.left_out.items())):
            raise UsageError(problem)
        save_results(results, stored)
        return results


def _make_current(folder: Path, key: str) -> None:
    """Ensure that `folder` holds the run with this key, or no run.

    A run with another key is renamed, and is restored when its key is requested again.
    """
    file = folder / "key.txt"
    found = read_file(file, UsageError).decode(errors="replace").strip() if file.exists() else ""
    if found == key:
        return
    with writing(folder):
        if folder.exists():
            stem = f"{folder}.{found if found.isalnum() else 'earlier'}"
            aside = next(free_names(f"{stem}.old", os.path.lexists, lambda n: f"{stem}-{n}.old"))
            say(f"The stored run is out of date, and is kept as {folder.rename(aside)}.")
        if (kept := Path(f"{folder}.{key}.old")).exists():
            kept.rename(folder)
    write_file(file, f"{key}\n".encode())


def joined(outcomes: Mapping[Job, _Outcome], bpp_range: Range | None = None) -> Results:
    """Return one curve for each variant, from the seeds whose runs all succeeded."""
    failed = {job: outcome for job, outcome in outcomes.items() if isinstance(outcome, str)}
    broken = {(job.label, job.seed) for job in failed}
    variants: dict[str, dict[int, list[Results]]] = {}
    for job, outcome in outcomes.items():
        if isinstance(outcome, Results) and (job.label, job.seed) not in broken:
            variants.setdefault(job.label, {}).setdefault(job.seed, []).append(outcome)
    if (anchor := next(iter(outcomes)).label) not in variants:
        raise UsageError(
            f"There are no BD-rates, since the anchor '{anchor}' failed. Any earlier tables are "
            f"kept. {next(iter(failed.values()))}"
        )
    failures = [{"curve": j.label, "setting": j.folder.name, "error": e} for j, e in failed.items()]
    first, *_ = next(iter(variants[anchor].values()))
    results = replace(first, rows=[], curves=[], bd_rates=[], failures=failures)
    for label, seeds in variants.items():
        rows, curve = variant(label, seeds)
        runs = [run.curves[0] for own in seeds.values() for run in own]
        curve["reused_runs"] = sum(run.get("reused_runs", 0) for run in runs)
        curve["unimproved_runs"] = sum(run.get("unimproved_runs", 0) for run in runs)
        results.rows.extend(rows)
        results.curves.append(curve)
    add_bd_rates(results, anchor, bpp_range)
    return results


def _write(results: Results, bpp_range: Range | None, out: Path) -> None:
    save_results(results, out / STUDY_RESULTS)
    made = report(results, published="none", metric=results.metrics, bpp_range=bpp_range)
    for suffix, text in (made.tables | {"txt": f"{made}\n"}).items():
        write_file(out / f"results.{suffix}", text.encode())
    for suffix in ("png", "pdf"):
        save_figure(next(iter(made.figures.values())), out / f"results.{suffix}", PRINT_DPI)
