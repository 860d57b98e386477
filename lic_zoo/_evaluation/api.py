"""`evaluate`."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from lic_zoo._evaluation import published as publications
from lic_zoo._evaluation.campaign import Campaign
from lic_zoo._evaluation.comparison import compare_curves, default_anchor
from lic_zoo._evaluation.contenders import Contenders, checkpoint_paths, labelled
from lic_zoo._evaluation.curve_files import CurveFiles, labelled_paths, read_curves
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.exclusions import rows_for_means, too_small
from lic_zoo._evaluation.image_sets import ImageFacts, image_set
from lic_zoo._evaluation.inputs import read_images
from lic_zoo._evaluation.journal import Journal
from lic_zoo._evaluation.means import Row, averaged
from lic_zoo._evaluation.measure import registered_metrics
from lic_zoo._evaluation.metrics import checked_metrics, metric_title
from lic_zoo._evaluation.outputs import as_path, check_outputs
from lic_zoo._evaluation.references import file_curves, named_anchor
from lic_zoo._evaluation.results import Results, failed_measurements
from lic_zoo._evaluation.results_file import as_json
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
        raise UsageError(f"crop is a side in pixels, but is {crop!r}.")
    if refine and not refiners:
        raise UsageError("Ask for refinement or enhancement, or turn the refiners off, not both.")
    for path in filter(None, plots):
        from lic_zoo._utils.figures import plot_format

        plot_format(path)


def _labels(settings: Sequence[Setting]) -> list[str]:
    return list(dict.fromkeys(setting.curve for setting in settings))


def _with_cost(curve: Curve, settings: Sequence[Setting]) -> Curve:
    """Add the size of the curve's largest model."""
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


def _kept(images: Sequence[ImageFacts], left_out: Mapping[str, str]) -> list[ImageFacts]:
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
    """Measure rate and distortion from real files, and compare the curves by BD-rate.

    If it is interrupted, the same call goes on from what it had measured.

    Args:
        pictures: A folder, a picture, or a list of those.
        models: A model, or a mapping from each curve's label to a model or a list of them. A model
            is one of ours, any object with CompressAI's `compress` and `decompress`, a name such as
            `"lite"` or `"compressai:cheng2020-anchor"`, or anything that `load_model` takes. By
            default `lite`.
        qualities: For variable-rate models. By default 15, 35, 55 and 75.
        refine: Steps of latent refinement. 0 turns it off, and by default each recipe decides.
        refiners: False turns every refiner off, as in the papers.
        enhance: True adds the enhancement layer, as `encode` does. By default each recipe decides.
        tiles: As for `encode`.
        codecs: Pillow's codecs to run too: `"jpeg"`, `"webp"` and `"avif"`.
        curves: Files with more curves for the same images, or a mapping from labels to files. A
            file is CompressAI's results JSON, the JSON of an evaluation, a CSV or a TSV.
        published: Published curves to add on Kodak, Tecnick or CLIC: their names, `"all"` or
            `"usual"`.
        anchor: The curve that BD-rates refer to. By default BPG, WebP or JPEG if one of them is
            there, and else the first.
        metric: `"psnr"`, `"ms-ssim"`, `"ms-ssim-db"` or a registered metric, or a list of those.
            Each gets BD-rates, and the plot shows the first.
        crop: Use only a central square of this side.
        json: A file for every figure.
        plot: A file for a plot of the curves.
        plot_bits: A file for a plot of where the first picture's bits go.
        save_images: A folder for the decoded images, as `CURVE/SETTING/IMAGE.png`.
        weights: A checkpoint for the models that are given as recipes.
        lmbda: The λ of weights that do not record it.
        overrides: Changes to each of our models' recipes, by dotted path.
        precision: As for `encode`.
        device: Where the models run. By default they stay where they are.
        force: Replace files that exist.
    """
    metrics = checked_metrics(metric, list_components("metric"))
    json, plot, plot_bits, save_images = (
        None if path is None else as_path(path) for path in (json, plot, plot_bits, save_images)
    )
    _check_arguments(crop, refine or enhance, refiners, [plot, plot_bits])
    members = labelled(models, weights)
    files = [read_curves(path, label, metrics) for label, path in labelled_paths(curves)]
    left_out: dict[str, str] = {}
    notes: list[str] = []
    images = read_images(pictures, left_out, notes, crop, save_images)
    inputs = [*checkpoint_paths(members, weights), *left_out]
    inputs += [image.path for image in images] + [file.path for file in files]
    outputs = [path for path in (json, plot, plot_bits) if path]
    check_outputs(outputs, inputs, force)

    scorers = registered_metrics(metrics)
    left_out |= too_small(images, scorers, metrics, notes)
    planned = image_set(_kept(images, left_out))
    wanted = [published] if isinstance(published, str) else published
    known = publications.published(wanted, planned.standard, metrics)
    classic = classic_settings(codecs)
    if shared := members.keys() & _labels(classic):
        raise UsageError(f"'{min(shared)}' is the label of a codec too. Choose another.")
    varied = [image for image in _kept(images, left_out) if not image.flat]
    same = [planned, image_set(varied or images)]
    known = file_curves(files, same, metrics, members, _labels(classic)) + known
    if anchor is not None:
        names = [*members, *_labels(classic), *(curve.name for curve in known)]
        anchor, added = named_anchor(anchor, names, planned.standard, metrics)
        known += added

    with progress_bars() as report:
        contenders = Contenders(
            weights=weights,
            changes=as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda}),
            qualities=[qualities] if isinstance(qualities, int | float) else _listed(qualities),
            refine=refine if refiners else 0,
            device=device,
            coding={
                "precision": precision,
                "tiled": tiles,
                "refit": refiners,
                "enhance": enhance,
                "progress": report,
            },
        )
        for label, listed in members.items():
            contenders.add(label, listed)
        if plot_bits and contenders.first is None:
            raise UsageError("The plot of bits needs one of our own models.")
        settings = contenders.settings + classic
        journal = Journal(json)
        as_grey = planned.standard is None  # The published curves code every image as RGB.
        campaign = Campaign(settings, images, crop, scorers, as_grey, save_images, journal)
        check_outputs([*outputs, *campaign.new_files()], inputs, force)
        rows = campaign.run(report)

    whole_set = bool(files or planned.standard)
    counted = rows_for_means(rows, images, campaign.failures, whole_set, left_out, notes)
    means = averaged(counted)
    measured = image_set(_kept(images, left_out))
    if known and (measured not in same or measured.standard != planned.standard):
        notes.append("The curves from elsewhere are not shown, since some images were left out.")
        known = []
    every = [*(_with_cost(curve, settings) for curve in means), *known]
    bd_rates = _bd_rates(every, counted, anchor, metrics, notes)
    results = Results(
        rows,
        [asdict(curve) for curve in every],
        bd_rates,
        left_out,
        notes,
        campaign.failures,
        asdict(measured),
        metrics,
    )
    if json:
        write_file(json, as_json(results))
    if plot:
        from lic_zoo._evaluation.rd_figure import plot_curves

        plot_curves(every, metrics[0], measured.name, plot)
    if plot_bits and contenders.first:
        from lic_zoo._evaluation import plots

        model, quality = contenders.first
        plots.plot_bits(model, plain_picture(images[0].path, crop), quality, plot_bits)
    journal.clear()
    for name, reason in left_out.items():
        warnings.warn(printable(f"{name} is left out of the means. {reason}"), LicWarning, 2)
    for failure in failed_measurements(results):
        warnings.warn(printable(f"A measurement failed: {failure}"), LicWarning, 2)
    return results


def _listed(qualities: Any) -> list[float] | None:
    return None if qualities is None else list(qualities)
