"""Choosing the image that each crop is cut from.

A *place* is a position in the batch, counted over all processes. For a given batch size, the image
at a place depends only on the seed, the step and the place. A run therefore sees the same batches
after resuming, and with any number of processes or workers.

Decoding a large image costs far more than cropping it. If the training set does not fit in the
cache, one draw of a large image therefore serves a *group* of eight crops, at the same place and at
least 17 steps apart. That is longer than the ten steps or so over which an optimiser's momentum
averages the gradients. To make up for the fewer draws, large images are drawn without replacement,
in shuffled epochs. All other images are drawn independently for each crop.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lic_zoo._training.data import Corpus

CROPS_PER_DECODE = 8

_MIN_STRIDE = 17
_LARGE_PIXELS = 1 << 20

# These keep the groups' and the epochs' random numbers apart from the other streams of the seed.
_GROUP_STREAM, _EPOCH_STREAM = 2, 3


class Draw(NamedTuple):
    """An image, and the crops to cut from it.

    Attributes:
        paths: The images of the pool that was drawn.
        chosen: The position of the drawn image in `paths`.
        generators: For each step that gets a crop, the generator of its position and augmentation.
    """

    paths: list[Path]
    chosen: int
    generators: dict[int, np.random.Generator]


def _group_of(step: int, place: int) -> range:
    """Return the steps that would share a large image with `step`. The first may be negative.

    Each place starts a group at every eighth step, so the decoding is spread evenly over time. With
    an odd stride, these groups cover every step exactly once. The stride differs between places, so
    that the images of one batch do not come back together.
    """
    stride = _MIN_STRIDE + 2 * (place % CROPS_PER_DECODE)
    earlier = (step + place) * pow(stride, -1, CROPS_PER_DECODE) % CROPS_PER_DECODE
    return range(step - earlier * stride, step + (CROPS_PER_DECODE - earlier) * stride, stride)


@functools.lru_cache(16)
def _epoch_order(seed: int, epoch: int, pool: int, length: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch, pool, _EPOCH_STREAM]).permutation(length)


class Sampler:
    """Draws images whose sides are at least `crop` pixels, according to the pools' shares."""

    def __init__(
        self, corpus: Corpus, crop: int, seed: int, batch_size: int, cache_bytes: int
    ) -> None:
        pixels = [
            {path: math.prod(size) for path, size in pool.sizes.items() if min(size) >= crop}
            for pool in corpus.pools
        ]
        overflows_cache = 3 * sum(sum(pool.values()) for pool in pixels) > cache_bytes
        self._paths = [list(pool) for pool in pixels]
        self._is_large = [
            (np.array(list(pool.values())) > _LARGE_PIXELS) & overflows_cache for pool in pixels
        ]
        self._large = [np.flatnonzero(is_large) for is_large in self._is_large]
        shares = np.array([pool.share for pool in corpus.pools])
        self._shares = shares / shares.sum()
        self._seed = seed
        self._batch_size = batch_size

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *key])

    def _choose(self, random: np.random.Generator) -> tuple[int, int]:
        """Return a random pool, and a random position in it."""
        pool = random.choice(len(self._paths), p=self._shares) if len(self._paths) > 1 else 0
        return pool, int(random.integers(len(self._paths[pool])))

    def _draw_large(self, step: int, place: int) -> Draw | None:
        """Return the draw of this crop's group, or None if the group gets small images."""
        group = _group_of(step, place)
        pool, chosen = self._choose(self._generator(group[-1], place, _GROUP_STREAM))
        if not self._is_large[pool][chosen]:
            return None
        large = self._large[pool]
        group_number = group[-1] // CROPS_PER_DECODE * self._batch_size + place
        epoch, position = divmod(group_number, len(large))
        chosen = int(large[_epoch_order(self._seed, epoch, pool, len(large))[position]])
        generators = {later: self._generator(later, place) for later in group if later >= step}
        return Draw(self._paths[pool], chosen, generators)

    def draw(self, step: int, place: int) -> Draw:
        """Return the image at this step and place, with any later steps that it also serves."""
        if any(map(len, self._large)) and (draw := self._draw_large(step, place)):
            return draw
        # Large images have had their chance above. Drawing again until the image is small leaves
        # every image with the probability that it has in a single draw.
        random = self._generator(step, place)
        while True:
            pool, chosen = self._choose(random)
            if not self._is_large[pool][chosen]:
                return Draw(self._paths[pool], chosen, {step: random})
