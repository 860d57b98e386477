"""Replacing the colours under fully transparent pixels with ones that cost few bits."""

from dataclasses import replace

import numpy as np
from PIL import Image

from lic_zoo._images.picture import Picture


def has_hidden_detail(picture: Picture) -> bool:
    """Return True if the fully transparent pixels have more than one colour."""
    if picture.alpha is None:
        return False
    hidden = picture.rgb[picture.alpha == 0]
    return bool((hidden != hidden[:1]).any())


def _resized(plane: np.ndarray, shape: tuple[int, ...], method: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(plane).resize((shape[1], shape[0]), method))


def _fill(weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fill a plane's gaps from a pyramid of its coarser copies. `weighted` is values × weights."""
    if weights.size == 1:
        return weighted / np.maximum(weights, 1e-20)
    half = tuple((side + 1) // 2 for side in weights.shape)
    coarse = _fill(*(_resized(plane, half, Image.Resampling.BOX) for plane in (weighted, weights)))
    return weighted + (1 - weights) * _resized(coarse, weights.shape, Image.Resampling.BILINEAR)


def smoothed(picture: Picture) -> Picture:
    """Extend the visible colours smoothly into the transparent pixels, which saves bits."""
    if picture.alpha is None or picture.alpha.all():
        return picture
    visible, rgb = (picture.alpha > 0).astype(np.float32), picture.rgb.copy()
    for plane in rgb.transpose(2, 0, 1):
        filled = _fill(plane * visible, visible)
        plane[...] = filled if picture.depth else np.rint(filled)
    return replace(picture, rgb=rgb)
