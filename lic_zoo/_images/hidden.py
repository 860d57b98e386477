"""Replacing the colours under fully transparent pixels with ones that cost few bits."""

from dataclasses import replace

import numpy as np
from PIL import Image

from lic_zoo._images.picture import Picture


def has_hidden_detail(picture: Picture) -> bool:
    """Return whether the colours under alpha 0 differ from each other."""
    if picture.alpha is None:
        return False
    hidden = picture.rgb[picture.alpha == 0]
    return bool((hidden != hidden[:1]).any())


def _resized(plane: np.ndarray, shape: tuple[int, ...], method: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(plane).resize((shape[1], shape[0]), method))


def _spread(weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fill the gaps of a plane from ever coarser copies of it. `weighted` is values × weights."""
    if weights.size == 1:
        return weighted / np.maximum(weights, 1e-20)
    half = tuple((side + 1) // 2 for side in weights.shape)
    coarse = _spread(
        *(_resized(plane, half, Image.Resampling.BOX) for plane in (weighted, weights))
    )
    return weighted + (1 - weights) * _resized(coarse, weights.shape, Image.Resampling.BILINEAR)


def smoothed(picture: Picture) -> Picture:
    """Continue the visible colours smoothly under alpha 0, which suits a lossy codec."""
    if picture.alpha is None or picture.alpha.all():
        return picture
    visible, rgb = (picture.alpha > 0).astype(np.float32), picture.rgb.copy()
    for plane in rgb.transpose(2, 0, 1):
        filled = _spread(plane * visible, visible)
        plane[...] = filled if picture.depth else np.rint(filled)
    return replace(picture, rgb=rgb)
