"""Decoding the training images, and cutting them into batches of augmented crops.

Decoded images are uint8 tensors (3, H, W). If the whole training set fits on the training device,
they are kept, cropped and augmented there.
"""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lic_zoo._images.reading import plain_picture
from lic_zoo._training.config import Config
from lic_zoo._training.data import Corpus, file_digests
from lic_zoo._training.plan import Plan
from lic_zoo._training.processes import Group
from lic_zoo._training.sampling import CROPS_PER_DECODE, Draw, Sampler
from lic_zoo._training.schedule import Augment
from lic_zoo._utils.devices import to_device
from lic_zoo.errors import ImageError, UsageError

Cut = tuple[dict[int, Tensor], set[str]]
"""The crops of one image by step, and the names of the damaged images that it replaces."""
Job = Callable[[], Cut]

CACHE_BYTES = 1 << 30
"""The memory that each process may use to keep decoded images, unless they fit on a GPU."""

_GPU_SHARE = 0.25  # The share of a GPU's memory that the decoded images may take.
_MAX_DEFAULT_WORKERS = 8
_VALIDATION_CROP = 256
_SAMPLE = 64  # The number of digests by which a checkpoint recognises its training images.

_MAX_SHRINK_FACTOR = 2.0
_CONTRAST = (0.75, 1.3)
_SATURATION = (0.5, 1.3)
_BRIGHTNESS = 20  # The largest change up or down, on the scale from 0 to 255.
_SWAP_CHANNELS = 0.25  # The share of the recoloured crops whose hues change too.


def as_tensor(rgb: np.ndarray) -> Tensor:
    return torch.from_numpy(np.require(rgb, requirements=["C", "W"])).permute(2, 0, 1)


def _random_window(image: Tensor, side: int, random: np.random.Generator) -> Tensor:
    top, left = (int(random.integers(length - side + 1)) for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def _rescaled(image: Tensor, side: int, random: np.random.Generator) -> Tensor:
    """Cut a larger window and shrink it. Enlarging would give blurred, unrealistic crops."""
    max_factor = min(min(image.shape[1:]) / side, _MAX_SHRINK_FACTOR)
    window = _random_window(image, int(side * max_factor ** random.random()), random)
    return F.interpolate(window[None].float(), side, mode="bicubic", antialias=True)[0]


def _recoloured(crop: Tensor, random: np.random.Generator) -> Tensor:
    saturation, contrast = random.uniform(*_SATURATION), random.uniform(*_CONTRAST)
    crop = crop.float()
    crop = contrast * (crop.mean(0).lerp(crop, saturation) - 128)
    if random.random() < _SWAP_CHANNELS:
        crop = torch.stack([crop[channel] for channel in random.permutation(3).tolist()])
    return crop + (128 + random.uniform(-_BRIGHTNESS, _BRIGHTNESS))


def random_crop(image: Tensor, side: int, augment: Augment, random: np.random.Generator) -> Tensor:
    """Return an augmented uint8 crop, (3, side, side), on the device of the image."""
    rescales = augment.rescale and random.random() < augment.rescale
    crop = (_rescaled if rescales else _random_window)(image, side, random)
    if augment.recolour and random.random() < augment.recolour:
        crop = _recoloured(crop, random)
    if crop.is_floating_point():
        crop = crop.round().clamp(0, 255).byte()
    flipped = []
    if not (augment.upright and random.random() < augment.upright):
        crop = crop.transpose(1, 1 + int(random.integers(2)))
        flipped = [axis for axis in (1, 2) if random.integers(2)]
    return crop.flip(flipped)  # This copies. A view would keep the whole image in memory.


def default_workers(device: torch.device) -> int:
    """Return the number of threads that decode images.

    On a CPU there are none, because they would take cores from the model. For a GPU, the node's
    training processes share the usable cores, and each keeps one core for its own loop.
    """
    if device.type == "cpu":
        return 0
    import joblib  # It is slow to import, and a run on a CPU does not need it.

    # Unlike os.cpu_count, this respects the process's affinity and a container's CPU quota.
    cores = joblib.cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return min(max(cores - 1, 1), _MAX_DEFAULT_WORKERS)


class Loader(ABC):
    """The source of one process's batches and validation images.

    The workers are threads, because decoding releases the GIL. A spawned process would import the
    user's script again, and so call `train` again. With no workers, the caller's thread decodes.

    Attributes:
        validation: The central crop of each validation image, as uint8 (1, 3, H, W). Only the first
            process has them.
        facts: What a checkpoint stores about the images: digests, and no file names.
        digests: What identifies the training images, of which `facts` has a sample.
        counts: The numbers of images, for the log.
        broken: The names of the images that have failed to decode so far.
    """

    facts: dict[str, Any]
    digests: set[str]
    counts: dict[str, int | None]

    def __init__(self, config: Config, plan: Plan, group: Group, in_order: bool = False) -> None:
        """With `in_order`, the jobs run one after another."""
        self.validation: list[Tensor] = []
        self.broken: set[str] = set()
        self.seed, self.augment, self.group = plan.seed, plan.schedule.augment, group
        self._workers = default_workers(group.device) if config.workers is None else config.workers
        self._pool = ThreadPoolExecutor(1 if in_order else self._workers or 1, "lic_zoo images")
        self._pending: dict[tuple[int, int], Job] = {}
        self._expected: tuple[int, int, range] | None = None

    @abstractmethod
    def job(self, step: int, place: int, side: int, size: int) -> tuple[Iterable[int], Job]:
        """Return the steps that one image serves at a place, and the job that cuts their crops.

        `step` is the first of those steps, and `size` is the size of the whole batch.
        """

    def _request(self, step: int, side: int, places: range) -> None:
        for place in places:
            if (step, place) not in self._pending:
                steps, job = self.job(step, place, side, places.stop)
                result = self._pool.submit(job).result if self._workers else cache(job)
                self._pending.update({(later, place): result for later in steps})

    def crops(self, step: int, side: int, places: range) -> list[Tensor]:
        """Return the crops of a step. `places` is `range(rank, batch_size, processes)`."""
        # Look far enough ahead for each worker to have two large images to decode.
        ahead = self._workers and 1 + 2 * self._workers * CROPS_PER_DECODE // len(places)
        if self._expected != (step, side, places):  # The first step, or other sizes.
            self._pending.clear()
            for later in range(step, step + ahead):
                self._request(later, side, places)
        self._request(step + ahead, side, places)
        self._expected = step + 1, side, places
        cuts = [self._pending.pop((step, place))() for place in places]
        self.broken.update(*(damaged for _, damaged in cuts))
        return [by_step.pop(step) for by_step, _ in cuts]

    def batch(self, step: int, side: int, places: range) -> Tensor:
        """Return this process's part of a step's batch, as uint8 (B, 3, H, W) on the device."""
        crops = [crop.permute(1, 2, 0) for crop in self.crops(step, side, places)]
        batch, device = torch.stack(crops).permute(0, 3, 1, 2), self.group.device
        return to_device(
            batch.pin_memory() if batch.is_cpu and device.type == "cuda" else batch, device
        )

    def record_images(self, fingerprint: str, training: Iterable[str], held_out: list[str]) -> None:
        self.digests = set(training)
        sample = sorted(self.digests)[:_SAMPLE]
        self.facts = {"pictures": fingerprint, "sample": sample, "held_out": held_out}

    def read_validation(self, images: Iterable[tuple[object, Any]], notes: list[str]) -> None:
        """Set `validation` from pairs of a name and an image."""
        for name, image in images if self.group.rank == 0 else ():
            try:
                self.validation.append(as_tensor(plain_picture(image, _VALIDATION_CROP).rgb)[None])
            except ImageError as cause:
                notes.append(f"The validation image {name} is damaged, and is left out.")
                reason = f"The validation image {name} is damaged. Remove it. {cause}"
        if self.group.rank == 0 and not self.validation:
            raise UsageError(reason)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class _ImageCache:
    """Keeps the first decoded images that fit in its memory. It is safe to use from threads.

    Nothing is evicted, because images are drawn uniformly and no other choice would hit more often.
    """

    def __init__(self, needed_bytes: int, device: torch.device) -> None:
        self.capacity, self._device = CACHE_BYTES, torch.device("cpu")
        room = CACHE_BYTES
        if device.type == "cuda":
            room = int(_GPU_SHARE * torch.cuda.get_device_properties(device).total_memory)
        if needed_bytes <= room:
            self.capacity, self._device = room, device
        self._images: dict[Path, Tensor] = {}
        self._free_bytes = self.capacity
        self._lock = threading.Lock()
        self._decoding: dict[Path, threading.Lock] = {}

    def read(self, path: Path) -> Tensor:
        # A second thread waits for the first, and then finds the image here.
        with self._decoding.setdefault(path, threading.Lock()):
            if (image := self._images.get(path)) is None:
                image = to_device(as_tensor(plain_picture(path).rgb), self._device)
                with self._lock:
                    if image.numel() <= self._free_bytes:
                        self._images[path] = image
                        self._free_bytes -= image.numel()
        return image


class FileLoader(Loader):
    """Cuts crops from image files.

    One decoding of a large image serves several steps. Crops that are cut for later steps wait in
    memory, where they take about as much room as 100 batches.
    """

    def __init__(
        self, config: Config, plan: Plan, group: Group, held_out: Collection[str], notes: list[str]
    ) -> None:
        super().__init__(config, plan, group)
        corpus = Corpus.scan(config.data, config.validation, plan.crops(), held_out, config.exclude)
        notes += corpus.notes
        self.read_validation(((path, path) for path in corpus.held_out), notes)
        notes.append(
            f"{corpus.size} training images and {len(corpus.held_out)} validation images. "
            f"Skipped: {corpus.unreadable} unreadable, {corpus.too_small} too small."
        )
        skipped = {"unreadable": corpus.unreadable, "too_small": corpus.too_small}
        self.counts = {"training": corpus.size, **skipped}
        sizes = {path: size for pool in corpus.pools for path, size in pool.sizes.items()}
        digests = file_digests(list(sizes)), file_digests(corpus.held_out)
        self.record_images(corpus.fingerprint(), *digests)
        self._cache = _ImageCache(sum(3 * w * h for w, h in sizes.values()), group.device)
        sampler = partial(Sampler, corpus, seed=self.seed, cache_bytes=self._cache.capacity)
        self._sampler = lru_cache(1)(sampler)

    def job(self, step: int, place: int, side: int, size: int) -> tuple[Iterable[int], Job]:
        draw = self._sampler(crop=side, batch_size=size).draw(step, place)
        return draw.generators, partial(self._cut, draw, side)

    def _cut(self, draw: Draw, side: int) -> Cut:
        paths, chosen, generators = draw
        damaged = set()
        for offset in range(len(paths)):
            path = paths[(chosen + offset) % len(paths)]
            try:
                image = self._cache.read(path)
            except ImageError:
                damaged.add(str(path))
                continue
            cut = partial(random_crop, image, side, self.augment)
            return {step: cut(random) for step, random in generators.items()}, damaged
        raise UsageError(
            f"Neither {paths[0]} nor any training image listed with it can be decoded."
        )
