"""`evaluate`."""

import json as json_text
import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from lic_zoo._evaluation import curves
from lic_zoo._evaluation.comparison import Results, choose_anchor, compare
from lic_zoo._evaluation.contenders import Contenders, labelled
from lic_zoo._evaluation.measure import EXACT_DB, Row, averaged, is_kodak, measure
from lic_zoo._evaluation.settings import Setting, classic_settings
from lic_zoo._images.folders import find_pictures
from lic_zoo._images.reading import plain_picture
from lic_zoo._model.build import as_overrides
from lic_zoo._utils.files import PathLike, refuse_existing, write_file
from lic_zoo._utils.progress import Progress, progress_bars
from lic_zoo.errors import ImageError, LicWarning, UsageError

UNREADABLE = "It cannot be read."

_USUAL_PUBLISHED = ("BPG 4:4:4", "VTM-19.1", "MLIC++", "DCAE")


def readable_pictures(
    pictures: PathLike | Sequence[PathLike], left_out: dict[str, str], notes: list[str]
) -> list[Path]:
    given = [pictures] if isinstance(pictures, str | os.PathLike) else pictures
    if not isinstance(given, Sequence) or not all(isinstance(p, str | os.PathLike) for p in given):
        raise UsageError(
            f"The pictures are a folder, a file or a list of those, not {pictures!r:.80}."
        )
    usable = []
    for place in map(Path, given):
        for path in [place] if place.is_file() else find_pictures(place, notes):
            try:
                plain_picture(path)
                usable.append(path)
            except ImageError as error:
                left_out[str(path)] = f"{UNREADABLE} {error}"
    if not usable:
        raise UsageError(f"None of the pictures can be read. {next(iter(left_out.values()), '')}")
    return usable


def _published(wanted: str | Sequence[str], comparable: bool) -> list[curves.Curve]:
    names = [name for name in ([wanted] if isinstance(wanted, str) else wanted) if name != "none"]
    if names == ["usual"]:
        return curves.published(_USUAL_PUBLISHED if comparable else [])
    if names and not comparable:
        raise UsageError(
            "The published curves are PSNR on the 24 whole Kodak pictures, and this is not."
        )
    return curves.published(None if "all" in names else names)


def _measure_all(
    settings: list[Setting], paths: list[Path], crop: int | None, report: Progress
) -> tuple[list[Row], dict[str, str]]:
    """Return every row, and the pictures whose PSNR would bend a mean."""
    rows: list[Row] = []
    exact = {}
    for path in paths:
        picture = plain_picture(path, crop)
        if (picture.rgb == picture.rgb[0, 0]).all():
            exact[str(path)] = "It is flat, so its PSNR says nothing."
        for setting in settings:
            rows.append({"image": str(path), **measure(setting, picture)[0]})
            report("Measuring", len(rows), len(paths) * len(settings))
            if rows[-1]["psnr"] > EXACT_DB - 1e-3:
                exact.setdefault(str(path), f"{setting.curve} codes it exactly, so it has no PSNR.")
    return rows, exact if len(exact) < len(paths) else {}


def _check_arguments(
    metric: str, crop: Any, outputs: dict[str, PathLike | None], force: bool
) -> None:
    curves.check_metric(metric)
    if crop is not None and (not isinstance(crop, numbers.Integral) or crop < 1):
        raise UsageError(f"crop is a side in pixels, but is {crop!r}.")
    for name, path in outputs.items():
        if path is not None:
            refuse_existing(Path(path), force)
            if name != "json":
                from lic_zoo._utils.figures import plot_format

                plot_format(Path(path))


def _codec_names(codecs: str | Sequence[str]) -> list[str]:
    names = codecs.split(",") if isinstance(codecs, str) else codecs
    return [name.strip().lower() for name in names if name != "none"]


def evaluate(
    pictures: PathLike | Sequence[PathLike],
    models: Any = None,
    *,
    qualities: float | Sequence[float] | None = None,
    refine: int | None = None,
    refiners: bool = True,
    tiles: bool = True,
    codecs: str | Sequence[str] = (),
    published: str | Sequence[str] = (),
    anchor: str | None = None,
    metric: str = "psnr",
    crop: int | None = None,
    json: PathLike | None = None,
    plot: PathLike | None = None,
    plot_bits: PathLike | None = None,
    weights: PathLike | None = None,
    lmbda: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    precision: str = "float32",
    device: str | torch.device | None = None,
    force: bool = False,
) -> Results:
    """Measure rate and distortion from real files, and compare the curves by BD-rate.

    Args:
        pictures: A folder, a picture, or a list of those.
        models: A model, or a mapping from each curve's label to a model or a list of them. A model
            is one of ours, any of CompressAI's, a name such as `"lite"` or
            `"compressai:cheng2020-anchor"`, or anything that `load_model` takes. By default `lite`.
        qualities: For variable-rate models. By default 15, 35, 55 and 75.
        refine: Steps of latent refinement. 0 turns it off, and by default each recipe decides.
        refiners: False turns every refiner off, as in the papers.
        tiles: As for `encode`.
        codecs: Pillow's codecs to run too: `"jpeg"`, `"webp"` and `"avif"`.
        published: Published curves to add on Kodak: their names, `"all"` or `"usual"`.
        anchor: The curve that BD-rates refer to. By default BPG, WebP or JPEG if one of them is
            there, and else the first.
        metric: `"psnr"` or `"ms-ssim"`, for BD-rates and the plot.
        crop: Use only a central square of this side.
        json: A file for every figure.
        plot: A file for a plot of the curves.
        plot_bits: A file for a plot of where the first picture's bits go.
        weights: A checkpoint for the models that are given as recipes.
        lmbda: The λ of weights that do not record it.
        overrides: Changes to each of our models' recipes, by dotted path.
        precision: As for `encode`.
        device: Where the models run. By default they stay where they are.
        force: Replace files that exist.
    """
    _check_arguments(metric, crop, {"json": json, "plot": plot, "plot_bits": plot_bits}, force)
    if refine and not refiners:
        raise UsageError("Give steps of refinement, or turn the refiners off, not both.")
    left_out: dict[str, str] = {}
    notes: list[str] = []
    paths = readable_pictures(pictures, left_out, notes)
    kodak = len(paths) == 24 and is_kodak(plain_picture(path, crop) for path in paths)
    known = _published(published, kodak and metric == "psnr")
    with progress_bars() as report:
        contenders = Contenders(
            weights=weights,
            changes=as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda}),
            qualities=[qualities] if isinstance(qualities, int | float) else _listed(qualities),
            refine=refine if refiners else 0,
            device=device,
            coding={"precision": precision, "tiled": tiles, "refit": refiners, "progress": report},
        )
        for curve, members in labelled(models, weights).items():
            contenders.add(curve, members)
        if plot_bits and contenders.first is None:
            raise UsageError("The plot of bits needs one of our own models.")
        classic = classic_settings(_codec_names(codecs))
        if shared := {s.curve for s in contenders.settings} & {s.curve for s in classic}:
            raise UsageError(f"'{min(shared)}' is the label of a codec too. Choose another.")
        settings = contenders.settings + classic
        names = [*dict.fromkeys(setting.curve for setting in settings), *(c.name for c in known)]
        anchor = choose_anchor(anchor, names)
        rows, exact = _measure_all(settings, paths, crop, report)
    if metric == "ms-ssim" and all(row["ms_ssim"] is None for row in rows):
        raise UsageError(
            "Every picture is too small for MS-SSIM, which needs sides above 160 pixels."
        )
    every = [*averaged([row for row in rows if row["image"] not in exact]), *known]
    bd_rates = compare(every, anchor, metric, notes)
    results = Results(rows, [vars(curve) for curve in every], bd_rates, left_out | exact, notes)
    for name, reason in results.left_out.items():
        warnings.warn(f"{name} is left out of the means. {reason}", LicWarning, stacklevel=2)
    if json:
        content = {"images": rows, "curves": results.curves, "bd_rates": bd_rates}
        write_file(
            json, json_text.dumps(content | {"left_out": results.left_out}, indent=1).encode()
        )
    if plot or plot_bits:
        from lic_zoo._evaluation import plots

        if plot:
            title = "Kodak" if kodak else Path(os.path.commonpath(map(os.path.abspath, paths))).name
            plots.plot_curves(every, metric, title, Path(plot))
        if plot_bits and contenders.first:
            model, quality = contenders.first
            plots.plot_bits(model, plain_picture(paths[0], crop), quality, Path(plot_bits))
    return results


def _listed(qualities: Any) -> list[float] | None:
    return None if qualities is None else list(qualities)
