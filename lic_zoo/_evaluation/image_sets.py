"""Reading and identifying the test images, and recognising the standard sets that papers use."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from lic_zoo._evaluation.outputs import as_list
from lic_zoo._evaluation.results import ImageSet
from lic_zoo._images.folders import find_pictures
from lic_zoo._images.reading import picture_size, plain_picture
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ImageError, UsageError

STANDARD_SETS = {"kodak": "Kodak", "tecnick": "Tecnick", "clic": "CLIC"}
"""The titles of the sets with published curves. `clic` is CLIC's professional validation set."""

UNREADABLE = "It cannot be read."

_KODAK_CHECKSUMS = 44678422297
_CLIC_PIXELS = 91_451_931
_CONTENTS = {
    "kodak": "the 24 original images",
    "tecnick": "100 images of 1200×1200 pixels",
    "clic": f"the 41 professional validation images, with {_CLIC_PIXELS:,} pixels in all",
}


class ImageFacts(NamedTuple):
    """The size, hashes and properties of an image's pixels, after any crop."""

    path: Path
    size: tuple[int, int]
    checksum: int
    digest: str
    grey: bool
    flat: bool
    cropped: bool


def image_facts(path: Path, crop: int | None = None) -> ImageFacts:
    rgb = plain_picture(path, crop).rgb
    data, size = rgb.tobytes(), (rgb.shape[1], rgb.shape[0])
    digest = xxhash.xxh3_128_hexdigest(data, seed=size[0])
    grey, flat = bool((rgb == rgb[..., :1]).all()), bool((rgb == rgb[0, 0]).all())
    cropped = crop is not None and crop < max(picture_size(path))
    return ImageFacts(path, size, zlib.crc32(data), digest, grey, flat, cropped)


def recognise(images: Sequence[ImageFacts]) -> str | None:
    """Return the standard set that the images' pixels prove them to be. Only Kodak's are known."""
    is_kodak = len(images) == 24 and sum(image.checksum for image in images) == _KODAK_CHECKSUMS
    return "kodak" if is_kodak else None


def resembles(images: Sequence[ImageFacts]) -> str | None:
    """Return the standard set that has the images' sizes. Only the user knows if they are it."""
    if any(image.cropped for image in images) or all(image.grey for image in images):
        return None
    if len(images) == 100 and all(image.size == (1200, 1200) for image in images):
        return "tecnick"
    if len(images) == 41 and sum(w * h for w, h in (i.size for i in images)) == _CLIC_PIXELS:
        return "clic"
    return None


def _hashed(items: Sequence[object]) -> str:
    return xxhash.xxh3_128_hexdigest(ascii(sorted(map(ascii, items))).encode())


def listed_set(pixels: dict[str, int], standard: Any, digest: str | None = None) -> ImageSet:
    """Return the `ImageSet` for a mapping from each image's path to its pixel count."""
    folder = Path(os.path.commonpath([os.path.abspath(path) for path in pixels])).name
    listing = _hashed([(Path(path).name, count) for path, count in pixels.items()])
    name = STANDARD_SETS[standard] if standard else folder or "images"
    return ImageSet(name=name, standard=standard, digest=digest, listing=listing)


def same_images(first: ImageSet, second: ImageSet) -> bool:
    if first.get("digest") and second.get("digest"):
        return first["digest"] == second["digest"]
    return any(first.get(k) and first.get(k) == second.get(k) for k in ("standard", "listing"))


@dataclass
class Images:
    """The images of an evaluation. Those in `left_out` are in no mean, for the reason given."""

    facts: list[ImageFacts]
    crop: int | None
    named: str | None
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def counted(self) -> list[ImageFacts]:
        return [image for image in self.facts if str(image.path) not in self.left_out]

    def leave_out(self, reasons: dict[str, str]) -> None:
        """Leave these images out of the means, unless no image would remain."""
        if any(str(image.path) not in reasons for image in self.counted()):
            self.left_out.update(reasons | self.left_out)

    def identity(self) -> ImageSet:
        images = self.counted()
        standard = recognise(images) or (self.named if resembles(images) == self.named else None)
        pixels = {str(image.path): image.size[0] * image.size[1] for image in images}
        return listed_set(pixels, standard, _hashed([image.digest for image in images]))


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
    crop: int | None = None,
    test_set: str | None = None,
    decoded: Path | None = None,
) -> Images:
    """Find and identify the images. Those inside the output folder `decoded` are skipped."""
    given = as_list(pictures)
    if not given or not all(isinstance(place, str | os.PathLike) for place in given):
        raise UsageError(
            "The images come first, as a folder, a file or a list of those, but the argument is "
            + (f"a {type(pictures).__name__}." if given else "empty.")
        )
    named = None if test_set is None else str(test_set).lower()
    if named is not None and named not in STANDARD_SETS:
        raise UsageError(f"Unknown test set '{test_set}'. {suggest(named, STANDARD_SETS)}")
    images = Images([], crop, named)
    paths = [path for place in given for path in _paths(Path(place), decoded, images.notes)]
    for path in dict.fromkeys(paths):
        try:
            images.facts.append(image_facts(path, crop))
        except ImageError as error:
            images.left_out[str(path)] = f"{UNREADABLE} {error}"
    if not images.facts:
        reason = next(iter(images.left_out.values()), "")
        raise UsageError(f"None of the images can be read. {reason}")
    if named and images.identity()["standard"] != named:
        raise UsageError(
            f"These {len(images.facts)} images are not {STANDARD_SETS[named]}, which is "
            f"{_CONTENTS[named]}, uncropped and in colour."
        )
    if not named and (likely := resembles(images.facts)):
        images.notes.append(
            f"These images have the sizes of {STANDARD_SETS[likely]}. If they are that set, pass "
            f"--test-set {likely} to compare with its published curves."
        )
    flat = "It has a single colour, so its PSNR is not meaningful."
    images.leave_out({str(image.path): flat for image in images.facts if image.flat})
    return images
