"""The images of a run: the training set, each folder's share of it, and the validation set."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
import xxhash
from torch import Tensor

from lic_zoo._images.reading import picture_size, plain_picture
from lic_zoo._training.splits import find_splits, listed_images
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import some
from lic_zoo.errors import ImageError, UsageError

_HOLD_OUT_ONE_IN = 40
_MAX_HELD_OUT = 32
_VALIDATION_CROP = 256
_MAX_DETECTED_VALIDATION = 100  # Images from a validation folder that was found inside the data.
_MAX_GIVEN_VALIDATION = 1000  # Images from a validation folder that the user gave.

Size = tuple[int, int]
Data = PathLike | Sequence[PathLike] | Mapping[PathLike, float | None]


class Source(NamedTuple):
    """A folder or a text file of paths, and its share of the crops.

    The sources whose share is None together supply the rest of the crops.
    """

    folder: Path
    share: float | None


class Pool(NamedTuple):
    """Images that are drawn equally often, each with its width and height, and their share."""

    sizes: dict[Path, Size]
    share: float


def _parse_source(text: PathLike) -> Source:
    """Parse `FOLDER` or `FOLDER=SHARE`. The folder's name may contain an equals sign."""
    folder, equals, share = os.fspath(text).rpartition("=")
    if not equals or os.path.exists(text):
        return Source(Path(text), None)
    try:
        return Source(Path(folder), float(share))
    except ValueError:
        raise UsageError(
            f"The folder {text} does not exist. If you meant FOLDER=SHARE, '{share}' must be a "
            "number."
        ) from None


def parse_sources(data: Data) -> list[Source]:
    if isinstance(data, Mapping):
        sources = [Source(Path(folder), share) for folder, share in data.items()]
    else:
        texts = [data] if isinstance(data, str | os.PathLike) else data
        sources = [_parse_source(text) for text in texts]
    if not sources:
        raise UsageError("Training needs a folder of images.")
    shares = [source.share for source in sources if source.share is not None]
    if not all(isinstance(share, int | float) and 0 < share <= 1 for share in shares):
        raise UsageError(f"Each folder's share must be above 0 and at most 1, but got {shares}.")
    if len(shares) == len(sources) and abs(sum(shares) - 1) > 1e-6:
        raise UsageError(
            f"The folders' shares add up to {sum(shares):g}. Make them add up to 1, or leave one "
            "folder without a share, so that it supplies the rest of the crops."
        )
    if len(shares) < len(sources) and sum(shares) >= 1:
        raise UsageError(
            f"The shares add up to {sum(shares):g}, which leaves nothing for the other folders."
        )
    return sources


def _evenly_spaced(paths: list[Path], count: int) -> list[Path]:
    """Return up to `count` of the paths, evenly spaced through the list."""
    count = min(count, len(paths))
    return [paths[(2 * i + 1) * len(paths) // (2 * count)] for i in range(count)]


def _validation_sample(paths: list[Path], limit: int, notes: list[str]) -> list[Path]:
    if len(paths) > limit:
        notes.append(f"Validating on a sample of {limit} of the {len(paths):,} validation images.")
    return _evenly_spaced(paths, limit)


def _digest(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(value).encode())


def _name_and_bytes(path: Path) -> tuple[str, int]:
    """Identify an image in a way that does not change when its folder is moved."""
    return path.name, path.stat().st_size


def _digests(paths: list[Path]) -> list[str]:
    return [_digest(_name_and_bytes(path)) for path in paths]


def _hold_out(paths: list[Path], earlier: Collection[str]) -> list[Path]:
    """Choose validation images from the training data.

    A resumed run keeps its `earlier` choice, because it has trained on all the other images.
    """
    default = _evenly_spaced(paths, min(max(len(paths) // _HOLD_OUT_ONE_IN, 1), _MAX_HELD_OUT))
    if not earlier or _digests(default) == list(earlier):
        return default
    return [
        p for p, digest in zip(paths, _digests(paths), strict=True) if digest in earlier
    ] or default


@dataclass(frozen=True)
class Corpus:
    """The training and validation images of a run.

    Attributes:
        pools: The training images, grouped by their share of the crops.
        held_out: The validation images.
        unreadable: The number of files that were skipped because their headers cannot be read.
        too_small: The number of images that were skipped because they are smaller than any crop.
        notes: Messages for the user about how the images were divided.
    """

    pools: list[Pool]
    held_out: list[Path]
    unreadable: int
    too_small: int
    notes: list[str]

    @classmethod
    def scan(
        cls,
        sources: list[Source],
        validation: Path | None,
        crops: list[int],
        earlier: Collection[str] = (),
    ) -> "Corpus":
        """Find and divide the images, reading only their headers.

        Args:
            sources: The training data.
            validation: A folder or a list of validation images. By default a validation folder
                inside the data is used. If there is none, some training images are held out.
            crops: The crop sizes that the schedule uses.
            earlier: When a run is resumed, the `held_out` entry of its stored `facts`.
        """
        notes: list[str] = []
        splits = [find_splits(folder, notes) for folder, _ in sources]
        found = [split.training for split in splits]
        if validation:
            reserved = list(filter(os.path.isfile, listed_images(validation, notes)))
        elif reserved := [path for split in splits for path in split.validation]:
            folders = dict.fromkeys(str(path.parent) for path in reserved)
            notes.append(f"Validating on {some(list(folders), 3)}.")
        sizes = {path: _size_or_zeros(path) for paths in found for path in paths}
        usable = [path for path, size in sizes.items() if min(size) >= min(crops)]
        reserved = reserved or _hold_out(usable, earlier)
        limit = _MAX_GIVEN_VALIDATION if validation else _MAX_DETECTED_VALIDATION
        held_out = _validation_sample(reserved, limit, notes)
        excluded = {path.resolve() for path in reserved}
        training = {path: sizes[path] for path in usable if path.resolve() not in excluded}
        for source, paths in zip(sources, found, strict=True):
            if not any(path in training and min(sizes[path]) >= max(crops) for path in paths):
                raise _nothing_usable(source.folder, [min(sizes[p]) for p in paths], max(crops))
        unreadable = sum(min(size) == 0 for size in sizes.values())
        too_small = len(sizes) - len(usable) - unreadable
        return cls(_pools(sources, found, training), held_out, unreadable, too_small, notes)

    @property
    def size(self) -> int:
        """The number of training images."""
        return len({path for pool in self.pools for path in pool.sizes})

    def fingerprint(self, identify: Callable[[Path], object] = _name_and_bytes) -> str:
        """Return a digest of the images and their shares.

        By default an image is identified by the name and the size of its file.
        """
        groups = [(list(pool.sizes), pool.share) for pool in self.pools] + [(self.held_out, 0)]
        return _digest([([identify(path) for path in paths], share) for paths, share in groups])

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint stores about the images: digests, and no file names."""
        return {"pictures": self.fingerprint(), "held_out": _digests(self.held_out)}

    def validates_like(self, stored: Mapping[str, Any]) -> bool:
        """Return True if a run with these stored `facts` was validated on the same images."""
        key = "held_out" if "held_out" in stored else "pictures"
        return stored.get(key) == self.facts()[key]

    def validation(self) -> list[Tensor]:
        """Return the central crop of each validation image, as a uint8 tensor (1, 3, H, W)."""
        crops = []
        for path in self.held_out:
            try:
                centre = plain_picture(path, _VALIDATION_CROP).rgb
            except ImageError:
                self.notes.append(f"The validation image {path} is damaged, and is left out.")
                continue
            crops.append(torch.tensor(centre).permute(2, 0, 1)[None])
        if not crops:
            raise UsageError(f"The validation image {self.held_out[0]} is damaged. Remove it.")
        return crops


def _size_or_zeros(path: Path) -> Size:
    """Return an image's width and height, or (0, 0) if its header cannot be read."""
    try:
        return picture_size(path)
    except ImageError:
        return 0, 0


def _pools(
    sources: list[Source], found: list[list[Path]], training: dict[Path, Size]
) -> list[Pool]:
    """Make one pool for each source that has a share, and one for all the other sources."""
    pools = []
    rest: dict[Path, Size] = {}
    for source, paths in zip(sources, found, strict=True):
        sizes = {path: training[path] for path in paths if path in training}
        if source.share is None:
            rest.update(sizes)
        else:
            pools.append(Pool(sizes, source.share))
    if rest:
        pools.append(Pool(rest, 1 - sum(pool.share for pool in pools)))
    return pools


def _nothing_usable(folder: Path, shorter_sides: list[int], crop: int) -> UsageError:
    too_small = sum(0 < side < crop for side in shorter_sides)
    return UsageError(
        f"Training needs an image with sides of at least {crop} pixels, and another to validate "
        f"on. {folder} has {len(shorter_sides)} images: {shorter_sides.count(0)} unreadable, and "
        f"{too_small} too small. Add more images, or lower --crop."
    )
