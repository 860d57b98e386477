"""Crops from a folder, each fixed by the seed, the step and its place in the batch."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lic_zoo._images.folders import find_pictures
from lic_zoo._images.reading import picture_size, plain_picture
from lic_zoo.errors import ImageError, UsageError

_HELD_OUT_SHARE, _HELD_OUT_MOST = 40, 32
_VALIDATION_CROP = 256
_CACHE_BYTES = 1 << 29


@dataclass(frozen=True)
class Folder:
    """The usable pictures with their shorter sides, and counts of those left out."""

    training: list[tuple[Path, int]]
    held_out: list[Path]
    unreadable: int
    too_small: int

    @classmethod
    def scan(cls, folder: Path, crops: list[int]) -> "Folder":
        """Read only the headers, and hold out an even spread of the pictures."""
        paths, sides = find_pictures(folder), {}
        for path in paths:
            try:
                sides[path] = min(picture_size(path))
            except ImageError:
                continue
        usable = [(path, side) for path, side in sides.items() if side >= min(crops)]
        count = min(max(len(usable) // _HELD_OUT_SHARE, 1), _HELD_OUT_MOST, len(usable))
        held_out = [usable[(2 * i + 1) * len(usable) // (2 * count)][0] for i in range(count)]
        training = [(path, side) for path, side in usable if path not in held_out]
        unreadable, too_small = len(paths) - len(sides), len(sides) - len(usable)
        if not any(side >= max(crops) for _, side in training):
            raise UsageError(
                f"Training needs a picture with sides of at least {max(crops)} pixels, and another "
                f"to hold out. {folder} has {len(paths)} pictures: {unreadable} unreadable, and "
                f"{sum(side < max(crops) for side in sides.values())} too small. Add some, or "
                "lower --crop."
            )
        return cls(training, held_out, unreadable, too_small)

    def validation(self) -> list[Tensor]:
        """Return the centre of each held-out picture, (1, 3, H, W)."""
        crops = []
        for path in self.held_out:
            try:
                centre = plain_picture(path, _VALIDATION_CROP).rgb
            except ImageError:
                continue
            crops.append(torch.tensor(centre).permute(2, 0, 1)[None] / 255)
        if not crops:
            raise UsageError(f"The held-out picture {self.held_out[0]} is damaged. Remove it.")
        return crops


class _Crops(Dataset[tuple[Tensor, list[str]]]):
    """Item n is this process's part of the batch of step n, and the files that failed to decode."""

    def __init__(self, folder: Folder, crop: int, seed: int, places: range) -> None:
        self._paths = [path for path, side in folder.training if side >= crop]
        self._crop, self._seed, self._places = crop, seed, places
        self._cache: dict[Path, np.ndarray] = {}
        self._cached_bytes = 0

    def _read(self, path: Path) -> np.ndarray:
        if (pixels := self._cache.get(path)) is None:
            pixels = plain_picture(path).rgb
            if self._cached_bytes + pixels.nbytes <= _CACHE_BYTES:
                self._cache[path] = pixels
                self._cached_bytes += pixels.nbytes
        return pixels

    def __getitem__(self, step: int) -> tuple[Tensor, list[str]]:
        crops, broken = [], []
        for place in self._places:
            random = np.random.default_rng([self._seed, step, place])
            first = random.integers(len(self._paths))
            for offset in range(len(self._paths)):
                path = self._paths[(first + offset) % len(self._paths)]
                try:
                    pixels = self._read(path)
                    break
                except ImageError:
                    broken.append(str(path))
            else:
                raise UsageError("None of the training pictures can be decoded.")
            top, left = (random.integers(side - self._crop + 1) for side in pixels.shape[:2])
            crop = pixels[top : top + self._crop, left : left + self._crop]
            crop = crop.swapaxes(0, random.integers(2))
            crops.append(crop[:: random.choice([1, -1]), :: random.choice([1, -1])])
        return torch.from_numpy(np.ascontiguousarray(crops)).permute(0, 3, 1, 2), broken


def batches(
    folder: Folder, crop: int, seed: int, places: range, first_step: int, workers: int
) -> Iterator[tuple[Tensor, list[str]]]:
    """Return an endless supply of uint8 batches, from `first_step` on."""
    dataset, steps = _Crops(folder, crop, seed, places), itertools.count(first_step)
    return iter(
        DataLoader(dataset, None, sampler=steps, num_workers=workers, generator=torch.Generator())
    )
