"""The public function `evaluate`, which gathers an evaluation's inputs and saves its outputs."""

import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch

from lic_zoo._compression.compressor import CodingOptions
from lic_zoo._evaluation import published as publications
from lic_zoo._evaluation.bd_rates import checked_range
from lic_zoo._evaluation.curve_files import CurveFiles, labelled_paths, read_curves
from lic_zoo._evaluation.image_sets import read_images, same_images
from lic_zoo._evaluation.journal import Journal
from lic_zoo._evaluation.measuring import Evaluation, Metrics, leave_out_small
from lic_zoo._evaluation.outputs import as_list, as_path, check_outputs
from lic_zoo._evaluation.results import (
    Axis,
    Curve,
    ImageSet,
    Results,
    failed_measurements,
    unused_name,
)
from lic_zoo._evaluation.results_file import save_results
from lic_zoo._evaluation.settings import QUALITIES, Models, ModelSetting, classic_settings
from lic_zoo._images.reading import plain_picture
from lic_zoo._model.build import as_overrides
from lic_zoo._reports.figures import plot_curves, plot_format
from lic_zoo._reports.image_figures import plot_bit_allocation
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.progress import progress_bars
from lic_zoo._utils.text import printable, suggest
from lic_zoo.errors import LicWarning, UsageError


def evaluate(
    pictures: PathLike | Sequence[PathLike],
    models: Any = None,
    *,
    qualities: float | Sequence[float] | None = None,
    refine: int | None = None,
    refiners: bool = True,
    enhance: bool | None = None,
    tiles: bool = True,
    codecs: str | Sequence[str] = (),
    curves: CurveFiles = (),
    published: str | Sequence[str] = (),
    anchor: str | None = None,
    metric: str | Sequence[str] = "psnr",
    bpp_range: Sequence[float] | None = None,
    test_set: str | None = None,
    crop: int | None = None,
    json: PathLike | None = None,
    plot: PathLike | None = None,
    plot_bits: PathLike | None = None,
    save_images: PathLike | None = None,
    weights: PathLike | None = None,
    lmbda: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    precision: str = "float32",
    device: str | torch.device | None = None,
    force: bool = False,
) -> Results:
    """Compress test images to real files, measure rate and distortion, and compute BD-rates.

    If an evaluation is interrupted, repeating the call resumes it from the finished measurements.
    If a single measurement fails, a warning is issued and the rest are kept; see
    `Results.failures`.

    Args:
        pictures: The test images: a folder, an image file, or a list of folders and files.
        models: A model, a list of models that each form a curve, or a mapping from curve labels to
            models. A list inside the mapping forms one curve. A model is a `Model`, an object with
            CompressAI's `compress` and `decompress`, a name such as `"lite"` or
            `"compressai:cheng2020-anchor"`, or anything that `load_model` accepts. The default is
            `weights` if that is given, and otherwise `"lite"`.
        qualities: The qualities, from 1 to 100, at which to measure variable-rate models.
            Default: 15, 35, 55 and 75.
        refine: The number of latent refinement steps per image. 0 turns latent refinement off. The
            default comes from each model's recipe.
        refiners: If False, all refiners (the encoder's per-image optimisations) are turned off, as
            in most papers. The quantizer stays the recipe's, and the results name it.
        enhance: If True, add the enhancement layer, as `encode` does. If False, remove it. By
            default it is used only if a model's recipe lists it.
        tiles: If False, process each image in one piece, as for `encode`.
        codecs: Classical codecs to measure: any of `"jpeg"`, `"webp"`, `"avif"` and `"jxl"`.
            Options follow a colon, as in `"avif:speed=4:quality=20/35/50"`. JPEG has `quality`,
            `optimize` and `subsampling`, WebP has `quality` and `method`, AVIF has `quality`,
            `speed` and `subsampling`, and JPEG XL has `distance` and `effort`.
        curves: Files with other rate-distortion curves for the same images, or a mapping from
            labels to files. A file is CompressAI's results JSON, the `json` output of this
            function, or a CSV or TSV file with the columns `bpp` and `psnr` or `ms-ssim`.
        published: Published curves to add if the images are Kodak, Tecnick or CLIC: their names,
            `"all"`, or `"usual"` for a few common baselines such as BPG and VTM.
        anchor: The name of the curve that BD-rates are computed against. A negative BD-rate means
            fewer bits than the anchor. Default: the published BPG curve, WebP or JPEG, whichever is
            available first, or else the first curve.
        metric: One or more metrics for the BD-rates, such as `"psnr-y"`, `"ms-ssim"`,
            `"ssimulacra2"` or a plugin's `"lpips"`. The plot shows the first. Default: `"psnr"`.
        bpp_range: Limit the BD-rates to the qualities that the anchor has between these two rates.
            Default: all the qualities that both curves cover.
        test_set: `"tecnick"` or `"clic"`, if the images are that whole set. Its published curves
            then become available. Default: only Kodak is recognised, by its pixels.
        crop: Use only a central square crop with this side, in pixels. By default the whole images
            are used.
        json: A JSON file for all results, including those of each image. Default: no file.
        plot: A PNG, PDF or SVG file for a plot of the rate-distortion curves. Default: no plot.
        plot_bits: A PNG, PDF or SVG file for a plot of the first image's bit allocation, by
            position and by slice. Default: no plot.
        save_images: A folder in which to save the decoded images, as `CURVE/SETTING/IMAGE.png`.
            Default: they are not saved.
        weights: A checkpoint to load into the models that are given by name or path, which are then
            read as recipes.
        lmbda: The λ that the weights were trained for, if the checkpoint does not record it.
        overrides: Changes to the recipe of every lic_zoo model, by dotted path.
        precision: `"float32"` or `"bfloat16"`, as for `encode`.
        device: The device to run the models on. By default, a model object stays on its device, and
            a model that is loaded by name or path runs on the CPU.
        force: If True, overwrite existing output files.

    Returns:
        The measurements, the mean curves and the BD-rates. Print the result to see them as tables.
    """
    metrics = Metrics(metric)
    limits = None if bpp_range is None else checked_range(bpp_range, "bpp_range")
    json, plot, plot_bits, save_images = (
        None if path is None else as_path(path) for path in (json, plot, plot_bits, save_images)
    )
    if crop is not None and (not isinstance(crop, numbers.Integral) or crop < 1):
        raise UsageError(f"crop must be a positive number of pixels, but is {crop!r}.")
    if (refine or enhance) and not refiners:
        raise UsageError(
            "Latent refinement and the enhancement layer are refiners, so they cannot be requested "
            "with refiners=False (--no-refiners)."
        )
    for path in filter(None, [plot, plot_bits]):
        plot_format(path)
    classic = classic_settings(codecs)
    given = Models(models, weights, classic)
    files = labelled_paths(curves)
    images = read_images(pictures, crop, test_set, save_images)
    inputs = [*given.paths(), *images.left_out, *(image.path for image in images.facts)]
    inputs += [path for _, path in files]
    outputs = [path for path in (json, plot, plot_bits) if path]
    check_outputs(outputs, inputs, force)

    leave_out_small(images, metrics)
    planned, axes = images.identity(), [*map(metrics.axis, metrics.asked)]
    labels = {setting.curve: None for setting in classic}
    known = _file_curves(files, planned, axes, given.curves, labels)
    known += publications.published(as_list(published), planned["standard"], metrics.asked)
    if anchor is not None:
        names = [*given.curves, *labels, *(curve["name"] for curve in known)]
        anchor, added = _named_anchor(anchor, names, planned["standard"], metrics.asked)
        known += added

    metrics.prepare()
    with progress_bars() as progress:
        changes = as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda})
        levels = as_list(qualities) or QUALITIES
        options = CodingOptions(precision, tiles, refiners, enhance, progress)
        settings = [*given.load(changes, levels, refine if refiners else 0, device, options)]
        first = next((each for each in settings if isinstance(each, ModelSetting)), None)
        if plot_bits and first is None:
            raise UsageError("The plot of the bit allocation needs a lic_zoo model.")
        journal = Journal(json)
        evaluation = Evaluation(settings + classic, images, metrics, journal, save_images)
        check_outputs([*outputs, *evaluation.new_files()], inputs, force)
        results = evaluation.run(known, anchor, limits, progress)

    if json:
        save_results(results, json)
    if plot:
        plot_curves(results, plot)
    if plot_bits and first:
        picture = plain_picture(images.facts[0].path, crop)
        plot_bit_allocation(first.codec, picture, first.quality, plot_bits)
    journal.clear()
    for name, reason in results.left_out.items():
        warnings.warn(printable(f"{name} is left out of the means. {reason}"), LicWarning, 2)
    for failure in failed_measurements(results):
        warnings.warn(printable(f"A measurement failed: {failure}"), LicWarning, 2)
    return results


def _file_curves(
    files: Sequence[tuple[str | None, str]],
    images: ImageSet,
    axes: Sequence[Axis],
    models: Collection[str],
    codecs: Collection[str],
) -> list[Curve]:
    """Return the files' curves, renamed if a model or codec of this evaluation has their name.

    A classical codec in saved results is skipped if this evaluation measures it again.
    """
    curves: list[Curve] = []
    for label, path in files:
        file = read_curves(path, label, [axis.metric for axis in axes])
        own = [curve for curve in file.curves if curve["origin"] != "published"]
        if file.test_set and not same_images(file.test_set, images):
            raise UsageError(
                f"{path} was measured on other images ({file.test_set['name']}), or on another "
                "crop of them, so its curves cannot be compared with these."
            )
        if not any(axis.curves_with_values(own) for axis in axes):
            raise UsageError(f"{path} has no {' or '.join(axis.label for axis in axes)}.")
        for curve in own:
            if not (file.test_set and curve["name"] in codecs):
                taken = {*models, *codecs, *(other["name"] for other in curves)}
                name = unused_name(curve["name"], taken, as_path(path).stem)
                source = curve["source"] or f"the file {path}"
                curves.append(curve | {"name": name, "source": source, "origin": "file"})
    return curves


def _named_anchor(
    wanted: str, names: Sequence[str], standard: str | None, metrics: Sequence[str]
) -> tuple[str, list[Curve]]:
    """Return the anchor's full name, and a list with its published curve if that must be added."""
    if name := publications.find_curve(wanted, names):
        return name, []
    if len(added := publications.available([wanted], standard, metrics)) == 1:
        return added[0]["name"], added
    raise UsageError(f"The anchor '{wanted}' is not among the curves. {suggest(wanted, names)}")
