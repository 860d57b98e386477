"""The public function `evaluate`."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from lic_zoo._codec.coding_options import CodingOptions
from lic_zoo._evaluation import published as publications
from lic_zoo._evaluation.anchors import compare_curves, default_anchor
from lic_zoo._evaluation.curve_files import CurveFiles, labelled_paths, read_curves
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.exclusions import find_too_small, rows_for_means
from lic_zoo._evaluation.image_sets import ImageFacts, image_set
from lic_zoo._evaluation.inputs import read_images
from lic_zoo._evaluation.journal import Journal
from lic_zoo._evaluation.means import Row, averaged
from lic_zoo._evaluation.measure import registered_metrics
from lic_zoo._evaluation.metrics import checked_metrics, metric_title
from lic_zoo._evaluation.model_settings import ModelSettings, checkpoint_paths, models_by_label
from lic_zoo._evaluation.outputs import as_path, check_outputs
from lic_zoo._evaluation.reference_curves import file_curves, named_anchor
from lic_zoo._evaluation.results import Results, failed_measurements
from lic_zoo._evaluation.results_file import as_json
from lic_zoo._evaluation.runner import Runner
from lic_zoo._evaluation.settings import Setting, classic_settings
from lic_zoo._images.reading import plain_picture
from lic_zoo._model.build import as_overrides
from lic_zoo._registry.registry import list_components
from lic_zoo._utils.files import PathLike, write_file
from lic_zoo._utils.progress import progress_bars
from lic_zoo._utils.text import printable
from lic_zoo.errors import LicWarning, UsageError


def _check_arguments(crop: Any, refine: Any, refiners: bool, plots: list[Path | None]) -> None:
    if crop is not None and (not isinstance(crop, numbers.Integral) or crop < 1):
        raise UsageError(f"crop must be a positive number of pixels, but is {crop!r}.")
    if refine and not refiners:
        raise UsageError(
            "Latent refinement and the enhancement layer are refiners, so they cannot be requested "
            "with refiners=False (--no-refiners)."
        )
    for path in filter(None, plots):
        from lic_zoo._utils.figures import plot_format

        plot_format(path)


def _labels(settings: Sequence[Setting]) -> list[str]:
    return list(dict.fromkeys(setting.curve for setting in settings))


def _with_cost(curve: Curve, settings: Sequence[Setting]) -> Curve:
    """Return the curve with the parameter and MAC counts of its largest model."""
    costs = [setting.cost() for setting in settings if setting.curve == curve.name]
    return replace(curve, **max(costs, key=lambda cost: cost.parameters or 0)._asdict())


def _bd_rates(
    curves: list[Curve], rows: list[Row], anchor: str | None, metrics: list[str], notes: list[str]
) -> list[dict[str, Any]]:
    results = []
    for metric in metrics:
        scored = {curve.name: curve for curve in curves if curve.values(metric)}
        if anchor is not None and anchor not in scored:
            error = f"The anchor has no points in {metric_title(metric)}."
            results += [
                {"curve": n, "anchor": anchor, "metric": metric, "error": error} for n in scored
            ]
        elif scored:
            reference = scored[anchor or default_anchor(list(scored))]
            results += compare_curves(curves, reference, metric, notes, rows)
    return results


def _images_in_means(images: Sequence[ImageFacts], left_out: Mapping[str, str]) -> list[ImageFacts]:
    return [image for image in images if str(image.path) not in left_out]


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
        qualities: The qualities, from 1 to 100, at which to measure variable-rate models. The
            default is 15, 35, 55 and 75.
        refine: The number of latent refinement steps per image. 0 turns latent refinement off. The
            default comes from each model's recipe.
        refiners: If False, all refiners (the encoder's per-image optimisations) are turned off, to
            match how papers measure their models.
        enhance: If True, add the enhancement layer, as `encode` does. If False, remove it. By
            default it is used only if a model's recipe lists it.
        tiles: If False, process each image in one piece, as for `encode`.
        codecs: Classical codecs to measure through Pillow: any of `"jpeg"`, `"webp"` and `"avif"`.
        curves: Files with other rate-distortion curves for the same images, or a mapping from
            labels to files. A file is CompressAI's results JSON, the `json` output of this
            function, or a CSV or TSV file with the columns `bpp` and `psnr` or `ms-ssim`.
        published: Published curves to add if the images are Kodak, Tecnick or CLIC: their names,
            `"all"`, or `"usual"` for a few common baselines such as BPG and VTM.
        anchor: The name of the curve that BD-rates are computed against. A negative BD-rate means
            fewer bits than the anchor. The default is the published BPG curve, WebP or JPEG,
            whichever is available first, or else the first curve.
        metric: `"psnr"`, `"ms-ssim"`, `"ms-ssim-db"` (the mean of each image's MS-SSIM in dB) or
            the name of a registered metric, or a list of these. BD-rates are computed for each
            metric, and the plot shows the first.
        crop: Use only a central square crop with this side, in pixels. By default the whole images
            are used.
        json: A JSON file to write all results to, including those of each image.
        plot: A PNG, PDF or SVG file for a plot of the rate-distortion curves.
        plot_bits: A PNG, PDF or SVG file for a plot of the first image's bit allocation.
        save_images: A folder in which to save the decoded images, as `CURVE/SETTING/IMAGE.png`.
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
    metrics = checked_metrics(metric, list_components("metric"))
    json, plot, plot_bits, save_images = (
        None if path is None else as_path(path) for path in (json, plot, plot_bits, save_images)
    )
    _check_arguments(crop, refine or enhance, refiners, [plot, plot_bits])
    members = models_by_label(models, weights)
    files = [read_curves(path, label, metrics) for label, path in labelled_paths(curves)]
    left_out: dict[str, str] = {}
    notes: list[str] = []
    images = read_images(pictures, left_out, notes, crop, save_images)
    inputs = [*checkpoint_paths(members, weights), *left_out]
    inputs += [image.path for image in images] + [file.path for file in files]
    outputs = [path for path in (json, plot, plot_bits) if path]
    check_outputs(outputs, inputs, force)

    scorers = registered_metrics(metrics)
    left_out |= find_too_small(images, scorers, metrics, notes)
    planned = image_set(_images_in_means(images, left_out))
    wanted = [published] if isinstance(published, str) else published
    known = publications.published(wanted, planned.standard, metrics)
    classic = classic_settings(codecs)
    if shared := members.keys() & _labels(classic):
        raise UsageError(
            f"The label '{min(shared)}' belongs to a classical codec. Choose another label."
        )
    not_flat = [image for image in _images_in_means(images, left_out) if not image.flat]
    acceptable_sets = [planned, image_set(not_flat or images)]
    known = file_curves(files, acceptable_sets, metrics, members, _labels(classic)) + known
    if anchor is not None:
        names = [*members, *_labels(classic), *(curve.name for curve in known)]
        anchor, added = named_anchor(anchor, names, planned.standard, metrics)
        known += added

    with progress_bars() as report:
        loaded = ModelSettings(
            weights=weights,
            changes=as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda}),
            qualities=[qualities]
            if isinstance(qualities, int | float)
            else _optional_list(qualities),
            refine=refine if refiners else 0,
            device=device,
            options=CodingOptions(precision, tiles, refiners, enhance, report),
        )
        for label, listed in members.items():
            loaded.add(label, listed)
        if plot_bits and loaded.first is None:
            raise UsageError("The plot of the bit allocation needs a lic_zoo model.")
        settings = loaded.settings + classic
        journal = Journal(json)
        as_grey = planned.standard is None  # The published curves code every image as RGB.
        runner = Runner(settings, images, crop, scorers, as_grey, save_images, journal)
        check_outputs([*outputs, *runner.new_files()], inputs, force)
        rows = runner.run(report)

    whole_set = bool(files or planned.standard)
    counted = rows_for_means(rows, images, runner.failures, whole_set, left_out, notes)
    means = averaged(counted)
    measured = image_set(_images_in_means(images, left_out))
    if known and (measured not in acceptable_sets or measured.standard != planned.standard):
        notes.append(
            "The published curves and the curves from files are not shown, because some images "
            "were left out."
        )
        known = []
    all_curves = [*(_with_cost(curve, settings) for curve in means), *known]
    bd_rates = _bd_rates(all_curves, counted, anchor, metrics, notes)
    results = Results(
        rows,
        [asdict(curve) for curve in all_curves],
        bd_rates,
        left_out,
        notes,
        runner.failures,
        asdict(measured),
        metrics,
    )
    if json:
        write_file(json, as_json(results))
    if plot:
        from lic_zoo._evaluation.rd_figure import plot_curves

        plot_curves(all_curves, metrics[0], measured.name, plot)
    if plot_bits and loaded.first:
        from lic_zoo._evaluation import image_plots

        model, quality = loaded.first
        image_plots.plot_bits(model, plain_picture(images[0].path, crop), quality, plot_bits)
    journal.clear()
    for name, reason in left_out.items():
        warnings.warn(printable(f"{name} is left out of the means. {reason}"), LicWarning, 2)
    for failure in failed_measurements(results):
        warnings.warn(printable(f"A measurement failed: {failure}"), LicWarning, 2)
    return results


def _optional_list(qualities: Any) -> list[float] | None:
    return None if qualities is None else list(qualities)
