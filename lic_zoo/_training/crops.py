"""Batches of crops, each fixed by the seed, the step and its place in the batch."""

import itertools
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lic_zoo._images.reading import plain_picture
from lic_zoo._training.data import Corpus
from lic_zoo._training.schedule import Augment
from lic_zoo.errors import ImageError, UsageError

_CACHE_BYTES = 1 << 30
_MOST_SHRINKING = 2.0
_CONTRAST = (0.75, 1.3)
_SATURATION = (0.5, 1.3)
_BRIGHTNESS = 20  # In levels of 255, either way.
_SWAP_CHANNELS = 0.25  # The share of the recoloured crops whose hues change too.


def _window(pixels: np.ndarray, side: int, random: np.random.Generator) -> np.ndarray:
    top, left = (random.integers(length - side + 1) for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _rescaled(pixels: np.ndarray, crop: int, random: np.random.Generator) -> np.ndarray:
    """Return a larger window, shrunk to the crop. Enlarging would only make detail that is easy."""
    most = min(min(pixels.shape[:2]) / crop, _MOST_SHRINKING)
    window = _window(pixels, int(crop * most ** random.random()), random)
    return np.asarray(Image.fromarray(window).resize((crop, crop), Image.Resampling.LANCZOS))


def _recoloured(crop: np.ndarray, random: np.random.Generator) -> np.ndarray:
    saturation = random.uniform(*_SATURATION)
    mixing = random.uniform(*_CONTRAST) * (saturation * np.eye(3) + (1 - saturation) / 3)
    if random.random() < _SWAP_CHANNELS:
        mixing = random.permutation(mixing)
    offset = 128 * (1 - mixing.sum(1)) + random.uniform(-_BRIGHTNESS, _BRIGHTNESS)
    matrix = tuple(np.column_stack([mixing, offset]).ravel())
    return np.asarray(Image.fromarray(crop).convert("RGB", matrix))


class Crops:
    """Item n is this process's part of the batch of step n, and the files that failed to decode."""

    def __init__(
        self, corpus: Corpus, crop: int, augment: Augment, seed: int, places: range
    ) -> None:
        self._pools = [
            [path for path, side in pool.pictures.items() if side >= crop] for pool in corpus.pools
        ]
        self._shares = np.array([pool.share for pool in corpus.pools])
        self._crop = crop
        self._augment = augment
        self._seed = seed
        self._places = places
        self._cache: dict[Path, np.ndarray] = {}
        self._cached_bytes = 0

    def _read(self, path: Path) -> np.ndarray:
        if (pixels := self._cache.get(path)) is None:
            pixels = plain_picture(path).rgb
            if self._cached_bytes + pixels.nbytes <= _CACHE_BYTES:
                self._cache[path] = pixels
                self._cached_bytes += pixels.nbytes
        return pixels

    def _picture(self, random: np.random.Generator, broken: list[str]) -> np.ndarray:
        """Draw a picture. If it does not decode, note it in `broken` and take the next."""
        paths = self._pools[0]
        if len(self._pools) > 1:
            paths = self._pools[
                random.choice(len(self._pools), p=self._shares / self._shares.sum())
            ]
        first = random.integers(len(paths))
        for offset in range(len(paths)):
            path = paths[(first + offset) % len(paths)]
            try:
                return self._read(path)
            except ImageError:
                broken.append(str(path))
        raise UsageError(f"None of the training pictures beside {paths[0]} can be decoded.")

    def _cut(self, pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
        augment = self._augment
        if augment.rescale and random.random() < augment.rescale:
            crop = _rescaled(pixels, self._crop, random)
        else:
            crop = _window(pixels, self._crop, random)
        if augment.recolour and random.random() < augment.recolour:
            crop = _recoloured(crop, random)
        if augment.upright and random.random() < augment.upright:
            return crop
        crop = crop.swapaxes(0, random.integers(2))
        return crop[:: random.choice([1, -1]), :: random.choice([1, -1])]

    def __getitem__(self, step: int) -> tuple[Tensor, list[str]]:
        crops = []
        broken: list[str] = []
        for place in self._places:
            random = np.random.default_rng([self._seed, step, place])
            crops.append(self._cut(self._picture(random, broken), random))
        return torch.from_numpy(np.ascontiguousarray(crops)).permute(0, 3, 1, 2), broken


def batches(
    crops: Crops, first_step: int, workers: int
) -> Generator[tuple[Tensor, list[str]], None, None]:
    """Yield uint8 batches without end, from `first_step` on.

    The workers are threads, since decoding releases the interpreter's lock. A spawned process would
    import the user's script again, and with it the call of `train`.
    """
    if not workers:
        yield from map(crops.__getitem__, itertools.count(first_step))
    pool = ThreadPoolExecutor(workers, "lic_zoo images")
    try:
        ahead: deque[Future[tuple[Tensor, list[str]]]] = deque()
        for step in itertools.count(first_step):
            ahead.append(pool.submit(crops.__getitem__, step))
            if len(ahead) > 2 * workers:
                yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
