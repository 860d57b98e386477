"""Converts between the (B, C, H, W) tensors and the flat arrays that `_bitstream` codes."""

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.pass_layout import PassModel
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.state import Prediction
from lic_zoo.layers import put, take


def gather(tensor: Tensor, prediction: Prediction, image: int = 0) -> Tensor:
    """Return the elements that a pass codes in one image of the batch, as a flat tensor.

    They are ordered by row, then by column, then by channel.
    """
    column = take(tensor.detach()[image : image + 1], prediction.positions)
    flat = column.permute(0, 2, 3, 1).flatten()
    return flat if prediction.elements is None else flat[prediction.elements]


def scatter(flat: Tensor, prediction: Prediction) -> Tensor:
    """Invert `gather`: return a (1, C, H, W) tensor that is zero outside the pass."""
    _, channels, *size = prediction.mean.shape
    count = prediction.positions.shape[0]
    if prediction.elements is not None:
        flat = flat.new_zeros(count * channels).index_put_((prediction.elements,), flat)
    return put(flat.view(1, count, 1, channels).permute(0, 3, 1, 2), prediction.positions, size)


def to_elements(tensor: Tensor, prediction: Prediction, image: int = 0) -> np.ndarray:
    """Return the result of `gather` as a NumPy array."""
    return gather(tensor, prediction, image).cpu().numpy()


def to_map(elements: np.ndarray, prediction: Prediction) -> Tensor:
    """Return the result of `scatter` for a NumPy array, on the device of the prediction."""
    return scatter(torch.from_numpy(elements).to(prediction.mean), prediction)


def pass_model(model: EntropyModel, prediction: Prediction, image: int = 0) -> PassModel:
    """Convert the prediction for one image of the batch to NumPy arrays for the range coder."""
    if prediction.scale is None:
        numbers = np.arange(prediction.channels.start, prediction.channels.stop, dtype=np.uint16)
        channels = np.tile(numbers, len(prediction.positions))
        if prediction.elements is not None:
            channels = channels[prediction.elements.cpu().numpy()]
        return PassModel(prediction.latent, len(channels), channels, (), None, False)
    maps = prediction.scale, *prediction.extra
    parameters = tuple(to_elements(values, prediction, image) for values in maps)
    keep = None if prediction.keep is None else to_elements(prediction.keep, prediction, image)
    lossless = model.recipe.skipping == "lossless"
    size, is_wavefront = len(parameters[0]), prediction.wavefront is not None
    return PassModel(prediction.latent, size, None, parameters, keep, lossless, is_wavefront)
