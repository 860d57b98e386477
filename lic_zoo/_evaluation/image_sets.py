"""Identifying a set of test images, and recognising the standard sets that papers use."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

STANDARD_SETS = {"kodak": "Kodak", "tecnick": "Tecnick", "clic": "CLIC"}
"""The titles of the sets with published curves. `clic` is CLIC's professional validation set."""

_KODAK_CHECKSUMS = 44678422297
_CLIC_PIXELS = 91_451_931


class ImageFacts(NamedTuple):
    """The size, hashes and properties of an image's pixels, after any crop."""

    path: Path
    size: tuple[int, int]
    checksum: int
    digest: str
    grey: bool
    flat: bool
    cropped: bool


def image_facts(path: Path, rgb: np.ndarray, cropped: bool = False) -> ImageFacts:
    data = rgb.tobytes()
    size = rgb.shape[1], rgb.shape[0]
    digest = xxhash.xxh3_128_hexdigest(data, seed=size[0])
    grey, flat = bool((rgb == rgb[..., :1]).all()), bool((rgb == rgb[0, 0]).all())
    return ImageFacts(path, size, zlib.crc32(data), digest, grey, flat, cropped)


def recognise(images: Sequence[ImageFacts]) -> str | None:
    """Return the key of the standard set that these images form, or None.

    The set must be complete, uncropped and in colour.
    """
    if any(image.cropped for image in images) or all(image.grey for image in images):
        return None
    if len(images) == 24 and sum(image.checksum for image in images) == _KODAK_CHECKSUMS:
        return "kodak"
    if len(images) == 100 and all(image.size == (1200, 1200) for image in images):
        return "tecnick"
    if len(images) == 41 and sum(w * h for w, h in (i.size for i in images)) == _CLIC_PIXELS:
        return "clic"
    return None


@dataclass(frozen=True)
class ImageSet:
    """The images that a curve's means were taken over.

    Attributes:
        name: The title of a standard set, or else the name of the images' folder.
        standard: The key in `STANDARD_SETS`, if the images are one of those sets.
        digest: A hash of the pixels, if they are known.
        listing: A hash of the file names and pixel counts, if they are known.
    """

    name: str
    standard: str | None = None
    digest: str | None = None
    listing: str | None = None

    def same_images(self, other: "ImageSet") -> bool:
        if self.digest and other.digest:
            return self.digest == other.digest
        if self.standard and self.standard == other.standard:
            return True
        return self.listing is not None and self.listing == other.listing


def _hashed(items: Sequence[object]) -> str:
    return xxhash.xxh3_128_hexdigest(ascii(sorted(map(ascii, items))).encode())


def listed_set(pixels: dict[str, int], standard: str | None, digest: str | None = None) -> ImageSet:
    """Return the `ImageSet` for a mapping from each image's path to its pixel count."""
    folder = Path(os.path.commonpath([os.path.abspath(path) for path in pixels])).name
    listing = _hashed([(Path(path).name, count) for path, count in pixels.items()])
    return ImageSet(
        STANDARD_SETS[standard] if standard else folder or "images", standard, digest, listing
    )


def image_set(images: Sequence[ImageFacts]) -> ImageSet:
    pixels = {str(image.path): image.size[0] * image.size[1] for image in images}
    return listed_set(pixels, recognise(images), _hashed([image.digest for image in images]))
