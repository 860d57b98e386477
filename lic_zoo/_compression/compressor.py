"""Compresses images to payloads and back. Large images use tiles, which bounds the memory."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from lic_zoo._bitstream.coders import StreamDecoder, StreamEncoder
from lic_zoo._bitstream.payload import Payload
from lic_zoo._bitstream.sections import apply_image_sections, open_stream, write_stream
from lic_zoo._bitstream.stream import UNDECODABLE
from lic_zoo._compression.mode import coding_mode
from lic_zoo._compression.refiners import (
    Choice,
    TileSearch,
    as_array,
    as_tensor,
    build_refiner,
    fit_to_image,
    image_refiners,
    table_refiners,
)
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._network.elements import as_coded, pass_models, to_elements, to_map
from lic_zoo._network.entropy_model import EntropyModel
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.network import Network, Quantization, padded
from lic_zoo._network.passes import Prediction, Step
from lic_zoo._network.walk import walk
from lic_zoo._recipe.components import create
from lic_zoo._utils.devices import autocast, has_bfloat16
from lic_zoo._utils.progress import Progress
from lic_zoo._utils.tiles import MAX_TILE, Box
from lic_zoo.errors import FormatError, LicError, UsageError
from lic_zoo.interfaces import LatentRefiner, Quantizer, Transform

TRANSFORM_TILE = 1024
"""The side of a tile for the analysis and the synthesis, in pixels and without its margin."""

ENTROPY_TILE = 128
"""The side of a tile for the entropy model, in latent positions. Each file records its value."""

REFINED_TILE = 64
"""Replaces `ENTROPY_TILE` during latent refinement, which stores a whole tile's activations."""

BATCH_PIXELS = 1 << 19
"""The networks run on as many images of a batch at once as have this many pixels together."""

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class CodingOptions:
    """How to run a model.

    Attributes:
        precision: That of the analysis and the synthesis, `float32` or `bfloat16`.
        tiled: Whether a large image is split into tiles.
        refit: Whether the recipe's table refiners and image refiners run.
        enhance: Whether the enhancement layer runs. None leaves the choice to the recipe.
        progress: Receives the progress of each long stage.
    """

    precision: str = "float32"
    tiled: bool = True
    refit: bool = True
    enhance: bool | None = None
    progress: Progress = lambda what, done, total: None


DEFAULT_OPTIONS = CodingOptions()


class Symbols(NamedTuple):
    """A batch of images after quantization.

    Attributes:
        streams: The symbols of each image.
        qualities: The quality of each image.
        tile: The side of the entropy model's tiles, or None if there is only one.
        choices: The latents of each tile before quantization, and their quantization.
        y_hat: The decoded latent.
    """

    streams: list[StreamEncoder]
    qualities: list[float | None]
    tile: int | None
    choices: dict[Box, Choice]
    y_hat: Tensor


def transform_tile(transform: Transform) -> int | None:
    """Return the side of a transform's tiles in latent positions, or None if it cannot be tiled."""
    if transform.halo is None:
        return None
    return min(TRANSFORM_TILE, transform.max_tile) // transform.stride


@dataclass(frozen=True)
class Compressor:
    """Compresses and decompresses images with one network and one set of options.

    Images are (B, C, H, W), as uint8 or as floats from 0 to 1. The argument `grey` means that the
    decoder outputs only the mean of the channels.

    Attributes:
        quantization: Chooses the symbols.
        observe: The encoder calls this with each tile's box and its predictions and symbols.
    """

    network: Network
    options: CodingOptions = DEFAULT_OPTIONS
    quantization: Quantization = as_coded
    observe: Callable[[Box, Estimate], None] = lambda box, estimate: None

    def __post_init__(self) -> None:
        if (precision := self.options.precision) not in ("float32", "bfloat16"):
            raise UsageError(f"precision must be 'float32' or 'bfloat16', not {precision!r}.")

    def compress(
        self,
        pixels: Tensor,
        quality: float | None,
        refiners: Sequence[LatentRefiner] = (),
        grey: bool = False,
    ) -> bytes:
        """Return the payload of one image."""
        return self.compress_batch(pixels, [quality], refiners, grey)[0]

    def compress_batch(
        self,
        pixels: Tensor,
        qualities: list[float | None],
        refiners: Sequence[LatentRefiner] = (),
        grey: bool = False,
    ) -> list[bytes]:
        """Return a payload for each image. Each of them decodes without the others."""
        count = 1 if refiners else self._batch_size(pixels.shape[2:])
        packed = []
        with coding_mode(self.network):
            for first in range(0, len(pixels), count):
                images = pixels[first : first + count]
                symbols = self.symbols(images, qualities[first : first + count], refiners)
                payloads, y_hat = self.payloads(symbols), symbols.y_hat
                del symbols  # Free their memory before the synthesis runs.
                packed += [each.pack() for each in self.corrected(payloads, images, y_hat, grey)]
        return packed

    def symbols(
        self,
        pixels: Tensor,
        quality: float | list[float | None] | None,
        refiners: Sequence[LatentRefiner] = (),
    ) -> Symbols:
        """Analyse and quantize a batch. With `refiners`, it must have only one image."""
        network, progress = self.network, self.options.progress
        qualities = quality if isinstance(quality, list) else [quality]
        side = (REFINED_TILE if refiners else ENTROPY_TILE) if self.options.tiled else MAX_TILE
        with coding_mode(network):
            rate = self._rate(qualities)
            y = self._analyze(pixels, rate)
            metric = network.new_metric() if refiners else None

            def choose(box: Box) -> Choice:
                latents = network.to_latents(box.of(y).clone(), rate)
                if metric is None:
                    return latents, self.quantization
                search = TileSearch(network, metric, self._window(pixels), y, box, rate, progress)
                return search.improve(latents, refiners)

            return self._quantize(choose, y, qualities, side)

    def requantized(self, symbols: Symbols, quality: float) -> Symbols:
        """Scale an image's latents to a nearby quality, with no new analysis or refinement."""
        with coding_mode(self.network):
            change = self._rate([quality]) - self._rate(symbols.qualities)

            def choose(box: Box) -> Choice:
                assert self.network.gain is not None
                latents, quantization = symbols.choices[box]
                y = self.network.gain(latents.y, change, inverse=False)
                return replace(latents, y=y), quantization

            y_hat = torch.empty_like(symbols.y_hat)
            return self._quantize(choose, y_hat, [quality], symbols.tile)

    def _quantize(
        self,
        choose: Callable[[Box], Choice],
        y: Tensor,
        qualities: list[float | None],
        side: int | None,
    ) -> Symbols:
        """Quantize each tile in turn. ŷ replaces `y`, so the next tile is refined beside it."""
        model, rate = self.network.entropy_model, self._rate(qualities)
        tables = coding_tables(model)
        streams = [StreamEncoder(tables, model.recipe.drift) for _ in qualities]
        boxes = self.network.geometry.entropy_tiles((y.shape[2], y.shape[3]), side)
        choices = {}
        for box in self._with_progress("Coding", boxes):
            latents, quantization = choices[box] = choose(box)
            y_hat, estimate = self.network.quantize(latents, rate, quantization)
            box.of(y).copy_(y_hat)
            self.observe(box, estimate)
            for stream in streams:
                stream.start_tile(estimate.trellis)
            for prediction, values in estimate.passes:
                passes = pass_models(model, prediction), to_elements(values, prediction)
                for stream, predicted, elements in zip(streams, *passes, strict=True):
                    stream.add_pass(predicted, elements)
            del estimate, prediction  # The next tile needs their memory.
        return Symbols(streams, qualities, side if len(boxes) > 1 else None, choices, y)

    def payloads(self, symbols: Symbols) -> list[Payload]:
        """Write each image's stream. The payloads have no image sections yet."""
        model = self.network.entropy_model
        own_reconstruction = type(model.quantizer).reconstruct is not Quantizer.reconstruct
        named = model.recipe.quantizer if own_reconstruction else None
        nodes = table_refiners(self.network) if self.options.refit else []
        refiners = [(node["type"], create("refiner", node)) for node in nodes]
        payloads = []
        for stream, quality in zip(symbols.streams, symbols.qualities, strict=True):
            sections, data = write_stream(stream, refiners, build_refiner)
            payloads.append(
                Payload(quality, symbols.tile, sections, stream.check, data, stream.trellis, named)
            )
        return payloads

    def corrected(
        self, payloads: list[Payload], pixels: Tensor, y_hat: Tensor, grey: bool
    ) -> list[Payload]:
        """Return the payloads with the sections of the image refiners, if there are any."""
        network, size = self.network, (pixels.shape[2], pixels.shape[3])
        nodes = image_refiners(network, self.options.enhance) if self.options.refit else []
        if not nodes:
            return payloads
        with coding_mode(network):
            rate = self._rate([payload.quality for payload in payloads])
            decoded = self._synthesize(y_hat, size, rate, torch.float32)
            return [
                replace(p, image_sections=fit_to_image(network, nodes, x, x_hat, p.quality, grey))
                for p, x, x_hat in zip(payloads, pixels, decoded, strict=True)
            ]

    def decompress(
        self,
        data: bytes,
        size: tuple[int, int],
        dtype: torch.dtype,
        slices: int | None = None,
        grey: bool = False,
    ) -> Tensor:
        """Return the image of one payload, (1, C, H, W)."""
        return self.decompress_batch([data], size, dtype, slices, grey)

    def decompress_batch(
        self,
        data: Sequence[bytes],
        size: tuple[int, int],
        dtype: torch.dtype,
        slices: int | None = None,
        grey: bool = False,
    ) -> Tensor:
        """Return the images of payloads of one size. `slices` asks for a preview."""
        network, count = self.network, self._batch_size(size)
        self._check_slices(slices)
        latent_size = network.geometry.latent_size(size)
        payloads = [Payload.unpack(each) for each in data]
        for payload in payloads:
            payload.check_fits(network.rates.variable, latent_size)
        # Image sections were fitted to the complete image, so a preview leaves them out.
        if slices not in (None, len(network.entropy_model.layout.slices)):
            payloads = [replace(payload, image_sections=()) for payload in payloads]
        images = []
        with coding_mode(network):
            for _, group in groupby(payloads, lambda payload: (payload.tile, payload.quantizer)):
                alike = list(group)
                for batch in (alike[n : n + count] for n in range(0, len(alike), count)):
                    y_hat = self._read_latents(batch, latent_size, slices)
                    images.append(self._reconstruct(batch, y_hat, size, dtype, grey))
        return images[0] if len(images) == 1 else torch.cat(images)

    def _read_latents(
        self, payloads: list[Payload], size: tuple[int, int], slices: int | None
    ) -> Tensor:
        """Return ŷ for payloads that have the same tiles and the same quantizer."""
        model, quantizer = self.network.entropy_model, self._quantizer_of(payloads[0])
        rate, tables = self._rate([payload.quality for payload in payloads]), coding_tables(model)
        streams = [open_stream(payload, tables, build_refiner) for payload in payloads]

        def step(prediction: Prediction) -> Tensor:
            read = map(StreamDecoder.read_pass, streams, pass_models(model, prediction))
            return to_map(np.stack(list(read)), prediction)

        y_hat = self._empty(len(rate), self.network.transform.latent_channels, size)
        boxes = self.network.geometry.entropy_tiles(size, payloads[0].tile)
        for box in self._with_progress("Decoding", boxes):
            for stream in streams:
                stream.start_tile()
            if slices is None:
                box.of(y_hat).copy_(walk(model, step, quantizer, box.size, rate))
            else:
                box.of(y_hat).copy_(_preview(model, step, quantizer, box.size, rate, slices))
        for stream, payload in zip(streams, payloads, strict=True):
            stream.verify(payload.check)
        return y_hat

    def _reconstruct(
        self,
        payloads: list[Payload],
        y_hat: Tensor,
        size: tuple[int, int],
        dtype: torch.dtype,
        grey: bool,
    ) -> Tensor:
        """Run the synthesis, and apply each payload's image sections."""
        rate = self._rate([payload.quality for payload in payloads])
        if not any(payload.image_sections for payload in payloads):
            return self._synthesize(y_hat, size, rate, dtype)
        images = self._synthesize(y_hat, size, rate, torch.float32)
        for image, payload in zip(images, payloads, strict=True):
            refined = apply_image_sections(
                as_array(image, grey), payload.image_sections, build_refiner
            )
            image.copy_(as_tensor(refined))
        return images.mul_(255).round_().to(dtype) if dtype == torch.uint8 else images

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

    def _rate(self, qualities: list[float | None]) -> Tensor:
        return self.network.rates.settings(qualities, self._device)

    def _batch_size(self, size: Sequence[int]) -> int:
        geometry = self.network.geometry
        return max(BATCH_PIXELS // (math.prod(geometry.latent_size(size)) * geometry.stride**2), 1)

    def _empty(
        self, batch: int, channels: int, size: tuple[int, int], dtype: torch.dtype = torch.float32
    ) -> Tensor:
        empty = torch.empty(batch, *size, channels, dtype=dtype, device=self._device)
        return empty.permute(0, 3, 1, 2)

    def _with_progress(self, what: str, tiles: list[_Item]) -> Iterator[_Item]:
        for done, tile in enumerate(tiles, 1):
            yield tile
            if len(tiles) > 1:
                self.options.progress(what, done, len(tiles))

    def _transform_tiles(self, what: str, y: Tensor) -> Iterator[tuple[Box, Box]]:
        side = transform_tile(self.network.transform) if self.options.tiled else None
        tiles = self.network.geometry.transform_tiles((y.shape[2], y.shape[3]), side)
        return self._with_progress(what, tiles)

    def _autocast(self) -> AbstractContextManager[object]:
        wanted = self.options.precision == "bfloat16"
        return autocast(self._device, wanted and has_bfloat16(self._device))

    def _window(self, pixels: Tensor) -> Callable[[Box], Tensor]:
        """Return a function that crops the image, as floats, to a box given in latent positions."""

        def window(box: Box) -> Tensor:
            part = box.scaled(self.network.transform.stride).of(pixels).to(self._device)
            return part / 255 if part.dtype == torch.uint8 else part.float()

        return window

    def _analyze(self, pixels: Tensor, rate: Tensor) -> Tensor:
        transform, size = (
            self.network.transform,
            self.network.geometry.latent_size(pixels.shape[2:]),
        )
        y = self._empty(len(pixels), transform.latent_channels, size)
        for box, outer in self._transform_tiles("Analysing", y):
            x = padded(self._window(pixels)(outer), outer.scaled(transform.stride).size)
            with self._autocast():
                box.of(y).copy_(box.within(outer).of(self.network.analyze(x, rate)))
        return y

    def _synthesize(
        self, y_hat: Tensor, size: tuple[int, int], rate: Tensor, dtype: torch.dtype
    ) -> Tensor:
        image = self._empty(len(y_hat), self.network.transform.picture_channels, size, dtype)
        stride = self.network.transform.stride
        for box, outer in self._transform_tiles("Synthesising", y_hat):
            with self._autocast():
                x_hat = self.network.synthesize(outer.of(y_hat), rate)
            target = box.scaled(stride).of(image)
            part = box.within(outer).scaled(stride).of(x_hat).clamp(0, 1)
            if part.isnan().any():
                raise FormatError(UNDECODABLE)
            part = part[..., : target.shape[2], : target.shape[3]]
            target.copy_(part.mul(255).round() if dtype == torch.uint8 else part)
        return image


def _preview(
    model: EntropyModel,
    decode: Step,
    quantizer: Quantizer,
    size: tuple[int, int],
    rate: Tensor,
    slices: int,
) -> Tensor:
    """Return a tile's ŷ from its first slices, with the other slices at their predicted means.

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
