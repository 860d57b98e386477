"""Samples of more than 8 bits, and their mapping to the model's range of 0 to 1."""

from dataclasses import dataclass

import numpy as np

HIGHEST = 0xFFFF
SIGNED_OFFSET = 0x8000

_RARE = 0.001
_FAR = 4


@dataclass(frozen=True)
class Depth:
    """What the decoder needs to give 16-bit values back.

    Attributes:
        bits: The depth of the original. Its samples are scaled to 16 bits.
        low: The value that the model sees as 0.
        high: The value that the model sees as 1.
        signed: Whether the original is signed. `SIGNED_OFFSET` is then added to every value.
        outliers: (H, W, 1 or 3). It has value − low, modulo 2¹⁶, for each sample outside the range
            from low to high, and 0 for the others.
    """

    bits: int
    low: int
    high: int
    signed: bool = False
    outliers: np.ndarray | None = None

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        """Return uint16 for (H, W, C) from 0 to 1."""
        offsets = np.rint(scaled * np.float32(self.high - self.low)).astype(np.uint16)
        if self.outliers is not None:
            offsets = np.where(self.outliers > 0, self.outliers, offsets)
        return offsets + np.uint16(self.low)


def _used_range(samples: np.ndarray) -> tuple[int, int]:
    """Return the lowest and the highest value, without any that lie far from the bulk.

    A hot pixel, or a value that marks missing data, would otherwise leave the rest few levels.
    """
    counts = np.zeros(HIGHEST + 1, np.int64)
    for part in np.array_split(samples, 1 + (samples.size >> 22)):  # bincount widens its input.
        counts += np.bincount(part.ravel(), minlength=len(counts))
    values = np.flatnonzero(counts)
    if len(inner := values[1:-1]):
        shares = np.cumsum(counts[inner]) / counts[inner].sum()
        first, last = inner[np.searchsorted(shares, [_RARE, 1 - _RARE])]
        if 0 < _FAR * (span := last - first) < values[-1] - values[0]:
            values = values[(values >= first - span // 2) & (values <= last + span // 2)]
    return int(values[0]), int(values[-1])


def scale(samples: np.ndarray, bits: int) -> tuple[np.ndarray, Depth]:
    """Stretch the used range of (H, W, C), which is uint16 or int16, to floats from 0 to 1."""
    signed = samples.dtype.kind == "i"
    samples = unsigned(samples)
    low, high = _used_range(samples)
    inside = samples.clip(low, high)
    outside = samples != inside
    outliers = (samples - np.uint16(low)) * outside if outside.any() else None
    scaled = (inside - np.uint16(low)) / np.float32(max(high - low, 1))
    return scaled, Depth(bits, low, high, signed, outliers)


def unsigned(samples: np.ndarray) -> np.ndarray:
    """Shift int16 so that its lowest value is 0, which is how viewers show it."""
    offset = SIGNED_OFFSET if samples.dtype.kind == "i" else 0
    return samples.astype(np.uint16) + np.uint16(offset)


def to_16_bits(samples: np.ndarray, highest: float) -> np.ndarray:
    """Scale samples whose white is `highest`."""
    return np.rint(samples * np.float64(HIGHEST / highest)).clip(0, HIGHEST).astype(np.uint16)


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    """Scale the whole range of uint8, of a 16-bit type, or of floats from 0 to 1."""
    if samples.dtype.kind == "f":
        return np.rint(samples.astype(np.float32, copy=False) * 255).astype(np.uint8)
    if samples.dtype.itemsize == 1:
        return samples
    return ((unsigned(samples).astype(np.uint32) + 128) // 257).astype(np.uint8)
