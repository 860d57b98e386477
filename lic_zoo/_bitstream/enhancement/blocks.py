"""Images as DCT coefficients of shape (planes, 8, 8, rows, columns), in levels of 255."""

from collections.abc import Iterator

import numpy as np

SIDE = 8
_STRIP_BLOCKS = 1 << 14

_PLACES = np.arange(SIDE)
_DCT = np.cos(np.outer(_PLACES, _PLACES + 0.5) * np.pi / SIDE)
_DCT /= np.linalg.norm(_DCT, axis=1, keepdims=True)
_BASIS = np.kron(_DCT, _DCT).astype(np.float32)
_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _mixing(channels: int) -> np.ndarray:
    """Return the orthonormal matrix from channels to planes."""
    return (_COLOURS if channels == 3 else np.eye(channels)).astype(np.float32)


def grid(image: np.ndarray) -> tuple[int, int, int]:
    """Return the numbers of planes, and of rows and columns of blocks."""
    height, width, channels = image.shape
    return channels, -(-height // SIDE), -(-width // SIDE)


def strips(image: np.ndarray) -> Iterator[np.ndarray]:
    """Yield views of whole rows of blocks. Working on one at a time bounds the memory."""
    height = SIDE * max(_STRIP_BLOCKS // grid(image)[2], 1)
    return (image[top : top + height] for top in range(0, len(image), height))


def to_coefficients(image: np.ndarray) -> np.ndarray:
    """Transform (H, W, C) from 0 to 1, after repeating its last row and column to fill blocks."""
    planes, rows, columns = grid(image)
    extra = (0, rows * SIDE - image.shape[0]), (0, columns * SIDE - image.shape[1]), (0, 0)
    image = np.pad(image, extra, "edge") if extra[0][1] or extra[1][1] else image
    samples = image.reshape(rows, SIDE, columns, SIDE, planes).transpose(4, 1, 3, 0, 2)
    mixed = 255 * _mixing(planes) @ samples.reshape(planes, -1)
    return (_BASIS @ mixed.reshape(planes, SIDE * SIDE, -1)).reshape(samples.shape)


def to_image(coefficients: np.ndarray) -> np.ndarray:
    """Invert `to_coefficients`. The result includes the padding."""
    planes, _, _, rows, columns = coefficients.shape
    mixed = _BASIS.T @ coefficients.reshape(planes, SIDE * SIDE, -1)
    samples = (_mixing(planes).T / 255 @ mixed.reshape(planes, -1)).reshape(coefficients.shape)
    return samples.transpose(3, 1, 4, 2, 0).reshape(rows * SIDE, columns * SIDE, planes)
