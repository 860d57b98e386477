"""The amortization gap: the bits lost because a model's distributions do not fit one image."""

from typing import Any, NamedTuple

from lic_zoo._codec.codec import as_tensor, model_or_default
from lic_zoo._compression.compressor import Compressor
from lic_zoo._images.reading import read_picture
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate


class Gap(NamedTuple):
    learned_bits: float
    ideal_bits: float


def amortization_gap(
    image: Any, *, model: Model | None = None, quality: float | None = None
) -> dict[str, Gap]:
    """Return an image's cost in bits under the model's coding tables and under ideal tables.

    The ideal version of a coding table is the histogram of the symbols that this image codes with
    that table. The difference between the two costs, the amortization gap, is the most that a table
    refiner can save. The latent is quantized without a trellis. Neither cost includes the values of
    escaped symbols, which lie outside the range of their table.

    Args:
        image: The image, in any form that `encode` accepts.
        model: The model. The default is the newest pretrained `lite`.
        quality: From 1 to 100, for a variable-rate model. The default is 50.

    Returns:
        A mapping from `"y"`, and from `"z"` if the model has a hyperprior, to a named tuple of
            `learned_bits` and `ideal_bits`.
    """
    model = model_or_default(model)
    (checked,) = model.rates.qualities(quality, 1)
    symbols, *_ = Compressor(model, quantization=Estimate).symbols(
        as_tensor(read_picture(image)), checked
    )
    gaps = {"y": Gap(0.0, 0.0)}
    side = set(symbols.tables.listed[: symbols.tables.side])
    for table, histogram in symbols.histograms().items():
        latent = "z" if table in side else "y"
        learned, ideal = gaps.get(latent, (0.0, 0.0))
        gaps[latent] = Gap(learned + table.bits(histogram), ideal + table.ideal_bits(histogram))
    return gaps
