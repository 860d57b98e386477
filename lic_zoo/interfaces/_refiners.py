"""Refiners, which spend extra encoding time to code one particular image better."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from torch import Tensor

from lic_zoo._bitstream.table import Table


class Refiner(ABC):  # noqa: B024 - each of its subclasses has its own abstract methods
    """An optimisation that the encoder runs for each image, without changing the model's weights.

    Do not subclass this class directly. Subclass `LatentRefiner` to optimise the latents,
    `TableRefiner` to adapt the coding tables, or `ImageRefiner` to correct the decoded image. The
    constructor receives only the component's options.

    Attributes:
        section_kind: What the refiner's section of a file changes, `"table"` or `"image"`. The
            subclasses set it. Default: `None`.
    """

    section_kind: ClassVar[str | None] = None

    def __init__(self) -> None:  # noqa: B027 - a refiner without options inherits this signature
        pass


@dataclass(frozen=True)
class Latents:
    """The latents of one image before quantization. A large image is refined one tile at a time.

    Attributes:
        y: The main latent, (1, C, H, W).
        z: The side latent, in the shape that the hyperprior gives it. In a model without a
            hyperprior, it has 0 channels.
        nearest: If True, the encoder rounds y − μ to the nearest integer, where μ is the predicted
            mean, in place of the quantizer's `quantize`. Set it if the refiner has already chosen
            the symbols. A trellis is still used if it gives a lower loss. Default: `False`.
    """

    y: Tensor
    z: Tensor
    nearest: bool = False


class Search(Protocol):
    """What a `LatentRefiner` uses to evaluate latents for the image that is being encoded."""

    def loss(
        self,
        latents: Latents,
        rounding: Callable[[Tensor], Tensor] | None = None,
        indecision: float = 0.0,
    ) -> Tensor:
        """Return the scalar bpp + λ · distortion, with gradients for `latents.y` and `latents.z`.

        Args:
            latents: The latents to evaluate.
            rounding: A function from the offsets y − μ (or z − median) to symbols, such as a soft
                rounding. Its results need not be whole numbers. A symbol n + f, with a whole number
                n and 0 ≤ f < 1, is charged (1 − f) · bits(n) + f · bits(n + 1). Passing a function
                also disables the model's `Skip` component. If the quantizer has a trellis, the
                elements on it get uniform noise in place of `rounding`. With None, the recipe's
                quantizer is used, trellis included, with straight-through gradients.
            indecision: A penalty on symbols of y that are not whole numbers. Each is charged a
                further `indecision` · f · (1 − f) bits. Rounding such a symbol at random would add
                distortion, and a value of about 10 gives the number of bits that costs the same in
                the loss.
        """

    def predict(self, latents: Latents) -> tuple[Tensor, Tensor]:
        """Return the predicted means of y and the symbols of y, both with the shape of y.

        The symbols are those that the recipe's quantizer chooses without its trellis.
        """

    def report(self, done: int, total: int) -> None:
        """Update the progress bar: `done` of `total` steps are finished."""


class LatentRefiner(Refiner):
    """Searches for latents with a lower rate-distortion loss. The decoder does not need it."""

    @abstractmethod
    def refine(self, search: Search, latents: Latents) -> Latents:
        """Return new latents with the same shapes. Seed any randomness, so that results repeat.

        The encoder uses the new latents only if they lower the loss of the file.
        """


class TableRefiner(Refiner):
    """Adapts the entropy coder's probability tables to the symbols of one image.

    The encoder calls `fit`, and stores the returned bytes in a *section* of the file, under the
    refiner's name. The encoder and the decoder then both call `apply`. The decoder builds the
    refiner with its default options, so the section must hold everything that `apply` needs.
    """

    section_kind = "table"

    @abstractmethod
    def fit(self, tables: Sequence[Table], histograms: Sequence[np.ndarray]) -> bytes:
        """Return the section. The encoder keeps it only if the whole file becomes smaller.

        `histograms[i]` counts how often the image uses each entry of `tables[i]`, and has the shape
        of `tables[i].counts`.
        """

    @abstractmethod
    def apply(self, tables: Sequence[Table], section: bytes) -> list[Table]:
        """Return one table for each of `tables`: either the same table, or `table.refit(weights)`.

        `weights` are the new relative frequencies of the symbols. The result must be bit-identical
        on every machine, so compute with `lic_zoo.portable`. Raise `FormatError` if the section is
        damaged.
        """


class ImageRefiner(Refiner):
    """Corrects the decoded image, using side information that the encoder sends.

    The encoder calls `fit`, and stores the returned bytes in a *section* of the file, under the
    refiner's name. The decoder calls `apply` after the synthesis transform. It builds the refiner
    with its default options, so the section must hold everything that `apply` needs.

    Shapes:
        Images are read-only float32 arrays of shape (height, width, channels), with values from 0
        to 1. A greyscale image has one channel.
    """

    section_kind = "image"

    @abstractmethod
    def fit(self, original: np.ndarray, decoded: np.ndarray, lmbda: float) -> bytes:
        """Return the section, or `b""` if there is nothing to send.

        Aim to lower bpp + `lmbda` · MSE, on the scale from 0 to 255. For a model of another
        metric, the library converts λ to that scale. The encoder keeps the section only if it
        lowers the model's own loss.
        """

    @abstractmethod
    def apply(self, decoded: np.ndarray, section: bytes) -> np.ndarray:
        """Return the corrected image. The library clamps it to the range from 0 to 1.

        The values of `decoded` differ slightly between machines. The result must therefore be a
        continuous function of them, and the parsing of the section must not depend on them. Raise
        `FormatError` if the section is damaged.
        """
