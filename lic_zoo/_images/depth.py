"""Samples of more than 8 bits, and their mapping to the model's range of 0 to 1."""

from dataclasses import dataclass

import numpy as np

HIGHEST = 0xFFFF
SIGNED_OFFSET = 0x8000

_TAIL = 0.001  # The bulk of the samples leaves out this fraction at each end.
_OUTLIER_RATIO = 4  # There are outliers if the whole range is this many times the bulk's range.


@dataclass(frozen=True)
class Depth:
    """The mapping that the decoder uses to restore 16-bit values from the model's output.

    Attributes:
        bits: The original's bit depth. Its samples are scaled to 16 bits.
        low: The value that the model sees as 0.
        high: The value that the model sees as 1.
        signed: Whether the original is signed. `SIGNED_OFFSET` is then added to every value.
        outliers: (H, W, 1 or 3). Holds value − low, modulo 2¹⁶, for each sample outside the range
            from low to high, and 0 for the others.
    """

    bits: int
    low: int
    high: int
    signed: bool = False
    outliers: np.ndarray | None = None

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        """Convert (H, W, C) from the range 0 to 1 back to uint16."""
        offsets = np.rint(scaled * np.float32(self.high - self.low)).astype(np.uint16)
        if self.outliers is not None:
            offsets = np.where(self.outliers > 0, self.outliers, offsets)
        return offsets + np.uint16(self.low)


def _used_range(samples: np.ndarray) -> tuple[int, int]:
    """Return the lowest and the highest value, ignoring outliers.

    A hot pixel or a marker for missing data would otherwise leave few levels for the real data.
    """
    counts = np.zeros(HIGHEST + 1, np.int64)
    for part in np.array_split(samples, 1 + (samples.size >> 22)):  # bincount widens its input.
        counts += np.bincount(part.ravel(), minlength=len(counts))
    values = np.flatnonzero(counts)
    if len(inner := values[1:-1]):
        shares = np.cumsum(counts[inner]) / counts[inner].sum()
        first, last = inner[np.searchsorted(shares, [_TAIL, 1 - _TAIL])]
        if 0 < _OUTLIER_RATIO * (span := last - first) < values[-1] - values[0]:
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
    """Scale samples to uint16, so that `highest` becomes 65535."""
    return np.rint(samples * np.float64(HIGHEST / highest)).clip(0, HIGHEST).astype(np.uint16)


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    """Scale the full range of a 16-bit type, or floats from 0 to 1, to uint8."""
    if samples.dtype.kind == "f":
        return np.rint(samples.astype(np.float32, copy=False) * 255).astype(np.uint8)
    if samples.dtype.itemsize == 1:
        return samples
    return ((unsigned(samples).astype(np.uint32) + 128) // 257).astype(np.uint8)
