"""The block DCT of the enhancement layer.

Coefficients have the shape (planes, 8, 8, rows, columns), where rows and columns count blocks. A
plane is one channel after an orthonormal colour transform. The unit is one 8-bit level.
"""

from collections.abc import Iterator

import numpy as np

SIDE = 8
_STRIP_BLOCKS = 1 << 14

_INDEXES = np.arange(SIDE)
_DCT = np.cos(np.outer(_INDEXES, _INDEXES + 0.5) * np.pi / SIDE)
_DCT /= np.linalg.norm(_DCT, axis=1, keepdims=True)
_BASIS = np.kron(_DCT, _DCT).astype(np.float32)
_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _mixing(channels: int) -> np.ndarray:
    """Return the orthonormal colour transform, a matrix from channels to planes."""
    return (_COLOURS if channels == 3 else np.eye(channels)).astype(np.float32)


def grid(image: np.ndarray) -> tuple[int, int, int]:
    """Return the number of planes, of rows of blocks and of columns of blocks."""
    height, width, channels = image.shape
    return channels, -(-height // SIDE), -(-width // SIDE)


def strips(image: np.ndarray) -> Iterator[np.ndarray]:
    """Yield views that each hold whole rows of blocks. Coding strip by strip bounds the memory."""
    height = SIDE * max(_STRIP_BLOCKS // grid(image)[2], 1)
    return (image[top : top + height] for top in range(0, len(image), height))


def to_coefficients(image: np.ndarray, step: float = 1) -> np.ndarray:
    """Return the coefficients of (H, W, C) from 0 to 1, divided by `step`.

    The last row and column are repeated to fill whole blocks.
    """
    planes, rows, columns = grid(image)
    extra = (0, rows * SIDE - image.shape[0]), (0, columns * SIDE - image.shape[1]), (0, 0)
    image = np.pad(image, extra, "edge") if extra[0][1] or extra[1][1] else image
    # Two matrix products do the separable transform, and also reorder the axes without a copy.
    vertical = _DCT.astype(np.float32) @ image.reshape(rows, SIDE, -1)
    horizontal = np.einsum("pc,vx->pvxc", 255 / step * _mixing(planes), _DCT).astype(np.float32)
    result = horizontal.reshape(planes * SIDE, -1) @ vertical.reshape(-1, SIDE * planes).T
    return result.reshape(planes, SIDE, rows, SIDE, columns).transpose(0, 3, 1, 2, 4)


def to_image(coefficients: np.ndarray) -> np.ndarray:
    """Invert `to_coefficients`. The result includes the padding."""
    planes, _, _, rows, columns = coefficients.shape
    mixed = _BASIS.T @ coefficients.reshape(planes, SIDE * SIDE, -1)
    samples = (_mixing(planes).T / 255 @ mixed.reshape(planes, -1)).reshape(coefficients.shape)
    return samples.transpose(3, 1, 4, 2, 0).reshape(rows * SIDE, columns * SIDE, planes)
