"""Converts passes to the flat arrays that `_bitstream` codes, and runs the trellis on them."""

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.coders import StreamEncoder
from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.pass_layout import PassModel, select, split_for_trellis
from lic_zoo._bitstream.trellis import MAX_OFFSET, search
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate, LikelihoodFunction, assemble
from lic_zoo._network.passes import Prediction
from lic_zoo.interfaces import Latents, Trellis
from lic_zoo.layers import put, take


def gather(tensor: Tensor, prediction: Prediction) -> Tensor:
    """Return the N elements that a pass codes in each image, (B, N).

    They are ordered by row, then by column, then by channel.
    """
    rows = take(tensor.detach(), prediction.positions).permute(0, 2, 3, 1).flatten(1)
    return rows if prediction.elements is None else rows.index_select(1, prediction.elements)


def scatter(rows: Tensor, prediction: Prediction) -> Tensor:
    """Invert `gather`: return a (B, C, H, W) tensor that is zero outside the pass."""
    batch, channels, *size = prediction.mean.shape
    count = prediction.positions.shape[0]
    if prediction.elements is not None:
        rows = rows.new_zeros(batch, count * channels).index_copy_(1, prediction.elements, rows)
    column = rows.view(batch, count, 1, channels).permute(0, 3, 1, 2)
    return put(column, prediction.positions, size)


def to_elements(tensor: Tensor, prediction: Prediction) -> np.ndarray:
    """Return the result of `gather` as a NumPy array."""
    return gather(tensor, prediction).cpu().numpy()


def to_map(elements: np.ndarray, prediction: Prediction) -> Tensor:
    """Return the result of `scatter` for a NumPy array, on the device of the prediction."""
    return scatter(torch.from_numpy(elements).to(prediction.mean), prediction)


def pass_models(model: EntropyModel, prediction: Prediction) -> list[PassModel]:
    """Convert the prediction for each image of the batch to NumPy arrays for the range coder."""
    latent, batch = prediction.latent, len(prediction.mean)
    if prediction.scale is None:
        numbers = np.arange(prediction.channels.start, prediction.channels.stop, dtype=np.uint16)
        channels = np.tile(numbers, len(prediction.positions))
        if prediction.elements is not None:
            channels = channels[prediction.elements.cpu().numpy()]
        return [PassModel(latent, len(channels), channels, (), None, False)] * batch
    rows = [to_elements(values, prediction) for values in (prediction.scale, *prediction.extra)]
    keeps = [None] * batch if prediction.keep is None else to_elements(prediction.keep, prediction)
    lossless, is_wavefront = model.recipe.skipping == "lossless", prediction.wavefront is not None
    return [
        PassModel(latent, rows[0].shape[1], None, tuple(parameters), keep, lossless, is_wavefront)
        for keep, *parameters in zip(keeps, *rows, strict=True)
    ]


def as_coded(model: EntropyModel, latents: Latents) -> Estimate:
    """Return the `Step` that the encoder uses, with the quantizer's trellis if it has one."""
    settings = model.quantizer.trellis
    if settings is None or latents.nearest:
        return Estimate(model, latents)
    return TrellisEstimate(model, latents, settings)


class _TableChooser(StreamEncoder):
    """Chooses the same tables as the encoder, but does not compute the drift guard.

    The search needs only the tables. The guard is computed when the symbols are written.
    """

    def guarded(self, decisions: Decisions) -> np.ndarray:
        return decisions.chosen


class TrellisEstimate(Estimate):
    """A `Step` that chooses the symbols of y by a Viterbi search through the trellis.

    The search runs on the CPU, once for each pass of the whole batch. It is not differentiable, so
    the symbols and likelihoods get the gradients of scalar quantization.
    """

    trellis: Trellis

    def __init__(self, model: EntropyModel, latents: Latents, settings: Trellis) -> None:
        super().__init__(model, latents)
        self.trellis = settings
        self._tables = coding_tables(model)
        self._trellis_bits: list[tuple[Prediction, np.ndarray]] = []
        """For each pass, the bits of each image's elements, or 0 where the trellis is not used."""

    def choose(self, offsets: Tensor, prediction: Prediction, coded: Tensor) -> Tensor:
        scalar = super().choose(offsets, prediction, coded)
        if prediction.latent == "z":
            return scalar
        targets, symbols = to_elements(offsets, prediction), to_elements(scalar, prediction)
        chooser = _TableChooser(self._tables, self.model.recipe.drift)
        chosen, problems = [], []
        for model, own in zip(pass_models(self.model, prediction), targets, strict=True):
            # Elements that are very likely to be 0 bypass the trellis, and keep their symbols.
            selection = select(chooser, model, self._tables)
            _, wide = split_for_trellis(selection, model.size, self._tables, self.trellis)
            if not (np.abs(own[wide.places]) < MAX_OFFSET).all():
                raise chooser.failure("y")
            chosen.append(wide.places)
            problems.append((own[wide.places], wide.tables, wide.which))
        bits = np.zeros(targets.shape, np.float32)
        for image, (multiples, spent) in enumerate(search(problems, self.trellis)):
            symbols[image, chosen[image]] = self.trellis.offsets(multiples)
            bits[image, chosen[image]] = spent
        self._trellis_bits.append((prediction.without_activations(), bits))
        found = to_map(symbols, prediction)
        return found + (scalar - scalar.detach()) if scalar.requires_grad else found

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        scalar = super().latent_likelihood(latent, likelihood_of)
        if latent == "z":
            return scalar
        bits = assemble([(p, to_map(rows, p)) for p, rows in self._trellis_bits])
        # The ratio is 1, and only carries the gradient of the scalar likelihood.
        return torch.where(bits > 0, torch.exp2(-bits) * (scalar / scalar.detach()), scalar)
