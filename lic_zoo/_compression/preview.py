"""Progressive previews, which decode the first slices and set the rest to their predicted means."""

import torch
from torch import Tensor

from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.state import Prediction, Step
from lic_zoo._network.walk import walk
from lic_zoo.interfaces import Quantizer


def preview(
    model: EntropyModel,
    decode: Step,
    quantizer: Quantizer,
    size: tuple[int, int],
    rate: Tensor,
    slices: int,
) -> Tensor:
    """Return the preview's ŷ for one tile.

    Every slice is read first, because the next tile's symbols follow this tile's in the bitstream.
    """
    read: list[Tensor] = []
    shown = model.layout.before(slices)

    def record(prediction: Prediction) -> Tensor:
        read.append(decode(prediction))
        return read[-1]

    def replay(prediction: Prediction) -> Tensor:
        symbols = read.pop(0)
        later = prediction.latent == "y" and prediction.channels.start >= shown
        return torch.zeros_like(symbols) if later else symbols

    walk(model, record, quantizer, size, rate)
    return walk(model, replay, quantizer, size, rate, skip=False)
