"""The codec's own representation of an image, and the one way from samples to it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from PIL import Image

from lic_zoo.errors import ImageError

HIGHEST = 0xFFFF
SIGNED_OFFSET = 0x8000
NARROW = 1 / 8
"""Data that spans less than this share of its type's range is too coarse in 8 bits."""

_STRIP = 1 << 18  # In pixels. Large images are converted in strips, which bounds the memory.
_LEVEL_TOLERANCE = 0.02  # float32 represents a 16-bit level to within about 0.004.
_CANDIDATES, _NEAR, _LEAST_DETAIL = 128, 1 / 8, 1 / 4
_ANY_OUTLIERS, _OUTLIER_WEIGHT, _PAST_GAP = 0.15, 16, 1 / 8


@dataclass(frozen=True)
class Depth:
    """The mapping that the decoder uses to restore 16-bit values from the model's output.

    Attributes:
        bits: The original's bit depth. Unsigned samples are scaled to 16 bits.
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

    def restore(self, scaled: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Convert rows of the image from the range 0 to 1 back to the original's type."""
        values = np.rint(scaled * np.float32(self.high - self.low)).astype(np.uint16)
        if self.outliers is not None:
            values = np.where(self.outliers[rows] > 0, self.outliers[rows], values)
        values += np.uint16(self.low)
        return (values - np.uint16(SIGNED_OFFSET)).astype(self.dtype) if self.signed else values

    @property
    def dtype(self) -> str:
        return "uint16" if not self.signed else "int16" if self.bits > 8 else "int8"


@dataclass(frozen=True)
class Picture:
    """An upright image, together with its colour information and metadata.

    Attributes:
        rgb: (H, W, 3), as uint8 or as floats from 0 to 1. A grey image has three equal channels.
        grey: Whether the decoder takes the mean of the channels.
        alpha: (H, W) as uint8 or uint16, not premultiplied.
        tags: The colour information, the resolution and any metadata, by their names in the file.
        depth: The mapping from `rgb` to the original's values, unless those are uint8.
        as_rgb: Whether a grey image is returned with three channels.
        real: (H, W, 3), False for outliers and for invisible samples. None if there are none.
        converted: Whether the samples differ from the original's, as they do for CMYK.
    """

    rgb: np.ndarray
    grey: bool = False
    alpha: np.ndarray | None = None
    tags: dict[str, bytes] = field(default_factory=dict)
    depth: Depth | None = None
    as_rgb: bool = False
    real: np.ndarray | None = None
    converted: bool = False

    @property
    def colours(self) -> int:
        return 1 if self.grey and not self.as_rgb else 3

    @property
    def real_share(self) -> float:
        return 1.0 if self.real is None or not self.real.any() else float(self.real.mean())

    def at_real_samples(self, decoded: np.ndarray) -> np.ndarray:
        """Return a decoded copy of `rgb`, with no error in the samples that are not real data."""
        return decoded if self.real is None else np.where(self.real, decoded, self.rgb)

    def samples(self) -> np.ndarray:
        """Return (H, W, C) with any alpha last, in the original's type."""
        if not self.depth and not self.grey and self.alpha is None:
            return self.rgb
        shape = *self.rgb.shape[:2], self.colours + (self.alpha is not None)
        samples = np.empty(shape, self.depth.dtype if self.depth else np.uint8)
        for rows in strips(samples):
            part = self.rgb[rows]
            if self.depth:
                part = part / np.float32(255) if part.dtype == np.uint8 else part
                part = self.depth.restore(part.mean(2, keepdims=True) if self.grey else part, rows)
            elif self.grey:  # The channels' errors partly cancel in their mean.
                part = (part.sum(2, np.uint16, keepdims=True) + 1) // 3
            samples[rows, :, : self.colours] = part
            if self.alpha is not None:
                factor = np.int32(257 if samples.itemsize > self.alpha.itemsize else 1)
                lowest = np.iinfo(samples.dtype).min
                samples[rows, :, -1] = self.alpha[rows].astype(np.int32) * factor + lowest
        return samples


def strips(image: np.ndarray) -> list[slice]:
    step = max(_STRIP // image.shape[1], 1)
    return [slice(top, top + step) for top in range(0, len(image), step)]


def rescaled(samples: np.ndarray, white: float, dtype: Any) -> np.ndarray:
    """Scale samples so that `white` becomes the highest value of `dtype`."""
    highest = np.iinfo(dtype).max
    return np.rint(samples * np.float64(highest / white)).clip(0, highest).astype(dtype)


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    """Scale uint16, or floats from 0 to 1, to uint8."""
    if samples.dtype.kind == "f":
        return np.rint(samples.astype(np.float32, copy=False) * 255).astype(np.uint8)
    return (
        samples
        if samples.itemsize == 1
        else ((samples.astype(np.uint32) + 128) // 257).astype("u1")
    )


def without_invisible(samples: np.ndarray) -> np.ndarray:
    """Give all pixels under alpha 0 the colour of the first visible pixel.

    The range and the set of the values are then those of the visible samples alone.
    """
    if samples.shape[2] in (1, 3) or not (hidden := samples[..., -1] <= 0).any():
        return samples
    first = np.unravel_index(hidden.argmin(), hidden.shape)
    samples = samples.copy()
    samples[hidden, :-1] = 0 if hidden.all() else samples[first][:-1]
    return samples


def from_floats(samples: np.ndarray, prefer_8_bits: bool) -> tuple[np.ndarray, bool]:
    """Round floats from 0 to 1 to integers, and say whether they were such levels already.

    With `prefer_8_bits`, the result is uint8, unless the data is narrow or has 16-bit levels.
    """
    low, high = float(samples.min()), float(samples.max())
    if not -1 / 512 <= low <= high <= 1 + 1 / 512:
        raise ImageError(
            f"its floats run from {low:g} to {high:g}, but they must run from 0 to 1. Scale or "
            "clamp them, or convert them to 8-bit or 16-bit integers."
        )
    span = np.ptp(samples[..., : 1 if samples.shape[2] < 3 else 3])
    deep = rescaled(floats := samples.astype(np.float32), 1, np.uint16)
    exact = bool(np.abs(floats * HIGHEST - deep).max() < _LEVEL_TOLERANCE)
    needs_16_bits = (deep % 257).any() and samples.itemsize > 2 if exact else 0 < span < NARROW
    if prefer_8_bits and not needs_16_bits:
        return to_8_bits(floats.clip(0, 1)), exact
    if not exact and 0 < span < 1 / 257:
        raise ImageError(
            f"its floats run only from {low:g} to {high:g}, which 16 bits would reduce to fewer "
            "than 256 levels. Scale them to run from 0 to 1."
        )
    return deep, exact


def _real_range(samples: np.ndarray) -> tuple[int, int]:
    """Return the range of the real data in uint16 samples. The rest is stored exactly.

    A narrow range is coded more precisely, but each outlier costs bits. The range minimises

        log2(high − low) + 0.15 + 16 · ∛(detail outside / detail inside)

    where the last two terms apply only if there are outliers. A sample is *detail* if it is near
    its left and upper neighbours, but equals neither. Hot pixels and markers for missing data are
    not, however many they are. Detail counts for less beyond an empty gap wider than the range.
    """
    counts, near = np.zeros((2, HIGHEST + 1), np.int64), np.ptp(samples) * _NEAR
    for rows in strips(samples):
        part = samples[rows].astype(np.int32)
        steps = np.abs(part[1:, 1:] - np.stack([part[:-1, 1:], part[1:, :-1]]))
        detail = part[1:, 1:][((steps > 0) & (steps < near)).all(0)]
        counts += [np.bincount(each.ravel(), minlength=HIGHEST + 1) for each in (part, detail)]
    values = np.flatnonzero(counts[0])
    seen = np.append(0, np.cumsum(counts[1, values]))  # The detail below each value.
    below = seen + 0.01 * np.arange(len(seen))  # A flat graphic has levels, but no detail.
    gaps = np.diff(values, prepend=values[0], append=values[-1])

    # The candidate ends are evenly spaced in detail, or lie beside the widest gaps.
    quantiles = np.searchsorted(below, np.linspace(0, below[-1], 2 * _CANDIDATES))
    widest = np.argsort(gaps, kind="stable")[-_CANDIDATES:]
    last = np.unique(np.concatenate([quantiles, widest, widest - 1]).clip(0, len(values) - 1))
    first, end = last[:, None], last + 1
    span = (values[last] - values[first]).clip(1)
    inside = (below[end] - below[first]).clip(1e-9)
    under = np.where(gaps[first] > span, _PAST_GAP * seen[first], below[first])
    over = np.where(gaps[end] > span, _PAST_GAP * (seen[-1] - seen[end]), below[-1] - below[end])
    cost = np.log2(span) + _ANY_OUTLIERS + _OUTLIER_WEIGHT * np.cbrt((under + over) / inside)
    cost[(first > last) | (inside < _LEAST_DETAIL * below[-1])] = np.inf
    cost[0, -1] = np.log2(span[0, -1])
    row, column = np.unravel_index(cost.argmin(), cost.shape)
    return int(values[last[row]]), int(values[last[column]])


def to_picture(samples: np.ndarray, bits: int, is_palette: bool = False) -> Picture:
    """Convert (H, W, C) of grey or RGB, with optional alpha, in 8-bit or 16-bit integers."""
    signed, has_alpha = samples.dtype.kind == "i", samples.shape[2] in (2, 4)
    if signed and has_alpha:
        raise ImageError("it has both signed samples and alpha. Drop the alpha, or the sign.")
    alpha = real = depth = None
    if has_alpha:
        samples = without_invisible(samples)
        samples, alpha = samples[..., :-1], samples[..., -1]
        alpha = alpha if alpha.itemsize > 1 and (alpha % 257).any() else to_8_bits(alpha)
        real = (alpha > 0)[..., None]
    as_rgb = (
        samples.shape[2] == 3
        and all(  # A sparse grid rules out most images at once.
            (part == part[..., :1]).all() for part in (samples[::64, ::64], samples)
        )
    )
    samples = samples[..., :1] if as_rgb else samples
    if signed or samples.itemsize > 1:
        samples = samples.astype(np.uint16) + np.uint16(SIGNED_OFFSET * signed)
        low, high = _real_range(samples)
        outside = (samples != (inside := samples.clip(low, high))) & (real is None or real)
        outliers = (samples - np.uint16(low)) * outside if outside.any() else None
        real = ~outside if real is None else real & ~outside
        samples = (inside - np.uint16(low)) / np.float32(max(high - low, 1))
        depth = Depth(bits, low, high, signed, outliers)
    grey = samples.shape[2] == 1
    rgb = samples.repeat(3, 2) if grey else np.require(samples, requirements=["C", "W"])
    real = None if real is None or real.all() else np.broadcast_to(real, rgb.shape)
    return Picture(rgb, grey, alpha, {}, depth, as_rgb and not is_palette, real)


def _resized(plane: np.ndarray, shape: tuple[int, ...], method: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(plane).resize((shape[1], shape[0]), method))


def _fill(weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fill a plane's gaps from a pyramid of its coarser copies. `weighted` is values × weights."""
    if weights.size == 1:
        return weighted / np.maximum(weights, 1e-20)
    half = tuple((side + 1) // 2 for side in weights.shape)
    sums, counts = (4 * _resized(each, half, Image.Resampling.BOX) for each in (weighted, weights))
    coarse = _fill(sums / np.maximum(counts, 1), np.minimum(counts, 1))
    return weighted + (1 - weights) * _resized(coarse, weights.shape, Image.Resampling.BILINEAR)


def smoothed(picture: Picture) -> Picture:
    """Extend the real data smoothly over outliers and invisible pixels, which saves bits."""
    if picture.real is None:
        return picture
    rgb = picture.rgb.copy()
    for plane, real in zip(rgb.transpose(2, 0, 1), picture.real.transpose(2, 0, 1), strict=True):
        filled = _fill(plane * (weights := real.astype(np.float32)), weights)
        plane[...] = filled if picture.depth else np.rint(filled)
    return replace(picture, rgb=rgb)
