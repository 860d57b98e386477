"""Decodes a payload to pixels with the exported ONNX graphs."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from lic_zoo._bitstream.coders import StreamDecoder
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.pass_layout import PassModel
from lic_zoo._bitstream.payload import Payload
from lic_zoo._bitstream.stream import UNDECODABLE
from lic_zoo._bitstream.tiling import Tiling
from lic_zoo._compression.image_sections import apply_image_sections
from lic_zoo._compression.sections import apply_sections, refitted
from lic_zoo._export.runtime.graphs import Graph
from lic_zoo._export.runtime.stored_tables import load_tables
from lic_zoo._utils.rate_setting import rate_setting
from lic_zoo._utils.tiles import tiles
from lic_zoo.errors import CheckpointError, FormatError

MANIFEST, TABLES, SYNTHESIS = "model.json", "tables.npz", "synthesis.onnx"
_STRIP_ROWS = 128  # A strip of one plane stays in the cache while it is converted.


def stage_file(number: int) -> str:
    return f"stage_{number}.onnx"


def _to_levels(image: np.ndarray) -> np.ndarray:
    """Scale floats from 0 to 1 to rounded values from 0 to 255, in place."""
    return np.rint(np.multiply(image, 255, out=image), out=image)


def _store_pixels(x_hat: np.ndarray, target: np.ndarray) -> None:
    """Crop and clamp (3, H, W) floats into `target`, which holds floats or 8-bit levels."""
    for plane, out in zip(x_hat, target, strict=True):
        plane = plane[: out.shape[0], : out.shape[1]]
        for start in range(0, len(out), _STRIP_ROWS):
            rows = slice(start, start + _STRIP_ROWS)
            strip = plane[rows]
            lowest, highest = strip.min(), strip.max()
            if np.isnan(highest):
                raise FormatError(UNDECODABLE)
            if lowest < 0 or highest > 1:
                strip = strip.clip(0, 1)
            out[rows] = _to_levels(strip) if out.dtype == np.uint8 else strip


class Decoder:
    """The exported model in `folder`. Its graphs are loaded when a lossy file needs them."""

    def __init__(self, folder: Path, threads: int) -> None:
        self._folder = folder
        self._threads = threads
        self._manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        self._tiling = Tiling(**self._manifest["tiling"])
        self._tables = load_tables(folder / TABLES)

    @functools.cached_property
    def _stages(self) -> list[Graph]:
        count = len(self._manifest["passes"]) + 1
        return [Graph(self._folder / stage_file(n), self._threads) for n in range(count)]

    @functools.cached_property
    def _synthesis(self) -> Graph:
        return Graph(self._folder / SYNTHESIS, self._threads)

    def pixels(self, container: Container, identity: bytes, as_floats: bool) -> np.ndarray:
        """Return the image as (H, W, 3), either as uint8 or as floats from 0 to 1."""
        if identity.hex() != self._manifest["identity"]:
            raise CheckpointError(
                f"The file was written with other weights or another recipe. It needs the model "
                f"{identity.hex()}, but this decoder has the model {self._manifest['identity']}. "
                "Export the model that wrote the file."
            )
        size = container.height, container.width
        latent_size = self._tiling.latent_size(size)
        span = self._manifest["lambda_range"]
        payload = Payload.unpack(container.payload)
        payload.check_fits(span is not None, latent_size)
        self._check_quantizer(payload)
        rate = np.array([rate_setting(payload.quality, span and tuple(span))], np.float32)
        rate += np.float32(self._manifest["rate_offset"])
        y_hat = self._read_latent(payload, latent_size, rate)
        if not payload.image_sections:
            return self._synthesize(y_hat, size, rate, as_floats)
        image = self._synthesize(y_hat, size, rate, as_floats=True)
        image = image.mean(2, keepdims=True) if container.grey else image
        image = apply_image_sections(image, payload.image_sections)
        image = image if as_floats else _to_levels(image).astype(np.uint8)
        return image.repeat(3, 2) if container.grey else image

    def _check_quantizer(self, payload: Payload) -> None:
        """Raise unless the model was exported with the `reconstruct` method that the file needs."""
        needed, own = payload.quantizer, self._manifest["quantizer"]
        if needed != own:
            needs, has = (
                ascii(node) if node else "'rounding' or 'trellis'" for node in (needed, own)
            )
            raise FormatError(
                f"The file needs the quantizer {needs:.600}, and this decoder has the quantizer "
                f"{has}. Export the model with the quantizer that wrote the file."
            )

    def _read_latent(self, payload: Payload, size: tuple[int, int], rate: np.ndarray) -> np.ndarray:
        listed = self._tables.listed
        fitted = refitted(listed, apply_sections(listed, payload.sections))
        stream = StreamDecoder(payload.stream, self._tables, fitted, payload.trellis)
        y_hat = np.empty((1, self._manifest["latent_channels"], *size), np.float32)
        for box in self._tiling.entropy_tiles(size, payload.tile):
            stream.start_tile()
            box.of(y_hat)[...] = self._read_tile(stream, box.size, rate)
        stream.verify(payload.check)
        return y_hat

    def _read_tile(
        self, stream: StreamDecoder, size: tuple[int, int], rate: np.ndarray
    ) -> np.ndarray:
        values = {"size": np.array(size, np.int64), "rate": rate}
        for number, names in enumerate(self._manifest["passes"]):
            values |= self._stages[number](values)
            predicted = {role: values[name] for role, name in names["outputs"].items()}
            values[names["symbols"]] = stream.read_pass(self._pass(names["latent"], predicted))
            later = {name for stage in self._stages[number + 1 :] for name in stage.inputs}
            values = {name: value for name, value in values.items() if name in later}
        return self._stages[-1](values)["y_hat"]

    def _pass(self, latent: str, predicted: dict[str, np.ndarray]) -> PassModel:
        if "channels" in predicted:
            channels = predicted["channels"].astype(np.uint16)
            return PassModel(latent, len(channels), channels, (), None, False)
        keep = predicted.pop("keep", None)
        parameters, lossless = tuple(predicted.values()), self._manifest["lossless_skipping"]
        return PassModel(latent, len(parameters[0]), None, parameters, keep, lossless)

    def _synthesize(
        self, y_hat: np.ndarray, size: tuple[int, int], rate: np.ndarray, as_floats: bool
    ) -> np.ndarray:
        tiling, latent_size = self._tiling, (y_hat.shape[2], y_hat.shape[3])
        image = np.empty((*size, 3), np.float32 if as_floats else np.uint8)
        side = self._manifest["transform_tile"] or max(latent_size)
        for box in tiles(latent_size, side, tiling.transform_multiple):
            outer = box.grown(tiling.halo, latent_size)
            x_hat = self._synthesis({"y_hat": outer.of(y_hat), "rate": rate})["x_hat"][0]
            target = box.scaled(tiling.stride).of(image.transpose(2, 0, 1))
            _store_pixels(box.within(outer).scaled(tiling.stride).of(x_hat), target)
        return image
