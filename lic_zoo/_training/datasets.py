"""Training on a PyTorch `Dataset` or `IterableDataset` of images."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xxhash
from torch import Tensor
from torch.utils.data import IterableDataset

from lic_zoo._images.reading import plain_picture
from lic_zoo._training.config import Config
from lic_zoo._training.crops import Loader, as_tensor, random_crop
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


def _image_of(item: Any) -> Any:
    if isinstance(item, Mapping) and "image" in item:
        return item["image"]
    return item[0] if isinstance(item, tuple | list) and item else item


def _read(item: Any) -> np.ndarray:
    return plain_picture(_image_of(item)).rgb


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
        super().__init__(config, plan, group)
        self._dataset = dataset = config.data
        self._is_stream = isinstance(dataset, IterableDataset)
        head = list(itertools.islice(dataset, _STREAM_HEAD)) if self._is_stream else dataset
        if len(head) < (1 if config.validation else 2):
            raise UsageError("Training needs an image, and another to validate on.")
        indexes = [] if config.validation else to_hold_out(range(len(head)))
        reserved = {f"number {index}": _read(head[index]) for index in indexes}
        # A stream has no indexes, so its validation images are recognised by their pixels.
        contents = group.collect([_content(rgb) for rgb in reserved.values()])[0]
        self._reserved_contents = {*contents, *held_out} if self._is_stream else set()
        self._reserved_indexes = set(indexes)
        if config.validation:
            files = validation_sample(validation_files(config.validation, notes), True, notes)
            self.read_validation(((path, path) for path in files), notes)
            contents = file_digests(files)
        else:
            self.read_validation(reserved.items(), notes)
        size = None if self._is_stream else len(dataset) - len(indexes)
        self.counts = {"training": size}
        self.record_images(digest(size), [digest(type(dataset).__name__)], contents)
        notes.append(f"Training on a {type(dataset).__name__}. Validation images: {len(contents)}.")
        is_shared = self._is_stream and len(set(group.collect(_content(_read(head[0]))))) == 1
        self._stream = self._items(group.rank, group.size) if is_shared else self._items(0, 1)
        self._pending: dict[tuple[int, int, range], list[Callable[[], list[Tensor]]]] = {}

    def _items(self, first: int, stride: int) -> Iterator[tuple[int, Any]]:
        """Yield every `stride`-th item of an iterable dataset with its number, without end."""

        def epochs() -> Iterator[tuple[int, Any]]:
            while True:
                items = enumerate(self._dataset)
                if (item := next(items, None)) is None:
                    raise UsageError("The dataset is empty when it is iterated over again.")
                yield from itertools.chain([item], items)

        return itertools.islice(epochs(), first, None, stride)

    def crops(self, step: int, side: int, places: range) -> list[Tensor]:
        # A stream is read by one job at a time, and otherwise each crop is a job.
        shares = [places] if self._is_stream else [[place] for place in places]

        def start(step: int) -> list[Callable[[], list[Tensor]]]:
            return [self.start(partial(self._cut, step, side, share)) for share in shares]

        if (jobs := self._pending.pop((step, side, places), None)) is None:
            for job in itertools.chain(*self._pending.values()) if self.workers else ():
                job()  # It was started for other sizes, and may still be reading the stream.
            jobs = start(step)
        crops = [crop for job in jobs for crop in job()]
        self._pending = {(step + 1, side, places): start(step + 1)}
        return crops

    def _cut(self, step: int, side: int, places: Collection[int]) -> list[Tensor]:
        generators = (np.random.default_rng([self.seed, step, place]) for place in places)
        return [
            random_crop(self._draw(side, each), side, self.augment, each) for each in generators
        ]

    def _draw(self, side: int, random: np.random.Generator) -> Tensor:
        """Return the next image that may be trained on, and is large enough."""
        cause = "It is a validation image."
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
                self.broken = self.broken | {f"number {number}"}
                cause = str(error)
                continue
            if min(rgb.shape[:2]) < side:
                cause = f"It has {rgb.shape[1]}×{rgb.shape[0]} pixels, and the crops {side}×{side}."
            elif not (self._reserved_contents and _content(rgb) in self._reserved_contents):
                return as_tensor(rgb)
        raise UsageError(f"The dataset gives no image that can be trained on. {cause}")
