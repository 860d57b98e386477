"""Training on a PyTorch `Dataset` or `IterableDataset` of images."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xxhash
from torch.utils.data import IterableDataset

from lic_zoo._images.reading import plain_picture
from lic_zoo._training.config import Config
from lic_zoo._training.crops import Cut, Job, Loader, as_tensor, random_crop
from lic_zoo._training.data import (
    digest,
    file_digests,
    to_hold_out,
    validation_files,
    validation_sample,
)
from lic_zoo._training.plan import Plan
from lic_zoo._training.processes import Group
from lic_zoo.errors import ImageError, UsageError

_STREAM_HEAD = 160  # Validation images are held out from this many first items of a stream.
_MOST_UNUSABLE_IN_A_ROW = 1000
_NOTHING_USABLE = "The dataset gives no image that can be trained on."


def _read(item: Any) -> np.ndarray:
    if isinstance(item, Mapping) and "image" in item:
        item = item["image"]
    elif isinstance(item, tuple | list) and item:
        item = item[0]
    return plain_picture(item).rgb


def _first_readable(items: Any, start: int) -> tuple[int, np.ndarray]:
    """Return the index and the pixels of the first item from `start` on that is not damaged."""
    for offset in range(min(len(items), _MOST_UNUSABLE_IN_A_ROW)):
        index = (start + offset) % len(items)
        try:
            return index, _read(items[index])
        except ImageError as error:
            cause = error
    raise UsageError(f"{_NOTHING_USABLE} {cause}")


def _content(rgb: np.ndarray) -> str:
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(rgb).data)


class DatasetLoader(Loader):
    """Cuts one crop from each item of a dataset. Damaged and small images are passed over.

    A map-style dataset is drawn from at random. An iterable dataset is read in its own order, again
    and again, and from its start when a run is resumed. It may divide its items among the processes
    itself. If it gives them all the same first image, they divide its items here.
    """

    def __init__(
        self, config: Config, plan: Plan, group: Group, held_out: Collection[str], notes: list[str]
    ) -> None:
        self._dataset = dataset = config.data
        self._is_stream = isinstance(dataset, IterableDataset)
        # A dataset may hold one open file, as with h5py, so only `workers` gives it more threads.
        super().__init__(config, plan, group, in_order=self._is_stream or config.workers is None)
        head = list(itertools.islice(dataset, _STREAM_HEAD)) if self._is_stream else dataset
        if len(head) < (1 if config.validation else 2):
            raise UsageError("Training needs an image, and another to validate on.")
        indexes = [] if config.validation else to_hold_out(range(len(head)))
        reserved = dict(_first_readable(head, index) for index in indexes)
        # A stream has no indexes, so its validation images are recognised by their pixels.
        contents = group.collect([_content(rgb) for rgb in reserved.values()])[0]
        self._reserved_contents = {*contents, *held_out} if self._is_stream else set()
        self._reserved_indexes = set(reserved)
        if config.validation:
            files = validation_sample(validation_files(config.validation, notes), True, notes)
            self.read_validation(((path, path) for path in files), notes)
            contents = file_digests(files)
        else:
            self.read_validation(reserved.items(), notes)
        size = None if self._is_stream else len(dataset) - len(reserved)
        self.counts = {"training": size}
        self.record_images(digest(size), [digest(type(dataset).__name__)], contents)
        notes.append(f"Training on a {type(dataset).__name__}. Validation images: {len(contents)}.")
        first = _content(_first_readable(head, 0)[1]) if self._is_stream else None
        is_shared = len(set(group.collect(first))) == 1
        self._stream = self._items(group.rank, group.size) if is_shared else self._items(0, 1)

    def _items(self, first: int, stride: int) -> Iterator[tuple[int, Any]]:
        """Yield every `stride`-th item of an iterable dataset with its number, without end."""

        def epochs() -> Iterator[tuple[int, Any]]:
            while True:
                items = enumerate(self._dataset)
                if (item := next(items, None)) is None:
                    raise UsageError("The dataset is empty when it is iterated over again.")
                yield from itertools.chain([item], items)

        return itertools.islice(epochs(), first, None, stride)

    def job(self, step: int, place: int, side: int, size: int) -> tuple[Iterable[int], Job]:
        return [step], partial(self._cut, step, place, side)

    def _cut(self, step: int, place: int, side: int) -> Cut:
        """Crop the next image that may be trained on, and is large enough."""
        random = np.random.default_rng([self.seed, step, place])
        cause, damaged = "It is a validation image.", set()
        for _ in range(_MOST_UNUSABLE_IN_A_ROW):
            if self._is_stream:
                number, item = next(self._stream)
            elif (number := int(random.integers(len(self._dataset)))) in self._reserved_indexes:
                continue
            else:
                item = self._dataset[number]
            try:
                rgb = _read(item)
            except ImageError as error:
                damaged.add(f"number {number}")
                cause = str(error)
                continue
            if min(rgb.shape[:2]) < side:
                cause = f"It has {rgb.shape[1]}×{rgb.shape[0]} pixels, and the crops {side}×{side}."
            elif not (self._reserved_contents and _content(rgb) in self._reserved_contents):
                return {step: random_crop(as_tensor(rgb), side, self.augment, random)}, damaged
        raise UsageError(f"{_NOTHING_USABLE} {cause}")
