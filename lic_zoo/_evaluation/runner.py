"""Measuring every setting on every image. A run survives failures and resumes if interrupted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lic_zoo._evaluation.image_sets import ImageFacts
from lic_zoo._evaluation.journal import Journal, code_fingerprint, fingerprint
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.measure import grey_if_colourless, measure
from lic_zoo._evaluation.outputs import file_names
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import plain_picture
from lic_zoo._images.writing import save_image
from lic_zoo._utils.progress import Progress, say
from lic_zoo.errors import LicError, UsageError
from lic_zoo.interfaces import Metric


@dataclass
class _Task:
    """One setting on one image. `row` is None until the task has been measured."""

    setting: Setting
    decoded: Path | None
    key: str | None
    row: Row | None


def error_text(error: Exception) -> str:
    message = str(error) if isinstance(error, LicError) else f"{type(error).__name__}: {error}"
    return " ".join(message.split())


def _decoded_names(images: Sequence[ImageFacts]) -> list[Path]:
    """Return a relative PNG path for each image. If two would collide, all keep their suffixes."""
    paths = [Path(os.path.abspath(image.path)) for image in images]
    root = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(root) for path in paths]
    short = [name.with_suffix(".png") for name in names]
    distinct = len({str(name).lower() for name in short}) == len(short)
    return short if distinct else [name.with_name(f"{name.name}.png") for name in names]


@dataclass
class Runner:
    """Runs the measurements of one evaluation.

    Attributes:
        as_grey: If True, an image whose three channels are equal is coded as a grey image.
        save_to: The folder for the decoded images, if they are to be saved.
        journal: Stores finished measurements, so that an interrupted run can resume.
        failures: The measurements that failed, filled in by `run`.
    """

    settings: Sequence[Setting]
    images: Sequence[ImageFacts]
    crop: int | None
    metrics: Mapping[str, Metric]
    as_grey: bool
    save_to: Path | None
    journal: Journal
    failures: list[dict[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        curves = file_names(setting.curve for setting in self.settings)
        points = file_names(setting.name for setting in self.settings)
        identities = [setting.identity() for setting in self.settings]
        scoring = [*self.metrics], code_fingerprint(map(type, self.metrics.values())), self.as_grey
        self._tasks: dict[Path, list[_Task]] = {image.path: [] for image in self.images}
        for image, name in zip(self.images, _decoded_names(self.images), strict=True):
            for setting, identity in zip(self.settings, identities, strict=True):
                file = (
                    self.save_to
                    and self.save_to / curves[setting.curve] / points[setting.name] / name
                )
                place = setting.curve, setting.name, image.path, file and os.path.abspath(file)
                key = identity and fingerprint(identity, image.digest, scoring, place)
                row = self.journal.get(key) if key else None
                self._tasks[image.path].append(_Task(setting, file, key, row))

    def new_files(self) -> list[Path]:
        """Return the decoded images still to be written, omitting those of an interrupted run."""
        tasks = (task for tasks in self._tasks.values() for task in tasks)
        return [task.decoded for task in tasks if task.decoded and task.row is None]

    def run(self, report: Progress) -> list[Row]:
        """Return a row for each successful measurement, and record the others in `failures`."""
        total, done = len(self.images) * len(self.settings), 0
        if len(self.journal):
            say(
                f"Resuming an interrupted evaluation: {len(self.journal)} of {total} measurements "
                "are done."
            )
        try:
            for path, tasks in self._tasks.items():
                picture = plain_picture(path, self.crop)
                picture = grey_if_colourless(picture) if self.as_grey else picture
                for task in tasks:
                    if task.row is None or (task.decoded and not task.decoded.exists()):
                        self._measure(task, path, picture)
                    report("Measuring", done := done + 1, total)
        except KeyboardInterrupt:
            say(f"{len(self.journal)} of {total} measurements are saved. Run it again to resume.")
            raise
        rows = [task.row for tasks in self._tasks.values() for task in tasks if task.row]
        if not rows:
            raise UsageError("{curve} failed on {image}: {error}".format(**self.failures[0]))
        return rows

    def _measure(self, task: _Task, path: Path, picture: Picture) -> None:
        setting = task.setting
        try:
            row, image = measure(setting, picture, self.metrics)
        except Exception as error:  # A codec may raise anything. Keep the other results.
            place = {"curve": setting.curve, "setting": setting.name, "image": str(path)}
            self.failures.append(place | {"error": error_text(error)})
            return
        task.row = {"image": str(path), **row}
        if task.decoded:
            task.row["decoded"] = str(task.decoded)
        # Save the row before the image, so that a resumed run knows that it may overwrite the
        # image.
        if task.key:
            self.journal.put(task.key, task.row)
        if task.decoded:
            save_image(image, task.decoded)
