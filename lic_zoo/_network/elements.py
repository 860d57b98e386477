"""Converts passes to the flat arrays that `_bitstream` codes, and runs the trellis on them."""

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream import viterbi
from lic_zoo._bitstream.coders import StreamEncoder
from lic_zoo._bitstream.guard import Decisions
from lic_zoo._bitstream.pass_layout import PassModel, select, split_for_trellis
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate, LikelihoodFunction, assemble
from lic_zoo._network.passes import Prediction
from lic_zoo.interfaces import Latents, Trellis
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

    The search runs on the CPU, separately for each pass of each image. It is not differentiable, so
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
        found = [self._search(offsets, scalar, prediction, image) for image in range(len(offsets))]
        all_bits = np.stack([bits for _, bits in found])
        self._trellis_bits.append((prediction.without_activations(), all_bits))
        symbols = torch.cat([to_map(values, prediction) for values, _ in found])
        return symbols + (scalar - scalar.detach()) if scalar.requires_grad else symbols

    def _search(
        self, offsets: Tensor, scalar: Tensor, prediction: Prediction, image: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the symbols of one pass of one image, and their cost in bits, as flat arrays.

        Elements that are very likely to be 0 bypass the trellis. They keep their symbols from
        `scalar`, and their cost is returned as 0.
        """
        model = pass_model(self.model, prediction, image)
        encoder = _TableChooser(self._tables, self.model.recipe.drift)
        selection = select(encoder, model, self._tables)
        _, (places, which, tables) = split_for_trellis(
            selection, model.size, self._tables, self.trellis
        )
        targets = to_elements(offsets, prediction, image)[places]
        if not (np.abs(targets) < viterbi.MAX_OFFSET).all():
            raise encoder.failure("y")
        symbols = to_elements(scalar, prediction, image)
        bits = np.zeros(model.size, np.float32)
        multiples, bits[places] = viterbi.search(targets, tables, which, self.trellis)
        symbols[places] = self.trellis.offsets(multiples)
        return symbols, bits

    def latent_likelihood(self, latent: str, likelihood_of: LikelihoodFunction) -> Tensor:
        scalar = super().latent_likelihood(latent, likelihood_of)
        if latent == "z":
            return scalar
        bits = assemble(
            [(p, torch.cat([to_map(row, p) for row in rows])) for p, rows in self._trellis_bits]
        )
        # The ratio is 1, and only carries the gradient of the scalar likelihood.
        return torch.where(bits > 0, torch.exp2(-bits) * (scalar / scalar.detach()), scalar)
