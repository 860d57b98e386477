"""Decodes a payload to pixels with the exported ONNX graphs and coding tables."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from lic_zoo._bitstream.coders import StreamDecoder
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.pass_layout import PassModel
from lic_zoo._bitstream.payload import Payload
from lic_zoo._bitstream.sections import apply_image_sections, open_stream
from lic_zoo._bitstream.stream import UNDECODABLE
from lic_zoo._bitstream.table import SCALE_TABLES, Grid, Table, TableSet
from lic_zoo._utils.limits import rate_setting
from lic_zoo._utils.tiles import Tiling
from lic_zoo.components.refiners._sections import (
    CenterBin,
    EnhancementLayer,
    GaussianMixture,
    ZeroMeanGaussian,
)
from lic_zoo.errors import CheckpointError, ComponentError, FormatError

MANIFEST, TABLES, SYNTHESIS = "model.json", "tables.npz", "synthesis.onnx"
_STRIP_ROWS = 128  # A strip of one plane stays in the cache while it is converted.

REFINERS = {
    "center_bin": CenterBin,
    "enhancement": EnhancementLayer,
    "mixture": GaussianMixture,
    "zero_mean": ZeroMeanGaussian,
}


def _build_refiner(name: str) -> Any:
    if name not in REFINERS:
        raise ComponentError(
            f"An exported decoder has only the built-in refiners: {', '.join(REFINERS)}. Decode "
            "the file with lic_zoo and the plugin that provides this refiner."
        )
    return REFINERS[name]()


def save_tables(tables: TableSet, path: Path) -> None:
    """Write every table, including those that lic_zoo builds only on demand."""
    every = tables.listed
    if tables.grids:
        count = SCALE_TABLES * math.prod(grid.steps for grid in tables.grids)
        every = [*every, *tables.get("y", range(count))]
    np.savez_compressed(
        path,
        counts=np.concatenate([table.counts for table in every]).astype(np.uint32),
        starts=np.cumsum([0, *(len(table.counts) for table in every)]),
        lows=[table.low for table in every],
        is_scale=[table.kind == "scale" for table in every],
        side=tables.side,
        grids=np.array(tables.grids, np.float64).reshape(-1, 3),
    )


def load_tables(path: Path) -> TableSet:
    with np.load(path) as file:
        counts, starts, lows, is_scale = (file[n] for n in ("counts", "starts", "lows", "is_scale"))
        side = int(file["side"])
        grids = tuple(Grid(low, high, int(steps)) for low, high, steps in file["grids"].tolist())

    @functools.cache
    def table(number: int) -> Table:
        own = counts[starts[number] : starts[number + 1]].astype(np.int64)
        return Table("scale" if is_scale[number] else "channel", int(lows[number]), own)

    def tables_of_y(numbers: Sequence[int]) -> list[Table]:
        return [table(side + number) for number in numbers]

    listed = [table(number) for number in range(side if grids else len(lows))]
    return TableSet(listed, side, grids, tables_of_y if grids else None)


class Graph:
    """An ONNX Runtime session on the CPU. If `threads` is 0, the session uses every core."""

    def __init__(self, path: Path, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4  # Errors are raised as exceptions, so do not log them too.
        # Each graph has its own threads, which would otherwise spin while the next graph runs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        # A memory pattern would double the memory use from the second image on, and is no faster.
        options.enable_mem_pattern = False
        self._name = path.name
        try:
            self._session = onnxruntime.InferenceSession(
                str(path), options, ["CPUExecutionProvider"]
            )
        except Exception as cause:  # ONNX Runtime's errors have no common base class.
            raise CheckpointError(f"Cannot load {path}: {cause}") from cause
        self.inputs = [value.name for value in self._session.get_inputs()]
        self._outputs = [value.name for value in self._session.get_outputs()]

    def __call__(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Run the graph on its inputs from `values`, and return its outputs by name."""
        try:
            results = self._session.run(None, {name: values[name] for name in self.inputs})
        except Exception as cause:
            raise ComponentError(f"The graph {self._name} failed: {cause}") from cause
        return dict(zip(self._outputs, results, strict=True))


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
        image = apply_image_sections(image, payload.image_sections, _build_refiner)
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
        stream = open_stream(payload, self._tables, _build_refiner)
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
        for box, outer in tiling.transform_tiles(latent_size, self._manifest["transform_tile"]):
            x_hat = self._synthesis({"y_hat": outer.of(y_hat), "rate": rate})["x_hat"][0]
            target = box.scaled(tiling.stride).of(image.transpose(2, 0, 1))
            _store_pixels(box.within(outer).scaled(tiling.stride).of(x_hat), target)
        return image
