"""The codec's own representation of an image."""

from dataclasses import dataclass, field

import numpy as np

from lic_zoo._images.depth import Depth


@dataclass(frozen=True)
class Picture:
    """An image with its orientation applied, together with its colour information and metadata.

    Attributes:
        rgb: (H, W, 3), as uint8, or as floats from 0 to 1 if `depth` is set. A grey image has three
            equal channels.
        grey: Whether the image is decoded to one channel.
        alpha: (H, W) as uint8 or uint16, not premultiplied.
        colour: An `icc` profile, and the bodies of PNG's `gAMA`, `cHRM`, `sRGB` and `cICP` chunks.
        metadata: `exif` and `xmp`, if the user asked to keep them.
        depth: The mapping from `rgb` to 16-bit values, if the original has more than 8 bits.
    """

    rgb: np.ndarray
    grey: bool = False
    alpha: np.ndarray | None = None
    colour: dict[str, bytes] = field(default_factory=dict)
    metadata: dict[str, bytes] = field(default_factory=dict)
    depth: Depth | None = None

    def samples(self) -> np.ndarray:
        """Return (H, W, C) with any alpha last. The type is uint16 if `depth` is set, or uint8."""
        samples = self.rgb
        if self.depth:
            samples = self.depth.restore(samples.mean(2, keepdims=True) if self.grey else samples)
        elif self.grey:  # The channels' errors partly cancel in their mean.
            samples = ((samples.sum(2, np.uint16, keepdims=True) + 1) // 3).astype(np.uint8)
        if self.alpha is None:
            return samples
        factor = 257 if samples.itemsize > self.alpha.itemsize else 1
        return np.dstack([samples, self.alpha.astype(samples.dtype) * factor])
