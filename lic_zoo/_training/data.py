"""The images of a run: the training set, each folder's share of it, and the validation set."""

import codecs
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import xxhash

from lic_zoo._images.folders import find_pictures
from lic_zoo._images.reading import picture_size
from lic_zoo._utils.files import PathLike, read_file
from lic_zoo._utils.text import some
from lic_zoo.errors import ImageError, UsageError

_HOLD_OUT_ONE_IN = 40
_MAX_HELD_OUT = 32
_MAX_DETECTED_VALIDATION = 100  # Images from a validation folder that was found inside the data.
_MAX_GIVEN_VALIDATION = 1000  # Images from a validation folder that the user gave.

_ROLES = {"train": "train(ing)?", "validation": "val(id(ation)?)?", "test": "test(ing)?"}

_Item = TypeVar("_Item")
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
    if not isinstance(text, str | os.PathLike):
        raise UsageError(
            f"data takes folders or a PyTorch Dataset, but got a {type(text).__name__}. For a "
            "DataLoader, pass its attribute dataset."
        )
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


def _parse_sources(data: Data) -> list[Source]:
    if isinstance(data, Mapping):
        sources = [Source(Path(folder), share) for folder, share in data.items()]
    else:
        texts = data if isinstance(data, Iterable) and not isinstance(data, str) else [data]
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


class _Splits(NamedTuple):
    """The training images, and the images in any validation folders. Test images are left out."""

    training: list[Path]
    validation: list[Path]


def _listed_images(source: Path, notes: list[str]) -> list[Path]:
    """Return the images of a folder, or of a text file with one path on each line."""
    if not source.is_file():
        return find_pictures(source, notes)
    text = read_file(source, UsageError).removeprefix(codecs.BOM_UTF8)
    if b"\0" in text:
        raise UsageError(f"{source} is neither a folder nor a list of paths in UTF-8.")
    paths = [
        source.parent / os.fsdecode(line.strip()) for line in text.splitlines() if line.strip()
    ]
    if not any(map(os.path.isfile, paths)):
        raise UsageError(
            f"{source} lists no file that exists. Relative paths start from the folder of the list."
        )
    return paths


def _role(name: str, whole: bool = False) -> str | None:
    """Return "train", "validation" or "test" if a folder's name contains that word, or else None.

    A capital letter starts a new word, as in `trainA`, and `testset` counts as `test`. With
    `whole`, the name must consist of the word alone, apart from trailing digits and dashes.
    """
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()
    layout = r"^{}([ _-]?{})?[\d_-]*$" if whole else r"(?<![a-z]){}({})?(?![a-z])"
    patterns = {role: layout.format(word, "(sets?|data|images)") for role, word in _ROLES.items()}
    return next((role for role, pattern in patterns.items() if re.search(pattern, words)), None)


def _reserved_folders(root: Path, paths: list[Path]) -> dict[Path, str]:
    """Return the folders under `root` that hold validation or test images, each with its role.

    A name such as `val2017` always counts. A longer name such as `DIV2K_valid_HR` counts only
    beside a training folder, so that a class folder called `test_tube` is still trained on.
    """
    leaves = {path.parent.relative_to(root) for path in paths}
    folders = {root / folder for leaf in leaves for folder in (leaf, *leaf.parents)} - {root}
    divided = {folder.parent for folder in folders if _role(folder.name) == "train"}
    roles = {f: _role(f.name, whole=f.parent not in divided) for f in sorted(folders)}
    return {folder: role for folder, role in roles.items() if role and role != "train"}


def _find_splits(source: Path, notes: list[str]) -> _Splits:
    """Divide a folder's images by the names of its subfolders. A text file is not divided."""
    paths = _listed_images(source, notes)
    if source.is_file() or not (reserved := _reserved_folders(source, paths)):
        return _Splits(paths, [])
    roles = {path: {reserved[p] for p in path.parents if p in reserved} for path in paths}
    training = [path for path in paths if not roles[path]]
    if not training:
        raise UsageError(
            f"{source} holds only validation and test images. To train on some of them, pass "
            "their subfolder as --data."
        )
    in_train = [path for path in training if path.relative_to(source).parts[0].lower() == "train"]
    if in_train and any(folder.parent == source for folder in reserved):
        training = in_train
        notes.append(f"Training on {source / in_train[0].relative_to(source).parts[0]} alone.")
    else:
        notes.append(f"Not training on {some([str(folder) for folder in reserved], 5)}.")
    return _Splits(training, [path for path in paths if roles[path] == {"validation"}])


def _evenly_spaced(items: Sequence[_Item], count: int) -> list[_Item]:
    """Return up to `count` of the items, evenly spaced through the list."""
    count = min(count, len(items))
    return [items[(2 * i + 1) * len(items) // (2 * count)] for i in range(count)]


def to_hold_out(items: Sequence[_Item]) -> list[_Item]:
    """Return the training images that serve for validation if there are no others."""
    return _evenly_spaced(items, min(max(len(items) // _HOLD_OUT_ONE_IN, 1), _MAX_HELD_OUT))


def validation_sample(paths: list[Path], given: bool, notes: list[str]) -> list[Path]:
    limit = _MAX_GIVEN_VALIDATION if given else _MAX_DETECTED_VALIDATION
    if len(paths) > limit:
        notes.append(f"Validating on a sample of {limit} of the {len(paths):,} validation images.")
    return _evenly_spaced(paths, limit)


def digest(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(value).encode())


def _name_and_bytes(path: Path) -> tuple[str, int]:
    """Identify an image in a way that does not change when its folder is moved."""
    return path.name, path.stat().st_size


def file_digests(paths: list[Path]) -> list[str]:
    return [digest(_name_and_bytes(path)) for path in paths]


def _hold_out(paths: list[Path], earlier: Collection[str]) -> list[Path]:
    """Choose validation images from the training data.

    A resumed run keeps its `earlier` choice, because it has trained on all the other images.
    """
    default = to_hold_out(paths)
    if not earlier or file_digests(default) == list(earlier):
        return default
    return [
        p for p, own in zip(paths, file_digests(paths), strict=True) if own in earlier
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
        data: Data,
        validation: Path | None,
        crops: list[int],
        earlier: Collection[str] = (),
        exclude: Collection[Path] = (),
    ) -> "Corpus":
        """Find and divide the images, reading only their headers.

        Args:
            data: The training data.
            validation: A folder or a list of validation images. By default a validation folder
                inside the data is used. If there is none, some training images are held out.
            crops: The crop sizes that the schedule uses.
            earlier: When a run is resumed, the `held_out` entry of its stored `facts`.
            exclude: Files to leave out.
        """
        notes: list[str] = []
        sources = _parse_sources(data)
        splits = [_find_splits(folder, notes) for folder, _ in sources]
        found = [_without(split.training, exclude) for split in splits]
        if validation:
            if not (reserved := _without(validation_files(validation, notes), exclude)):
                raise UsageError(f"Every image of {validation} is a test image.")
        elif reserved := _without([path for each in splits for path in each.validation], exclude):
            folders = dict.fromkeys(str(path.parent) for path in reserved)
            notes.append(f"Validating on {some(list(folders), 3)}.")
        sizes = {path: _size_or_zeros(path) for paths in found for path in paths}
        usable = [path for path, size in sizes.items() if min(size) >= min(crops)]
        reserved = reserved or _hold_out(usable, earlier)
        held_out = validation_sample(reserved, bool(validation), notes)
        training = {path: sizes[path] for path in _without(usable, reserved)}
        for source, paths in zip(sources, found, strict=True):
            if not paths or (validation and not _without(paths, reserved)):
                role = "validation" if paths else "test"
                raise UsageError(
                    f"Every image of {source.folder} is also a {role} image, and those are never "
                    "trained on. Keep the two sets in separate folders."
                )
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
        return digest([([identify(path) for path in paths], share) for paths, share in groups])


def validation_files(source: Path, notes: list[str]) -> list[Path]:
    return list(filter(os.path.isfile, _listed_images(source, notes)))


def _without(paths: list[Path], others: Collection[Path]) -> list[Path]:
    excluded = {path.resolve() for path in others}
    return [path for path in paths if not excluded or path.resolve() not in excluded]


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
