"""The values that the steps of reading an image pass to each other."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from PIL import Image

from lic_zoo._images.depth import to_8_bits
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ImageError, UsageError

DISCARDABLE = ("frames", "bands")


def checked_discard(discard: str | Iterable[str] | None) -> frozenset[str]:
    """Validate the argument `discard`, a list or a comma-separated string, and return its names."""
    listed = [discard] if isinstance(discard, str) else discard or []
    if not isinstance(listed, Iterable):
        raise UsageError(f"discard must be a list, such as ['frames'], but is {discard!r}.")
    names = frozenset(name.strip().lower() for text in listed for name in str(text).split(","))
    if unknown := names.difference(DISCARDABLE):
        name = min(unknown)
        raise UsageError(f"discard has no option '{name}'. {suggest(name, DISCARDABLE)}")
    return names


@dataclass(frozen=True)
class Reading:
    """The options for reading one image. `lost` collects descriptions of the dropped parts."""

    max_pixels: int
    metadata: bool
    discard: frozenset[str]
    lost: list[str] = field(default_factory=list)

    def require_discard(self, kind: str, cause: str) -> None:
        """Raise `ImageError` with this cause, unless `discard` includes `kind`."""
        if kind not in self.discard:
            raise ImageError(
                f"{cause}. Split it first, or accept the loss with --discard {kind}, which in "
                f"Python is discard=['{kind}']."
            )


class Source(NamedTuple):
    """A PIL image, and the data of its file that Pillow cannot hold.

    Attributes:
        deep: The samples of an image with more than 8 bits, as (H, W, C) in uint16 or int16.
        bits: The bit depth that `deep` was scaled from.
        opaque: A transparency mask, (H, W), which is False where the image is transparent.
    """

    image: Image.Image
    deep: np.ndarray | None = None
    bits: int = 16
    opaque: np.ndarray | None = None


def from_samples(samples: np.ndarray, bits: int = 16, cmyk: bool = False) -> Source:
    """Return the source for (H, W, C) of 8 or 16 bits, with 1 to 4 channels."""
    height, width, channels = samples.shape
    mode = "CMYK" if cmyk else ("L", "LA", "RGB", "RGBA")[channels - 1]
    image = Image.frombytes(mode, (width, height), to_8_bits(samples).tobytes())
    return Source(image, samples if samples.itemsize > 1 else None, bits)
