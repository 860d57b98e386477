"""`lic-zoo eval`, `study` and `report`."""

import os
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
    split_values,
)
from lic_zoo._cli.train import Amp, Data, TrainingDevice, Validation, Workers
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError

Metrics = Annotated[
    list[str] | None,
    typer.Option(
        help="A metric for the BD-rates, such as psnr, psnr-y, ms-ssim, ssimulacra2 or a plugin's "
        "lpips. The plot shows the first. Default: psnr."
    ),
]
BppRange = Annotated[
    str | None,
    typer.Option(
        metavar="LOW:HIGH",
        help="Limit the BD-rates to the qualities that the anchor has between these two rates. "
        "Default: all the qualities that both curves cover.",
    ),
]
TestSet = Annotated[
    str | None,
    typer.Option(
        help="Say that the images are the whole of tecnick or clic, which makes that set's "
        "published curves available. Default: only Kodak is recognised, by its pixels."
    ),
]


def _ends(text: str | None, option: str) -> list[float] | None:
    return None if text is None else split_values(text, ":", float, f"{option} takes LOW:HIGH")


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
            help="Turn off all refiners (the encoder's per-image optimisations), as most "
            "papers do. The quantizer stays the recipe's, and the table names it.",
        ),
    ] = False,
    enhance: Annotated[
        bool,
        typer.Option(
            "--enhance", help="Add the enhancement layer, which compress adds by default."
        ),
    ] = False,
    no_tiles: NoTiles = False,
    codecs: Codecs = "jpeg,webp,avif,jxl",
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
    metric: Metrics = None,
    bpp_range: BppRange = None,
    test_set: TestSet = None,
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
    from lic_zoo._evaluation.image_sets import UNREADABLE
    from lic_zoo._evaluation.results import failed_comparisons, failed_measurements
    from lic_zoo._reports.evaluate import evaluate

    set_pillow_pixel_limit()
    with warnings.catch_warnings():
        # The command prints these problems itself, after the tables.
        warnings.filterwarnings("ignore", ".* is left out of the means|A measurement failed")
        results = evaluate(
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
            bpp_range=_ends(bpp_range, "--bpp-range"),
            test_set=test_set,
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


def study(
    file: Annotated[
        Path, typer.Argument(help="The study: a YAML file that lists the variants to train.")
    ],
    data: Data,
    test: Annotated[
        Path, typer.Option(help="The folder of test images on which the variants are measured.")
    ],
    out: Annotated[
        Path, typer.Option(help="The output folder for the training runs and the result tables.")
    ],
    validation: Validation = None,
    metric: Metrics = None,
    bpp_range: BppRange = None,
    test_set: TestSet = None,
    device: TrainingDevice = None,
    amp: Amp = False,
    workers: Workers = None,
    force: Annotated[
        bool, typer.Option("--force", help="Train every run again, even if it is up to date.")
    ] = False,
) -> None:
    """Train variants of a recipe and compare them by BD-rate.

    Running the same study again trains only the variants that have changed.
    """
    from lic_zoo._evaluation.results import failed_comparisons
    from lic_zoo._study.study import study
    from lic_zoo._training.processes import keep_freed_memory

    set_pillow_pixel_limit()
    keep_freed_memory()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A run failed")  # The table's notes name the failures.
        results = study(
            file,
            data=data,
            test=test,
            out=out,
            validation=validation,
            metric=metric or "psnr",
            bpp_range=_ends(bpp_range, "--bpp-range"),
            test_set=test_set,
            device=device,
            amp=amp,
            workers=workers,
            force=force,
        )
    if os.environ.get("RANK", "0") == "0":
        print((out / "results.txt").read_text("utf-8"), end="")
        print(printable(f"A negative BD-rate means fewer bits. The results are in {out}."))
        if results.failures or failed_comparisons(results):
            raise typer.Exit(1)


def _parse_assignments(texts: list[str] | None, option: str, form: str) -> dict[str, str]:
    for text in texts or []:
        if not all(text.partition("=")):
            raise UsageError(f"{option} takes {form}, but got '{text}'.")
    return {key: value for key, _, value in (text.partition("=") for text in texts or [])}


def report(
    results: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RESULTS...",
            help="JSON files written by eval --json, or folders written by study. The words kodak, "
            "tecnick and clic stand for the published curves of those test sets. Default: all "
            "three sets, unless --curve is given.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--out",
            help="The folder for the figures (PDF and PNG) and the table (LaTeX, Markdown and "
            "CSV). Default: the table is printed, and no file is written.",
        ),
    ] = None,
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve",
            metavar="[LABEL=]FILE[@SET]",
            help="Add a rate-distortion curve from a JSON, CSV or TSV file, as for eval. If the "
            "report has several test sets, name the curve's set, as in vtm.json@kodak. Default: "
            "none.",
        ),
    ] = None,
    published: Annotated[
        list[str] | None,
        typer.Option(
            help="A published curve to show: a name such as VTM, or all, usual or none. Default: "
            "usual, a few common baselines, plus the published curves in the results."
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            help="Show only the curves that this option names, in the order given. Default: all "
            "curves."
        ),
    ] = None,
    rename: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LABEL",
            help="Show the curve NAME under another label. The other options still use NAME. "
            "Default: each curve's own name.",
        ),
    ] = None,
    anchor: Annotated[
        list[str] | None,
        typer.Option(
            help="The name of the curve that BD-rates are computed against. A negative BD-rate "
            "means fewer bits than this curve. If several are given, each figure uses the first "
            "one that it has. Default: the anchor in the results, or else as for eval."
        ),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            help="A metric to report: psnr, ms-ssim, ms-ssim-db or another metric in the results. "
            "Default: psnr, ms-ssim and every metric that the results were measured with."
        ),
    ] = None,
    bpp_range: BppRange = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="[SET/]AXIS=LOW:HIGH",
            help="The limits of an axis, such as bpp=0:1, or kodak/psnr=28:38 for one test set. "
            "MS-SSIM is in dB. The limits do not change the BD-rates. Default: fitted to the "
            "curves.",
        ),
    ] = None,
    size: Annotated[
        str,
        typer.Option(
            metavar="WIDTH[xHEIGHT]",
            help="The size of each figure, from 1.5 to 30 inches. Without a height, the figure is "
            "as tall as its plot and legend need.",
        ),
    ] = "3.25",
    force: Force = False,
) -> None:
    """Make a paper's figures and tables from saved results.

    This draws rate-distortion plots and a table of BD-rates. It does not run any model.
    """
    from lic_zoo._reports.report import report

    limits = _parse_assignments(ranges, "--range", "AXIS=LOW:HIGH")
    result = report(
        results or [],
        curves=curves or [],
        published=published or [],
        only=only or [],
        rename=_parse_assignments(rename, "--rename", "NAME=LABEL"),
        anchor=anchor,
        metric=metric,
        bpp_range=_ends(bpp_range, "--bpp-range"),
        ranges={axis: _ends(text, "--range") or [] for axis, text in limits.items()},
        size=tuple(split_values(size, "x", float, "--size takes WIDTH or WIDTHxHEIGHT")),
        out=out,
        force=force,
    )
    print(result.tables["txt"], end="")
    for note in result.notes:
        say(printable(note))
    if out is not None:
        names = ", ".join(result.figures)
        print(printable(f"Wrote to {out}: {names} (PDF and PNG), bd-rates and sources.txt."))
