"""Compresses one image to a payload and back. Large images use tiles, which bounds the memory."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.coders import StreamDecoder, StreamEncoder
from lic_zoo._bitstream.payload import MAX_TILE, Payload, Sections
from lic_zoo._bitstream.stream import UNDECODABLE
from lic_zoo._compression.image_sections import apply_image_sections, fit_image_sections
from lic_zoo._compression.mode import coding_mode
from lic_zoo._compression.preview import preview
from lic_zoo._compression.refiners import image_refiners
from lic_zoo._compression.search import TileSearch
from lic_zoo._compression.sections import apply_sections, refitted, write_refined
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._network.elements import pass_model, to_elements, to_map
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.geometry import padded
from lic_zoo._network.network import Network, Quantization
from lic_zoo._network.state import Prediction
from lic_zoo._network.trellis_estimate import as_coded
from lic_zoo._network.walk import walk
from lic_zoo._recipe.components import create
from lic_zoo._utils.devices import autocast, has_bfloat16
from lic_zoo._utils.progress import Progress
from lic_zoo._utils.tiles import Box, tiles
from lic_zoo.errors import FormatError, LicError, UsageError
from lic_zoo.interfaces import LatentRefiner, Quantizer, TableRefiner

TRANSFORM_TILE = 1024
"""The side of a tile for the analysis and the synthesis, in pixels and without its margin."""

ENTROPY_TILE = 128
"""The side of a tile for the entropy model, in latent positions. Each file records its value."""

REFINED_TILE = 64
"""Replaces `ENTROPY_TILE` during latent refinement, which stores a whole tile's activations."""


class Symbols(NamedTuple):
    stream: StreamEncoder
    tile: int | None
    y_hat: Tensor


def _as_array(image: Tensor, grey: bool) -> np.ndarray:
    """Convert (1, C, H, W) to the float array (H, W, C) that image refiners take."""
    image = image.detach().cpu()
    image = image / 255 if image.dtype == torch.uint8 else image.float()
    return (image.mean(1, keepdim=True) if grey else image)[0].permute(1, 2, 0).numpy()


def _as_tensor(image: np.ndarray) -> Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)[None]


@dataclass(frozen=True)
class Compressor:
    """Compresses and decompresses images with one network and one set of options."""

    network: Network
    precision: str = "float32"
    tiled: bool = True
    refit: bool = True
    """Whether the recipe's table refiners and image refiners run."""
    enhance: bool | None = None
    """Whether the enhancement layer runs. None leaves the choice to the recipe."""
    quantization: Quantization = as_coded
    progress: Progress = lambda what, done, total: None
    observe: Callable[[Box, Estimate], None] = lambda box, estimate: None
    """The encoder calls this with each tile's box and its predictions and symbols."""

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "bfloat16"):
            raise UsageError(f"precision must be 'float32' or 'bfloat16', not {self.precision!r}.")

    def symbols(
        self, pixels: Tensor, quality: float | None, refiners: Sequence[LatentRefiner] = ()
    ) -> Symbols:
        """Return the symbols of one image, (1, C, H, W), the side of their tiles, and ŷ."""
        network, model = self.network, self.network.entropy_model
        size = network.geometry.latent_size(pixels.shape[2:])
        side = REFINED_TILE if refiners else ENTROPY_TILE
        side = side if self.tiled else MAX_TILE
        with coding_mode(network):
            rate = network.rate_settings(quality)
            metric = network.new_metric() if refiners else None
            symbols = StreamEncoder(coding_tables(model), model.recipe.drift)
            y = self._analyze(pixels, size, rate)
            boxes = network.geometry.entropy_tiles(size, side)
            for box in self._with_progress("Coding", boxes):
                latents = network.to_latents(box.of(y), rate)
                if metric is not None:
                    window = self._window(pixels)
                    search = TileSearch(network, metric, window, y, box, rate, self.progress)
                    latents = search.improve(latents, refiners)
                y_hat, estimate = network.quantize(latents, rate, self.quantization)
                box.of(y).copy_(y_hat)  # The next tile is refined beside the decoded latent.
                self.observe(box, estimate)
                symbols.start_tile(estimate.trellis)
                for prediction, values in estimate.passes:
                    symbols.add_pass(pass_model(model, prediction), to_elements(values, prediction))
                del estimate, prediction  # The next tile needs their memory.
        return Symbols(symbols, side if len(boxes) > 1 else None, y)

    def compress(
        self,
        pixels: Tensor,
        quality: float | None,
        refiners: Sequence[LatentRefiner] = (),
        grey: bool = False,
    ) -> bytes:
        """Return the payload of one image, which is uint8 or floats from 0 to 1.

        `grey` means that the decoder will output only the mean of the channels.
        """
        symbols, side, y_hat = self.symbols(pixels, quality, refiners)
        listed = [
            (node["type"], create("refiner", node)) for node in self.network.resolved.refiners
        ]
        fitting = [(name, r) for name, r in listed if self.refit and isinstance(r, TableRefiner)]
        sections, stream = write_refined(symbols, fitting)
        model = self.network.entropy_model
        own_reconstruction = type(model.quantizer).reconstruct is not Quantizer.reconstruct
        named = model.recipe.quantizer_node if own_reconstruction else None
        payload = Payload(quality, side, sections, symbols.check, stream, symbols.trellis, named)
        del symbols  # Free their memory before the synthesis runs.
        fitted = self._image_sections(pixels, y_hat, quality, grey)
        return replace(payload, image_sections=fitted).pack()

    def _image_sections(
        self, pixels: Tensor, y_hat: Tensor, quality: float | None, grey: bool
    ) -> Sections:
        network, size = self.network, (pixels.shape[2], pixels.shape[3])
        nodes = image_refiners(network, self.enhance) if self.refit else []
        if not nodes or min(size) < (metric := network.new_metric()).min_side:
            return ()
        with coding_mode(network):
            rate = network.rate_settings(quality)
            lmbda = float(network.rates.lmbda(rate))
            decoded = _as_array(self._synthesize(y_hat, size, rate, torch.float32), grey)
            original = _as_array(pixels, grey)

            boxes = list(tiles(size, max(TRANSFORM_TILE, 2 * metric.min_side), 1))

            def distortion(image: np.ndarray) -> float:
                pair = [_as_tensor(each).expand_as(pixels) for each in (image, original)]
                parts = (metric(*(box.of(x).to(self._device) for x in pair)) for box in boxes)
                return sum(map(float, parts)) / len(boxes)

            refiners = [(node["type"], create("refiner", node)) for node in nodes]
            return fit_image_sections(refiners, original, decoded, lmbda, distortion)

    def decompress(
        self,
        data: bytes,
        size: tuple[int, int],
        dtype: torch.dtype,
        slices: int | None = None,
        grey: bool = False,
    ) -> Tensor:
        """Return one image, (1, C, H, W), as uint8 or as floats from 0 to 1."""
        network, model = self.network, self.network.entropy_model
        self._check_slices(slices)
        payload = Payload.unpack(data)
        latent_size = network.geometry.latent_size(size)
        payload.check_fits(network.rates.variable, latent_size)
        with coding_mode(network):
            rate = network.rate_settings(payload.quality)
            quantizer = self._quantizer_of(payload)
            tables = coding_tables(model)
            fitted = refitted(tables.listed, apply_sections(tables.listed, payload.sections))
            decoder = StreamDecoder(payload.stream, tables, fitted, payload.trellis)

            def step(prediction: Prediction) -> Tensor:
                return to_map(decoder.read_pass(pass_model(model, prediction)), prediction)

            y_hat = self._empty(network.transform.latent_channels, latent_size, torch.float32)
            boxes = network.geometry.entropy_tiles(latent_size, payload.tile)
            for box in self._with_progress("Decoding", boxes):
                decoder.start_tile()
                if slices is None:
                    box.of(y_hat).copy_(walk(model, step, quantizer, box.size, rate))
                else:
                    box.of(y_hat).copy_(preview(model, step, quantizer, box.size, rate, slices))
            decoder.verify(payload.check)
            # Image sections were fitted to the complete image, so a preview leaves them out.
            if not payload.image_sections or slices not in (None, len(model.layout.slices)):
                return self._synthesize(y_hat, size, rate, dtype)
            decoded = _as_array(self._synthesize(y_hat, size, rate, torch.float32), grey)
            refined = apply_image_sections(decoded, payload.image_sections)
            image = _as_tensor(refined).to(self._device)
            image = image.mul_(255).round_().to(dtype) if dtype == torch.uint8 else image
            return image.expand(-1, network.transform.picture_channels, -1, -1)

    def _quantizer_of(self, payload: Payload) -> Quantizer:
        """Return the quantizer that the file names. The recipe's is used only to encode."""
        layout = self.network.entropy_model.layout
        if payload.quantizer is None:
            return Quantizer(layout)
        try:
            return create("quantizer", payload.quantizer, layout)
        except LicError as cause:
            name = payload.quantizer["type"]
            raise FormatError(f"The file needs the quantizer '{name:.64}'. {cause}") from cause

    def _check_slices(self, slices: int | None) -> None:
        count = len(self.network.entropy_model.layout.slices)
        whole = isinstance(slices, numbers.Integral) and not isinstance(slices, bool)
        if slices is not None and not (whole and 0 <= slices <= count):
            raise UsageError(
                f"slices is {slices!r}, but this model has {count}. Give 0 to {count}."
            )

    @property
    def _device(self) -> torch.device:
        return self.network.any_weight().device

    def _empty(self, channels: int, size: tuple[int, int], dtype: torch.dtype) -> Tensor:
        empty = torch.empty(1, *size, channels, dtype=dtype, device=self._device)
        return empty.permute(0, 3, 1, 2)

    def _with_progress(self, what: str, boxes: list[Box]) -> Iterator[Box]:
        for done, box in enumerate(boxes, 1):
            yield box
            if len(boxes) > 1:
                self.progress(what, done, len(boxes))

    def _transform_tiles(self, what: str, size: tuple[int, int]) -> Iterator[tuple[Box, Box]]:
        """Yield each tile of the latent, and the same tile with its halo."""
        transform = self.network.transform
        multiple = self.network.geometry.transform_multiple
        halo = self.network.geometry.halo
        splits = self.tiled and transform.halo is not None
        side = min(TRANSFORM_TILE, transform.max_tile) // transform.stride if splits else max(size)
        for box in self._with_progress(what, list(tiles(size, side, multiple))):
            yield box, box.grown(halo, size)

    def _autocast(self) -> AbstractContextManager[object]:
        return autocast(self._device, self.precision == "bfloat16" and has_bfloat16(self._device))

    def _window(self, pixels: Tensor) -> Callable[[Box], Tensor]:
        """Return a function that crops the image, as floats, to a box given in latent positions."""

        def window(box: Box) -> Tensor:
            part = box.scaled(self.network.transform.stride).of(pixels).to(self._device)
            return part / 255 if part.dtype == torch.uint8 else part.float()

        return window

    def _analyze(self, pixels: Tensor, size: tuple[int, int], rate: Tensor) -> Tensor:
        transform = self.network.transform
        y = self._empty(transform.latent_channels, size, torch.float32)
        for box, outer in self._transform_tiles("Analysing", size):
            x = padded(self._window(pixels)(outer), outer.scaled(transform.stride).size)
            with self._autocast():
                box.of(y).copy_(box.within(outer).of(self.network.analyze(x, rate)))
        return y

    def _synthesize(
        self, y_hat: Tensor, size: tuple[int, int], rate: Tensor, dtype: torch.dtype
    ) -> Tensor:
        image = self._empty(self.network.transform.picture_channels, size, dtype)
        stride = self.network.transform.stride
        for box, outer in self._transform_tiles("Synthesising", (y_hat.shape[2], y_hat.shape[3])):
            with self._autocast():
                x_hat = self.network.synthesize(outer.of(y_hat), rate)
            target = box.scaled(stride).of(image)
            part = box.within(outer).scaled(stride).of(x_hat).clamp(0, 1)
            if part.isnan().any():
                raise FormatError(UNDECODABLE)
            part = part[..., : target.shape[2], : target.shape[3]]
            target.copy_(part.mul(255).round() if dtype == torch.uint8 else part)
        return image
