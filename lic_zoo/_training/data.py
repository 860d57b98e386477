"""The pictures of a run: which are trained on, how often, and which judge it."""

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
_HOLD_OUT_MOST = 32
_VALIDATION_CROP = 256
_DETECTED_MOST = 100  # Of a validation folder that was found inside the data.
_NAMED_MOST = 1000  # Of one that the user named.

Data = PathLike | Sequence[PathLike] | Mapping[PathLike, float | None]


class Source(NamedTuple):
    """A folder or a list of paths, and its share of the crops. None shares what is left."""

    folder: Path
    share: float | None


class Pool(NamedTuple):
    """Pictures that are drawn equally often, each with its shorter side."""

    pictures: dict[Path, int]
    share: float


def _source(text: PathLike) -> Source:
    """Read `FOLDER` or `FOLDER=SHARE`. A folder's own name may hold an equals sign."""
    folder, equals, share = os.fspath(text).rpartition("=")
    if not equals or os.path.exists(text):
        return Source(Path(text), None)
    try:
        return Source(Path(folder), float(share))
    except ValueError:
        raise UsageError(f"{text} is not a folder, and '{share}' is not a share.") from None


def parse_sources(data: Data) -> list[Source]:
    if isinstance(data, Mapping):
        sources = [Source(Path(folder), share) for folder, share in data.items()]
    else:
        texts = [data] if isinstance(data, str | os.PathLike) else data
        sources = [_source(text) for text in texts]
    if not sources:
        raise UsageError("Training needs a folder of pictures.")
    shares = [source.share for source in sources if source.share is not None]
    if not all(isinstance(share, int | float) and 0 < share <= 1 for share in shares):
        raise UsageError(f"A folder's share is above 0 and at most 1, but the shares are {shares}.")
    if len(shares) == len(sources) and abs(sum(shares) - 1) > 1e-6:
        raise UsageError(
            f"The folders' shares add up to {sum(shares):g}. Make that 1, or leave one folder "
            "without a share, to take the rest."
        )
    if len(shares) < len(sources) and sum(shares) >= 1:
        raise UsageError(
            f"The shares add up to {sum(shares):g}, which leaves nothing for the other folders."
        )
    return sources


def _evenly(paths: list[Path], count: int) -> list[Path]:
    """Return up to `count` of the images, evenly spaced."""
    count = min(count, len(paths))
    return [paths[(2 * i + 1) * len(paths) // (2 * count)] for i in range(count)]


def _sampled(paths: list[Path], most: int, notes: list[str]) -> list[Path]:
    if len(paths) > most:
        notes.append(f"Validating on a sample of {most} of the {len(paths):,} validation images.")
    return _evenly(paths, most)


def _digest(facts: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(facts).encode())


def _mark(path: Path) -> tuple[str, int]:
    """Return what tells an image from others, wherever its folder lies."""
    return path.name, path.stat().st_size


def _hold_out(paths: list[Path], earlier: Collection[str]) -> list[Path]:
    """Choose validation images. Those of a resumed run stay, since the others were trained on."""
    usual = _evenly(paths, min(max(len(paths) // _HOLD_OUT_ONE_IN, 1), _HOLD_OUT_MOST))
    if not earlier or [_digest(_mark(path)) for path in usual] == list(earlier):
        return usual
    return [path for path in paths if _digest(_mark(path)) in earlier] or usual


@dataclass(frozen=True)
class Corpus:
    """The usable pictures, counts of those left out, and notes on what was decided."""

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
        """Read only the headers. Without validation images, hold out some of the others.

        `earlier` is the `held_out` entry of the `facts` of a run that is being resumed.
        """
        notes: list[str] = []
        splits = [find_splits(folder, notes) for folder, _ in sources]
        found = [split.training for split in splits]
        if validation:
            reserved = list(filter(os.path.isfile, listed_images(validation, notes)))
        elif reserved := [path for split in splits for path in split.validation]:
            folders = dict.fromkeys(str(path.parent) for path in reserved)
            notes.append(f"Validating on {some(list(folders), 3)}.")
        sides = {path: _shorter_side(path) for paths in found for path in paths}
        usable = {path: side for path, side in sides.items() if side >= min(crops)}
        reserved = reserved or _hold_out(list(usable), earlier)
        held_out = _sampled(reserved, _NAMED_MOST if validation else _DETECTED_MOST, notes)
        judged = {path.resolve() for path in reserved}
        training = {path: side for path, side in usable.items() if path.resolve() not in judged}
        for source, paths in zip(sources, found, strict=True):
            if not any(training.get(path, 0) >= max(crops) for path in paths):
                raise _nothing_usable(source.folder, [sides[path] for path in paths], max(crops))
        unreadable = sum(side == 0 for side in sides.values())
        too_small = len(sides) - len(usable) - unreadable
        return cls(_pools(sources, found, training), held_out, unreadable, too_small, notes)

    @property
    def size(self) -> int:
        return len({path for pool in self.pools for path in pool.pictures})

    def fingerprint(self, mark: Callable[[Path], object] = _mark) -> str:
        """Return a digest of the pictures and their shares. By default, names and sizes count."""
        groups = [(list(pool.pictures), pool.share) for pool in self.pools] + [(self.held_out, 0)]
        return _digest([([mark(path) for path in paths], share) for paths, share in groups])

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint stores about the images. It names none of them."""
        held_out = [_digest(_mark(path)) for path in self.held_out]
        return {"pictures": self.fingerprint(), "held_out": held_out}

    def validates_like(self, stored: Mapping[str, Any]) -> bool:
        """Return True if a run with these stored `facts` was validated on the same images."""
        key = "held_out" if "held_out" in stored else "pictures"
        return stored.get(key) == self.facts()[key]

    def validation(self) -> list[Tensor]:
        """Return the centre of each held-out picture, (1, 3, H, W) in uint8."""
        crops = []
        for path in self.held_out:
            try:
                centre = plain_picture(path, _VALIDATION_CROP).rgb
            except ImageError:
                self.notes.append(f"The held-out picture {path} is damaged, and is left out.")
                continue
            crops.append(torch.tensor(centre).permute(2, 0, 1)[None])
        if not crops:
            raise UsageError(f"The held-out picture {self.held_out[0]} is damaged. Remove it.")
        return crops


def _shorter_side(path: Path) -> int:
    """Return 0 for a file that is no picture."""
    try:
        return min(picture_size(path))
    except ImageError:
        return 0


def _pools(sources: list[Source], found: list[list[Path]], training: dict[Path, int]) -> list[Pool]:
    """Make a pool of each folder with a share, and one of all the others."""
    pools = []
    rest: dict[Path, int] = {}
    for source, paths in zip(sources, found, strict=True):
        pictures = {path: training[path] for path in paths if path in training}
        if source.share is None:
            rest.update(pictures)
        else:
            pools.append(Pool(pictures, source.share))
    if rest:
        pools.append(Pool(rest, 1 - sum(pool.share for pool in pools)))
    return pools


def _nothing_usable(folder: Path, sides: list[int], crop: int) -> UsageError:
    return UsageError(
        f"Training needs a picture with sides of at least {crop} pixels, and another to hold out. "
        f"{folder} has {len(sides)} pictures: {sides.count(0)} unreadable, and "
        f"{sum(0 < side < crop for side in sides)} too small. Add some, or lower --crop."
    )
