"""The amortization gap of a model on one picture."""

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
    """Return the cost of `y`, and of any `z`, under the learned tables and under ideal ones.

    Each value is a named pair, `learned_bits` and `ideal_bits`. The ideal table is the picture's
    own histogram of the symbols that use it, so the difference bounds what a table refiner can
    save. The symbols are those without a trellis, and the values of escaped symbols are in neither
    figure. The arguments are those of `encode`.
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
