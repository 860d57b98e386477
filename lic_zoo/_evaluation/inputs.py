"""Finding and reading the images of an evaluation."""

import os
from collections.abc import Sequence
from pathlib import Path

from lic_zoo._evaluation.image_sets import ImageFacts, image_facts
from lic_zoo._images.folders import find_pictures
from lic_zoo._images.reading import picture_size, plain_picture
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import ImageError, UsageError

UNREADABLE = "It cannot be read."


def _paths(place: Path, decoded: Path | None, notes: list[str]) -> list[Path]:
    if place.is_file():
        return [place]
    paths = find_pictures(place, notes)
    if decoded is None:
        return paths
    if place.resolve().is_relative_to(decoded.resolve()):
        raise UsageError(
            f"{decoded} contains the original images. Save the decoded images elsewhere."
        )
    originals = [path for path in paths if not path.resolve().is_relative_to(decoded.resolve())]
    if len(originals) < len(paths):
        notes.append(
            f"{decoded} is the output folder for decoded images, so its images are not measured."
        )
    return originals


def read_images(
    pictures: PathLike | Sequence[PathLike],
    left_out: dict[str, str],
    notes: list[str],
    crop: int | None = None,
    decoded: Path | None = None,
) -> list[ImageFacts]:
    """Return the facts of each readable image, and add the unreadable ones to `left_out`.

    `decoded` is the output folder for decoded images. Images inside it are skipped.
    """
    given = [pictures] if isinstance(pictures, str | os.PathLike) else pictures
    if not isinstance(given, Sequence) or not all(isinstance(p, str | os.PathLike) for p in given):
        raise UsageError(
            f"The images must be a folder, a file or a list of those, not {pictures!r:.80}."
        )
    usable = []
    for path in dict.fromkeys(p for place in given for p in _paths(Path(place), decoded, notes)):
        try:
            cropped = crop is not None and crop < max(picture_size(path))
            usable.append(image_facts(path, plain_picture(path, crop).rgb, cropped))
        except ImageError as error:
            left_out[str(path)] = f"{UNREADABLE} {error}"
    if not usable:
        raise UsageError(f"None of the images can be read. {next(iter(left_out.values()), '')}")
    return usable
