"""`lic-zoo eval`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import (
    Assignments,
    CenterCrop,
    Codecs,
    Device,
    Force,
    Lambda,
    Models,
    NoTiles,
    Precision,
    Refine,
    Weights,
    overrides,
    parse_models,
    set_pillow_pixel_limit,
)
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable


def evaluate(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder of test images, or a single image.")
    ],
    models: Models = None,
    weights: Weights = None,
    qualities: Annotated[
        list[float] | None,
        typer.Option(
            "--quality",
            help="A quality, from 1 to 100, at which to measure variable-rate models. Default: 15, "
            "35, 55 and 75.",
        ),
    ] = None,
    refine: Refine = None,
    no_refiners: Annotated[
        bool,
        typer.Option(
            "--no-refiners",
            help="Turn off all refiners (the encoder's per-image optimisations), to match how "
            "papers measure their models.",
        ),
    ] = False,
    enhance: Annotated[
        bool,
        typer.Option(
            "--enhance", help="Add the enhancement layer, which compress adds by default."
        ),
    ] = False,
    no_tiles: NoTiles = False,
    codecs: Codecs = "jpeg,webp,avif",
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve",
            metavar="[LABEL=]FILE",
            help="Add a rate-distortion curve that was measured on the same images. The file is "
            "CompressAI's results JSON, the output of --json, or a CSV or TSV file with the "
            "columns bpp and psnr or ms-ssim. Default: none.",
        ),
    ] = None,
    published_names: Annotated[
        list[str] | None,
        typer.Option(
            "--published",
            help="A published curve to add if the images are Kodak, Tecnick or CLIC: a name such "
            "as VTM, or all, usual or none. Default: usual, a few common baselines such as BPG and "
            "VTM.",
        ),
    ] = None,
    anchor: Annotated[
        str | None,
        typer.Option(
            help="The name of the curve that BD-rates are computed against. A negative BD-rate "
            "means fewer bits than this curve. Default: the published BPG curve, WebP or JPEG, "
            "whichever is available first, or else the first curve."
        ),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            help="A metric for the BD-rates: psnr, ms-ssim, ms-ssim-db (the mean of each image's "
            "MS-SSIM in dB) or a registered metric. The plot shows the first. Default: psnr."
        ),
    ] = None,
    crop: CenterCrop = None,
    json_file: Annotated[
        Path | None,
        typer.Option(
            "--json",
            help="Write all results, including those of each image, to this JSON file. Default: no "
            "file.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Plot the rate-distortion curves to this PNG, PDF or SVG file. Default: no plot."
        ),
    ] = None,
    plot_bits: Annotated[
        Path | None,
        typer.Option(
            help="Plot the bit allocation of the first image, by position and by slice, to this "
            "PNG, PDF or SVG file. Default: no plot."
        ),
    ] = None,
    save_images: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Save the decoded images in this folder, as CURVE/SETTING/IMAGE.png. Default: "
            "they are not saved.",
        ),
    ] = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    device: Device = None,
    force: Force = False,
) -> None:
    """Measure rate, distortion and BD-rate on test images.

    Rates come from the sizes of real files. If the command is interrupted, run it again to resume.
    """
    from lic_zoo._evaluation import api
    from lic_zoo._evaluation.inputs import UNREADABLE
    from lic_zoo._evaluation.results import failed_comparisons, failed_measurements

    set_pillow_pixel_limit()
    with warnings.catch_warnings():
        # The command prints these problems itself, after the tables.
        warnings.filterwarnings("ignore", ".* is left out of the means|A measurement failed")
        results = api.evaluate(
            folder,
            parse_models(models),
            qualities=qualities,
            refine=refine,
            refiners=not no_refiners,
            enhance=enhance or None,
            tiles=not no_tiles,
            codecs=codecs,
            curves=curves or [],
            published=published_names or "usual",
            anchor=anchor,
            metric=metric or "psnr",
            crop=crop,
            json=json_file,
            plot=plot,
            plot_bits=plot_bits,
            save_images=save_images,
            weights=weights,
            overrides=dict(overrides(assignments, lmbda)),
            precision=precision,
            device=device,
            force=force,
        )
    print(results.tables())
    errors = [*failed_measurements(results), *failed_comparisons(results)]
    for name, reason in results.left_out.items():
        if reason.startswith(UNREADABLE):
            errors.append(reason.removeprefix(UNREADABLE).strip())
        else:
            say(printable(f"{name} is left out of the means. {reason}"))
    for line in (*results.notes, *(f"error: {error}" for error in errors)):
        say(printable(line))
    if errors:
        raise typer.Exit(1)
