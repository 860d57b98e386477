"""Batches of files: choosing an output path for each input, and processing the pairs.

The path `-` means standard input or standard output.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import typer

from lic_zoo._images.folders import PICTURE_SUFFIXES, find_files
from lic_zoo._utils.files import free_names, read_file, read_stream, refuse_existing, write_file
from lic_zoo._utils.progress import Progress, say
from lic_zoo._utils.text import printable
from lic_zoo.errors import LicError, UsageError

STANDARD = Path("-")
_FILE_SUFFIXES = (".lic", *PICTURE_SUFFIXES)


class Job(NamedTuple):
    source: Path
    target: Path


def is_output(path: Path) -> bool:
    """Return True if the path means standard output: `-`, or a name such as /dev/stdout."""
    if path == STANDARD:
        return True
    try:
        names_a_descriptor = Path(os.path.abspath(path)).parts[1:2] in (("dev",), ("proc",))
        return names_a_descriptor and os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def read_input(path: Path, error: type[LicError]) -> bytes:
    return read_stream(sys.stdin.buffer, error) if path == STANDARD else read_file(path, error)


def write_output(job: Job, data: bytes, force: bool) -> None:
    if not is_output(job.target):
        write_file(job.target, data, force, job.source)
        return
    if sys.stdout.isatty():
        raise UsageError(
            "Standard output is a terminal, which cannot show binary data. Redirect it to a file."
        )
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as cause:
        raise UsageError(f"Cannot write to standard output: {cause.strerror}.") from cause


def _single_job(inputs: list[Path], out: str | None) -> Job | None:
    """Return the only job if there is one input file and `out` names a file or a stream."""
    one_file = len(inputs) == 1 and (inputs[0] == STANDARD or not os.path.isdir(inputs[0]))
    to_stream = out is not None and is_output(Path(out))
    to_folder = (
        out is not None and not to_stream and (out.endswith(("/", os.sep)) or os.path.isdir(out))
    )
    if STANDARD in inputs:
        if not one_file or to_folder:
            raise UsageError(
                "Standard input must be the only input, and its output must be a file or -."
            )
        return Job(STANDARD, Path(out or "-"))
    if out is None or to_folder:
        return None
    if one_file:
        return Job(inputs[0], Path(out))
    if to_stream or os.path.exists(out) or Path(out).suffix.lower() in _FILE_SUFFIXES:
        raise UsageError(
            f"With a folder or several inputs, -o names a folder, but {out} is not a folder."
        )
    return None


def _files_in(folder: Path, wanted: Collection[str]) -> list[Path]:
    found = find_files(folder, wanted)
    if not found.paths:
        raise UsageError(printable(f"{folder} contains no files that this command can read."))
    if note := found.note(folder, ".lic files" if ".lic" in wanted else "images"):
        say(note)
    return found.paths


def plan_jobs(
    inputs: list[Path], out: str | None, wanted: Collection[str], suffix: Callable[[Path], str]
) -> list[Job]:
    """Give each input file a distinct output path that ends in `suffix(input)`.

    The output is beside the input, or at the same relative path under the folder `out`. Inputs
    whose outputs would collide keep their own suffix (`a.png.lic`), and are numbered if that is not
    enough. `wanted` lists the suffixes of the files to take from folders.
    """
    if job := _single_job(inputs, out):
        return [job]
    places: dict[str, Job] = {}
    for path in inputs:
        is_folder = os.path.isdir(path)
        for source in _files_in(path, wanted) if is_folder else [path]:
            inner = source.relative_to(path) if is_folder else Path(source.name)
            places.setdefault(
                os.path.abspath(source), Job(source, source if out is None else out / inner)
            )

    def key(path: Path | str) -> str:
        return os.path.abspath(path).casefold()  # Some file systems ignore case.

    def names_like(stem: Path, ending: str) -> Iterator[str]:
        return free_names(
            f"{stem}{ending}", lambda name: key(name) in jobs, lambda n: f"{stem}-{n}{ending}"
        )

    planned = [(source, place, suffix(source)) for source, place in places.values()]
    name_counts = Counter(key(place.with_suffix(ending)) for _, place, ending in planned)
    searches: dict[str, Iterator[str]] = {}
    jobs: dict[str, Job] = {}
    for source, place, ending in planned:
        stem = place.with_suffix("") if name_counts[key(place.with_suffix(ending))] == 1 else place
        target = next(searches.setdefault(f"{stem}{ending}", names_like(stem, ending)))
        jobs[key(target)] = Job(source, Path(target))
    return list(jobs.values())


def _error_message(error: Exception) -> str:
    if isinstance(error, LicError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory to process this file."
    return f"{type(error).__name__}: {error}"


def run_jobs(
    jobs: list[Job],
    force: bool,
    read: Callable[[Job], Any],
    code: Callable[[Any], Any],
    write: Callable[[Job, Any], str],
    report: Progress,
) -> None:
    """Run `read`, `code` and `write` on each job, and exit with status 1 if any job failed.

    While one file is being coded, threads read the next file and write the previous result. `write`
    returns the line to print for its job.
    """
    failures = 0
    sources = {os.path.realpath(job.source) for job in jobs if job.source != STANDARD}

    def checked_read(job: Job) -> Any:
        content = read(job)
        if is_output(job.target):
            return content
        if os.path.realpath(job.target) in sources:
            raise UsageError(f"{job.target} is an input, so it cannot be an output.")
        refuse_existing(job.target, force)
        return content

    def attempt(job: Job, action: Callable[[], Any]) -> Any:
        nonlocal failures
        try:
            return action()
        except Exception as error:  # A failure in one file must not stop the others.
            reason = _error_message(error)
            named = any(printable(str(path)) in printable(reason) for path in job)
            say(printable(f"error: {reason}" if named else f"error: {job.source}: {reason}"))
            failures += 1
            return None

    def announce(job: Job, writing: Future[str]) -> None:
        if line := attempt(job, writing.result):
            say(printable(line), sys.stderr if is_output(job.target) else sys.stdout)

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
