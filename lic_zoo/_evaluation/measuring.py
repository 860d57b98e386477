"""Measuring every setting on every image, from the size of a real file and its decoded pixels."""

import contextlib
import functools
import gc
import math
import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image

from lic_zoo._codec.codec import as_tensor, model_or_default
from lic_zoo._compression.compressor import Compressor
from lic_zoo._evaluation.bd_rates import Range, compare_curves
from lic_zoo._evaluation.image_sets import ImageFacts, Images
from lic_zoo._evaluation.journal import Journal, code_hash, fingerprint
from lic_zoo._evaluation.outputs import as_list, file_names
from lic_zoo._evaluation.published import default_anchor
from lic_zoo._evaluation.results import (
    MS_SSIM,
    MS_SSIM_DB,
    PSNR,
    STANDARD,
    Axis,
    Curve,
    Results,
    mean_curves,
    mean_points,
    set_value,
)
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import plain_picture, read_picture
from lic_zoo._images.writing import save_image
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._recipe.components import create
from lic_zoo._registry.registry import list_components
from lic_zoo._utils.progress import Progress, say
from lic_zoo._utils.text import some, suggest
from lic_zoo.errors import LicError, UsageError
from lic_zoo.interfaces import Metric

_EXACT_DB = 99.999  # An exact image gets a PSNR of 100, since JSON cannot hold infinity.
_WARM_UP_SIDE = 192


class Metrics:
    """The metrics that a user asked for, and the standard ones, which are always measured."""

    def __init__(self, asked: str | Sequence[str] = PSNR) -> None:
        self.asked = list(dict.fromkeys(str(name).lower() for name in as_list(asked)))
        for name in self.asked or [""]:
            if name not in (known := list_components("metric")):
                raise UsageError(f"Unknown metric '{name}'. {suggest(name, known)}")
        self.modules: dict[str, Metric] = {
            name: create("metric", {"type": name}).eval() for name in (*STANDARD, *self.asked)
        }

    def axis(self, name: str) -> Axis:
        own = self.modules[name]
        return STANDARD.get(name) or Axis(name, own.label or name.upper(), own.unit, own.scale)

    def prepare(self) -> None:
        for metric in self.modules.values():
            metric.prepare(download=True)

    @torch.no_grad()
    def score(self, row: Any, picture: Picture, image: Image.Image) -> None:
        """Add the image's values to its row. A metric of whole sets adds its `features` instead."""
        if image.size != (size := picture.rgb.shape[1::-1]):
            raise UsageError(
                f"The decoded image has {image.width}×{image.height} pixels, but the original has "
                f"{size[0]}×{size[1]}."
            )
        x = as_tensor(picture) / 255
        x_hat = as_tensor(Picture(picture.at_real_samples(np.array(image.convert("RGB"))))) / 255
        for name, metric in self.modules.items():
            set_value(row, name, None)
            if min(size) < metric.min_side:
                continue
            if name == MS_SSIM_DB:  # Converting is far quicker than measuring again.
                set_value(row, name, STANDARD[MS_SSIM].quality(row["ms_ssim"]))
            elif metric.per_image:
                value = _finite(metric.measure(x_hat, x).item(), name)
                if name.startswith(PSNR) and value < _EXACT_DB:  # Count only the real samples.
                    value += 10 * math.log10(picture.real_share)
                set_value(row, name, value)
            else:
                row.setdefault("features", {})[name] = metric.measure(x_hat, x).numpy()


def _finite(value: float, metric: str) -> float:
    if not math.isfinite(value):
        raise UsageError(f"The metric {metric} returned {value}.")
    return value


def error_text(error: Exception) -> str:
    message = str(error) if isinstance(error, LicError) else f"{type(error).__name__}: {error}"
    return " ".join(message.split())


def grey_if_colourless(picture: Picture) -> Picture:
    """Mark an image with three equal channels as grey, so that every codec codes it as grey."""
    return replace(picture, grey=bool((picture.rgb == picture.rgb[..., :1]).all()))


def measure(setting: Setting, picture: Picture, metrics: Metrics) -> tuple[Any, Image.Image]:
    """Encode an image to a file and decode it. Return the row and the decoded image."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "coded")
        began = time.perf_counter()
        file.write_bytes(setting.encode(picture))
        encoded = time.perf_counter()
        image = setting.decode(file.read_bytes())
        decoded = time.perf_counter()
        size = file.stat().st_size
    image = image.convert("L") if picture.grey else image
    row: dict[str, Any] = {
        "curve": setting.curve,
        "setting": setting.name,
        "quantizer": None,
        "refiners": [],
        "bytes": size,
        "bpp": size * 8 / picture.rgb[..., 0].size,
        "estimated_bpp": None,
        "encode_seconds": encoded - began,
        "decode_seconds": decoded - encoded,
    } | setting.facts(picture)
    metrics.score(row, picture, image)
    return row, image


def leave_out_small(images: Images, metrics: Metrics) -> None:
    """Leave out the images that are too small for the first metric, and note those for another."""
    ssim = next((name for name in metrics.asked if name in (MS_SSIM, MS_SSIM_DB)), MS_SSIM)
    for name in dict.fromkeys([*metrics.asked, ssim]):
        side = metrics.modules[name].min_side
        small = [str(image.path) for image in images.counted() if min(image.size) < side]
        reason = (
            f"too small for {metrics.axis(name).label}, which needs sides above {side - 1} pixels"
        )
        if len(small) == len(images.counted()):
            if name in metrics.asked:
                raise UsageError(f"Every image is {reason}.")
        elif name == metrics.asked[0]:
            images.leave_out(dict.fromkeys(small, f"It is {reason}."))
        elif small:
            images.notes.append(
                f"These images are {reason}, so they are left out of that metric's mean rate and "
                f"mean score: {some(small, 50)}."
            )


def _decoded_names(images: Sequence[ImageFacts]) -> list[Path]:
    """Return a relative PNG path for each image. If two would collide, all keep their suffixes."""
    paths = [Path(os.path.abspath(image.path)) for image in images]
    root = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(root) for path in paths]
    short = [name.with_suffix(".png") for name in names]
    distinct = len({str(name).lower() for name in short}) == len(short)
    return short if distinct else [name.with_name(f"{name.name}.png") for name in names]


@dataclass
class _Task:
    """One setting on one image. `key` names it in the journal, and `row` is its result."""

    setting: Setting
    decoded: Path | None
    key: str | None
    row: Any


class Evaluation:
    """Measures settings on images. It survives failures, and resumes from its journal."""

    def __init__(
        self,
        settings: Sequence[Setting],
        images: Images,
        metrics: Metrics,
        journal: Journal,
        save_to: Path | None,
    ) -> None:
        self._settings, self._images, self._metrics = settings, images, metrics
        self._journal, self._planned = journal, images.identity()
        self._as_grey = not self._planned["standard"]  # Published curves code every image as RGB.
        self._failures: list[dict[str, str]] = []
        self._warm: set[int] = set()
        hashed, scoring = functools.cache(code_hash), [*map(type, metrics.modules.values())]
        states = [(hashed(frozenset([*s.classes(), *scoring])), s.state()) for s in settings]
        curves = file_names(setting.curve for setting in settings)
        points = file_names(setting.name for setting in settings)
        self._tasks: dict[Path, list[_Task]] = {image.path: [] for image in images.facts}
        for image, name in zip(images.facts, _decoded_names(images.facts), strict=True):
            for setting, state in zip(settings, states, strict=True):
                file = save_to and save_to / curves[setting.curve] / points[setting.name] / name
                place = setting.curve, setting.name, image.path, file and os.path.abspath(file)
                inputs = state, image.digest, metrics.asked, self._as_grey, place
                key = fingerprint(inputs) if all(state) else None
                self._tasks[image.path].append(_Task(setting, file, key, key and journal.get(key)))

    def new_files(self) -> list[Path]:
        """Return the decoded images still to be written, omitting those of an interrupted run."""
        tasks = (task for tasks in self._tasks.values() for task in tasks)
        return [task.decoded for task in tasks if task.decoded and task.row is None]

    def run(
        self, known: list[Curve], anchor: str | None, bpp_range: Range | None, progress: Progress
    ) -> Results:
        """Measure, average, and compute the BD-rates. `known` are curves that were not measured."""
        images, metrics = self._images, self._metrics
        rows = self._measure_all(progress)
        curves = self._curves(self._rows_for_means(rows, bool(known or self._planned["standard"])))
        if known and images.identity() != self._planned:
            images.notes.append(
                "The published curves and the curves from files are not shown, because some images "
                "were left out."
            )
            known = []
        for row in rows:
            row.pop("features", None)
        results = Results(
            rows,
            [*curves, *known],
            left_out=images.left_out,
            notes=images.notes,
            failures=self._failures,
            test_set=images.identity(),
            metrics=metrics.asked,
            axes=[*map(metrics.axis, metrics.asked)],
        )
        add_bd_rates(results, anchor, bpp_range)
        return results

    def _measure_all(self, progress: Progress) -> list[Any]:
        total, done = len(self._tasks) * len(self._settings), 0
        if saved := len(self._journal):
            say(f"Resuming an interrupted evaluation: {saved} of {total} measurements are done.")
        gc.freeze()  # Otherwise a collection of all imported objects adds 0.1 s to some time.
        try:
            for path, tasks in self._tasks.items():
                picture = plain_picture(path, self._images.crop)
                picture = grey_if_colourless(picture) if self._as_grey else picture
                for task in tasks:
                    if task.row is None or (task.decoded and not task.decoded.exists()):
                        self._measure(task, path, picture)
                    progress("Measuring", done := done + 1, total)
        except KeyboardInterrupt:
            say(f"{len(self._journal)} of {total} measurements are saved. Run it again to resume.")
            raise
        finally:
            gc.unfreeze()
        rows = [task.row for tasks in self._tasks.values() for task in tasks if task.row]
        if not rows:
            raise UsageError("{curve} failed on {image}: {error}".format(**self._failures[0]))
        return rows

    def _measure(self, task: _Task, path: Path, picture: Picture) -> None:
        setting = task.setting
        if id(setting.codec) not in self._warm:  # A codec's first use has one-off costs.
            self._warm.add(id(setting.codec))
            corner = picture.rgb[:_WARM_UP_SIDE, :_WARM_UP_SIDE].copy()
            with contextlib.suppress(Exception):  # The measurement reports any failure.
                setting.decode(setting.encode(Picture(corner, picture.grey)))
        try:
            row, image = measure(setting, picture, self._metrics)
        except Exception as error:  # A codec may raise anything. Keep the other results.
            place = {"curve": setting.curve, "setting": setting.name, "image": str(path)}
            self._failures.append(place | {"error": error_text(error)})
            return
        task.row = {"image": str(path), **row}
        if task.decoded:
            task.row["decoded"] = str(task.decoded)
        if task.key:  # The row comes first, so that a resumed run may overwrite the image.
            self._journal.put(task.key, task.row)
        if task.decoded:
            save_image(image, task.decoded)

    def _rows_for_means(self, rows: list[Any], whole_set: bool) -> list[Any]:
        """Return the rows to average. All curves are averaged over the same images.

        If a codec failed on an image, that image is normally left out for every codec. A comparison
        with other curves needs the `whole_set`, however, so the setting that failed is dropped.
        """
        images, failures = self._images, self._failures
        exact = (row for row in rows if row["psnr"] > _EXACT_DB)
        why = "{curve} codes it exactly, so its PSNR is infinite."
        images.leave_out({row["image"]: why.format(**row) for row in exact})
        if not whole_set:
            working = {(row["curve"], row["setting"]) for row in rows}
            partial = (f for f in failures if (f["curve"], f["setting"]) in working)
            images.leave_out({f["image"]: f"{f['curve']} failed on it." for f in partial})
        broken = [(f["curve"], f["setting"]) for f in failures if f["image"] not in images.left_out]
        for curve in dict(broken):
            settings = some([setting for own, setting in dict.fromkeys(broken) if own == curve])
            images.notes.append(f"{curve} has no mean for the settings that failed: {settings}.")
        counted = (row for row in rows if row["image"] not in images.left_out)
        return [row for row in counted if (row["curve"], row["setting"]) not in broken]

    def _curves(self, rows: list[Any]) -> list[Curve]:
        """Return the mean curves, with the metrics of whole sets and the size of each model."""
        curves = mean_curves(rows)
        for curve in curves:
            own = (setting for setting in self._settings if setting.curve == curve["name"])
            largest = max(own, key=lambda setting: setting.parameters() or 0)
            curve["parameters"], curve["macs_per_pixel"] = largest.parameters(), largest.macs()
            for point in curve["points"]:
                place = curve["name"], point["setting"]
                self._add_set_metrics(
                    point, [r for r in rows if (r["curve"], r["setting"]) == place]
                )
        return curves

    def _add_set_metrics(self, point: Any, rows: list[Any]) -> None:
        for name, metric in self._metrics.modules.items():
            if scored := [row for row in rows if name in row.get("features", {})]:
                features = torch.cat([torch.as_tensor(row["features"][name]) for row in scored])
                try:
                    set_value(point, name, _finite(metric.summarize(features), name))
                except Exception as error:  # Keep the other metrics.
                    place = {"curve": rows[0]["curve"], "setting": point["setting"]}
                    self._failures.append(place | {"error": error_text(error)})
                if len(scored) < len(rows):
                    point.setdefault("bpp_by_metric", {})[name] = mean_points(scored)[0]["bpp"]


def add_bd_rates(results: Results, anchor: str | None, bpp_range: Range | None) -> None:
    for axis in results.axes:
        scored = {curve["name"]: curve for curve in axis.curves_with_values(results.curves)}
        if anchor is not None and anchor not in scored:
            error = f"The anchor has no points in {axis.label}."
            results.bd_rates.extend(
                {"curve": name, "anchor": anchor, "metric": axis.metric, "error": error}
                for name in scored
            )
        elif scored:
            reference = scored[anchor or default_anchor(list(scored))]
            results.bd_rates.extend(
                compare_curves(results, reference, axis, bpp_range, results.notes)
            )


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
    compressor = Compressor(model, quantization=Estimate)
    (symbols,) = compressor.symbols(as_tensor(read_picture(image)), checked).streams
    gaps = {"y": Gap(0.0, 0.0)}
    side = set(symbols.tables.listed[: symbols.tables.side])
    for table, histogram in symbols.histograms().items():
        latent = "z" if table in side else "y"
        learned, ideal = gaps.get(latent, (0.0, 0.0))
        gaps[latent] = Gap(learned + table.bits(histogram), ideal + table.ideal_bits(histogram))
    return gaps
