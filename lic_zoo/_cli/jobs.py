"""From the paths on a command line to pairs of input and output, and running them all."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import typer

from lic_zoo._cli import streams
from lic_zoo._images.folders import PICTURE_SUFFIXES, find_files
from lic_zoo._utils.files import refuse_existing
from lic_zoo._utils.progress import Progress, say
from lic_zoo.errors import LicError, UsageError

_FILES = (".lic", *PICTURE_SUFFIXES)


class Job(NamedTuple):
    source: Path
    target: Path


def _single_job(inputs: list[Path], out: str | None) -> Job | None:
    """Return the job if there is one input and `out` is its own output, and not a folder."""
    one_file = len(inputs) == 1 and (inputs[0] == streams.STANDARD or not os.path.isdir(inputs[0]))
    to_stream = out is not None and streams.is_output(Path(out))
    to_folder = (
        out is not None and not to_stream and (out.endswith(("/", os.sep)) or os.path.isdir(out))
    )
    if streams.STANDARD in inputs:
        if not one_file or to_folder:
            raise UsageError("Standard input has no name, so it goes alone, to a file or to -.")
        return Job(streams.STANDARD, Path(out or "-"))
    if out is None or to_folder:
        return None
    if one_file:
        return Job(inputs[0], Path(out))
    if to_stream or os.path.exists(out) or Path(out).suffix.lower() in _FILES:
        raise UsageError(
            f"With a folder or several inputs, -o names a folder, and {out} is not one."
        )
    return None


def _sources(folder: Path, wanted: Collection[str]) -> list[Path]:
    found = find_files(folder, wanted)
    if not found.paths:
        raise UsageError(f"{folder} holds no files to work on.")
    if note := found.note(folder, ".lic files" if ".lic" in wanted else "pictures"):
        say(note)
    return found.paths


def plan_jobs(
    inputs: list[Path], out: str | None, wanted: Collection[str], suffix: str
) -> list[Job]:
    """Give each input its own output: beside it, or under the folder `out` with its subfolders."""
    if job := _single_job(inputs, out):
        return [job]
    places: dict[str, Job] = {}
    for path in inputs:
        is_folder = os.path.isdir(path)
        for source in _sources(path, wanted) if is_folder else [path]:
            inner = source.relative_to(path) if is_folder else Path(source.name)
            places.setdefault(
                os.path.abspath(source), Job(source, source if out is None else out / inner)
            )

    def key(path: Path) -> str:
        return os.path.abspath(path).casefold()  # Some file systems ignore case.

    wishes = Counter(key(place.with_suffix(suffix)) for _, place in places.values())
    repeats: Counter[str] = Counter()
    jobs, taken = [], set()
    for source, place in places.values():
        stem = place.stem if wishes[key(place.with_suffix(suffix))] == 1 else place.name
        target = place.with_name(stem + suffix)
        wish = key(target)
        while key(target) in taken:
            repeats[wish] += 1
            target = place.with_name(f"{stem}-{repeats[wish] + 1}{suffix}")
        taken.add(key(target))
        jobs.append(Job(source, target))
    return jobs


def _reason(error: Exception) -> str:
    if isinstance(error, LicError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for it."
    return f"{type(error).__name__}: {error}"


def run_jobs(
    jobs: list[Job],
    force: bool,
    read: Callable[[Job], Any],
    code: Callable[[Any], Any],
    write: Callable[[Job, Any], str],
    report: Progress,
) -> None:
    """Code each job while the next is read and the last is written. Failures are counted."""
    failures = 0
    sources = {os.path.realpath(job.source) for job in jobs if job.source != streams.STANDARD}

    def checked_read(job: Job) -> Any:
        content = read(job)
        if streams.is_output(job.target):
            return content
        if os.path.realpath(job.target) in sources:
            raise UsageError(f"{job.target} is an input, so it cannot be an output.")
        refuse_existing(job.target, force)
        return content

    def attempt(job: Job, action: Callable[[], Any]) -> Any:
        nonlocal failures
        try:
            return action()
        except Exception as error:  # Whatever one file raises, the others are still coded.
            reason = _reason(error)
            named = str(job.source) in reason or str(job.target) in reason
            say(f"error: {reason}" if named else f"error: {job.source}: {reason}")
            failures += 1
            return None

    def announce(job: Job, writing: Future[str]) -> None:
        if line := attempt(job, writing.result):
            say(line, sys.stderr if streams.is_output(job.target) else sys.stdout)

    with ThreadPoolExecutor(2) as pool:
        reading, written = pool.submit(checked_read, jobs[0]), None
        for done, job in enumerate(jobs, 1):
            current = reading
            if done < len(jobs):
                reading = pool.submit(checked_read, jobs[done])
            result = attempt(job, lambda: code(current.result()))  # noqa: B023 - it is called at once
            if written:
                announce(*written)
            written = None if result is None else (job, pool.submit(write, job, result))
            if len(jobs) > 1:
                report("Files", done, len(jobs))
        if written:
            announce(*written)
    if failures:
        if len(jobs) > 1:
            say(f"{failures} of {len(jobs)} files failed.")
        raise typer.Exit(1)
