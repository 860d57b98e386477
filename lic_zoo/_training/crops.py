"""Decoding the training images, and cutting them into batches of augmented crops."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lic_zoo._images.reading import plain_picture
from lic_zoo._training import sampling
from lic_zoo._training.data import Corpus
from lic_zoo._training.schedule import Augment
from lic_zoo.errors import ImageError, UsageError

_Cut = tuple[dict[int, np.ndarray], list[str]]
"""The crops of one draw by step, and the files that failed to decode."""

_MAX_SHRINK_FACTOR = 2.0
_CONTRAST = (0.75, 1.3)
_SATURATION = (0.5, 1.3)
_BRIGHTNESS = 20  # The largest change up or down, on the scale from 0 to 255.
_SWAP_CHANNELS = 0.25  # The share of the recoloured crops whose hues change too.


def _random_window(pixels: np.ndarray, side: int, random: np.random.Generator) -> np.ndarray:
    top, left = (random.integers(length - side + 1) for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _rescaled(pixels: np.ndarray, crop: int, random: np.random.Generator) -> np.ndarray:
    """Cut a larger window and shrink it. Enlarging would give blurred, unrealistic crops."""
    max_factor = min(min(pixels.shape[:2]) / crop, _MAX_SHRINK_FACTOR)
    window = _random_window(pixels, int(crop * max_factor ** random.random()), random)
    return np.asarray(Image.fromarray(window).resize((crop, crop), Image.Resampling.LANCZOS))


def _recoloured(crop: np.ndarray, random: np.random.Generator) -> np.ndarray:
    saturation = random.uniform(*_SATURATION)
    mixing = random.uniform(*_CONTRAST) * (saturation * np.eye(3) + (1 - saturation) / 3)
    if random.random() < _SWAP_CHANNELS:
        mixing = random.permutation(mixing)
    offset = 128 * (1 - mixing.sum(1)) + random.uniform(-_BRIGHTNESS, _BRIGHTNESS)
    matrix = tuple(np.column_stack([mixing, offset]).ravel())
    return np.asarray(Image.fromarray(crop).convert("RGB", matrix))


class _ImageCache:
    """Keeps the first decoded images that fit in its memory. It is safe to use from threads.

    Nothing is evicted, because images are drawn uniformly and no other choice would hit more often.
    """

    def __init__(self) -> None:
        self._images: dict[Path, np.ndarray] = {}
        self._free_bytes = sampling.CACHE_BYTES
        self._lock = threading.Lock()
        self._decoding: dict[Path, threading.Lock] = defaultdict(threading.Lock)

    def read(self, path: Path) -> np.ndarray:
        with self._lock:
            decoding = self._decoding[path]
        with decoding:  # A second thread waits for the first, and then finds the image here.
            if (pixels := self._images.get(path)) is None:
                pixels = plain_picture(path).rgb
                with self._lock:
                    if pixels.nbytes <= self._free_bytes:
                        self._images[path] = pixels
                        self._free_bytes -= pixels.nbytes
        return pixels


class Crops:
    """The source of one process's crops. `places` is `range(rank, batch_size, processes)`."""

    def __init__(
        self, corpus: Corpus, crop: int, augment: Augment, seed: int, places: range
    ) -> None:
        self.sampler = sampling.Sampler(corpus, crop, seed, places.stop)
        self.places = places
        self._crop = crop
        self._augment = augment
        self._cache = _ImageCache()

    def _augmented_crop(self, pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
        augment = self._augment
        if augment.rescale and random.random() < augment.rescale:
            crop = _rescaled(pixels, self._crop, random)
        else:
            crop = _random_window(pixels, self._crop, random)
        if augment.recolour and random.random() < augment.recolour:
            crop = _recoloured(crop, random)
        if not (augment.upright and random.random() < augment.upright):
            crop = crop.swapaxes(0, random.integers(2))
            crop = crop[:: random.choice([1, -1]), :: random.choice([1, -1])]
        return crop.copy()  # A view would keep the whole image in memory.

    def cut(self, draw: sampling.Draw) -> _Cut:
        """Decode the drawn image and cut its crops. The next image replaces a damaged file."""
        paths, chosen, generators = draw
        damaged = []
        for offset in range(len(paths)):
            path = paths[(chosen + offset) % len(paths)]
            try:
                pixels = self._cache.read(path)
            except ImageError:
                damaged.append(str(path))
                continue
            return {
                step: self._augmented_crop(pixels, r) for step, r in generators.items()
            }, damaged
        raise UsageError(
            f"Neither {paths[0]} nor any training image listed with it can be decoded."
        )


def batches(
    crops: Crops, first_step: int, workers: int
) -> Generator[tuple[Tensor, list[str]], None, None]:
    """Yield the uint8 batch (B, 3, H, W) of every step from `first_step` on, without end.

    Each batch comes with the names of the files that failed to decode. Crops that are cut for later
    steps wait in memory, where they take about as much room as 100 batches.

    The workers are threads, because decoding releases the GIL. A spawned process would import the
    user's script again, and so call `train` again. With no workers, the caller's thread decodes.
    """
    # Look far enough ahead for each worker to have two large images to decode.
    lookahead = workers and 1 + 2 * workers * sampling.CROPS_PER_DECODE // len(crops.places)
    pending: dict[tuple[int, int], Callable[[], _Cut]] = {}
    pool = ThreadPoolExecutor(max(workers, 1), "lic_zoo images")

    def request(step: int) -> None:
        for place in crops.places:
            if (step, place) not in pending:
                draw = crops.sampler.draw(step, place)
                job = partial(crops.cut, draw)
                result = pool.submit(job).result if workers else cache(job)
                pending.update({(later, place): result for later in draw.generators})

    try:
        for step in range(first_step, first_step + lookahead):
            request(step)
        for step in itertools.count(first_step):
            request(step + lookahead)
            cuts = [pending.pop((step, place))() for place in crops.places]
            batch = torch.from_numpy(np.stack([by_step.pop(step) for by_step, _ in cuts]))
            yield batch.permute(0, 3, 1, 2), [name for _, damaged in cuts for name in damaged]
    finally:
        pool.shutdown(cancel_futures=True)
