"""What is passed between the steps of reading an image."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from PIL import Image

from lic_zoo._images.depth import to_8_bits
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ImageError, UsageError

DISCARDABLE = ("frames", "bands")
DEPTH_LOST = "the depth beyond 8 bits"


def checked_discard(discard: str | Iterable[str] | None) -> frozenset[str]:
    """Return the names in a list or in a text, which commas may separate."""
    listed = [discard] if isinstance(discard, str) else discard or []
    if not isinstance(listed, Iterable):
        raise UsageError(f"discard is a list of names, such as ['frames'], but is {discard!r}.")
    names = frozenset(name.strip().lower() for text in listed for name in str(text).split(","))
    if unknown := names.difference(DISCARDABLE):
        name = min(unknown)
        raise UsageError(f"discard does not know '{name}'. {suggest(name, DISCARDABLE)}")
    return names


@dataclass(frozen=True)
class Reading:
    """The user's choices for one image, and what has been left out of it so far."""

    max_pixels: int
    metadata: bool
    discard: frozenset[str]
    lost: list[str] = field(default_factory=list)

    def leave_out(self, kind: str, cause: str) -> None:
        """Refuse the image, unless the user has agreed to lose its other frames or bands."""
        if kind not in self.discard:
            raise ImageError(
                f"{cause}. Split it first, or accept the loss with --discard {kind}, which in "
                f"Python is discard=['{kind}']."
            )


class Source(NamedTuple):
    """An image, and its samples in full if it has more than Pillow's 8 bits.

    Attributes:
        deep: (H, W, C) as uint16 or int16, with 1 to 4 channels.
        bits: The depth that `deep` was scaled from.
    """

    image: Image.Image
    deep: np.ndarray | None = None
    bits: int = 16


def from_samples(samples: np.ndarray, bits: int = 16) -> Source:
    """Return the source for (H, W, C), of 8 or 16 bits."""
    plain = to_8_bits(samples[:, :, 0] if samples.shape[2] == 1 else samples)
    image = Image.fromarray(np.ascontiguousarray(plain))
    return Source(image, samples if samples.itemsize > 1 else None, bits)
