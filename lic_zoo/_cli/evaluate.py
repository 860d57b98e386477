"""`lic-zoo eval`."""

import os
import warnings
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import (
    Assignments,
    Device,
    Force,
    Lambda,
    NoTiles,
    Precision,
    Refine,
    Weights,
    match_pillows_limit,
    overrides,
)
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable

Models = Annotated[
    list[str] | None,
    typer.Option(
        "--model",
        help="Named weights, a checkpoint, compressai:NAME, or LABEL=A,B,... as one curve.",
    ),
]
Codecs = Annotated[str, typer.Option(help="Pillow's codecs to run too, or none.")]


def model_curves(specifications: list[str]) -> dict[str, list[str]]:
    """Read each `[LABEL=]MODEL[,MODEL...]`. A path or an address may hold those signs itself."""
    curves: dict[str, list[str]] = {}
    for text in specifications:
        label, equals, members = text.partition("=")
        if os.path.exists(text) or "://" in label:
            curves.setdefault(text, []).append(text)
        else:
            curves.setdefault(label, []).extend((members if equals else label).split(","))
    return curves


def evaluate(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder of pictures, or one picture.")
    ],
    models: Models = None,
    weights: Weights = None,
    qualities: Annotated[
        list[float] | None,
        typer.Option(
            "--quality", help="For variable-rate models. The default is 15, 35, 55 and 75."
        ),
    ] = None,
    refine: Refine = None,
    no_refiners: Annotated[
        bool, typer.Option("--no-refiners", help="Turn every refiner off, as in the papers.")
    ] = False,
    enhance: Annotated[
        bool, typer.Option("--enhance", help="Add the enhancement layer, as compress does.")
    ] = False,
    no_tiles: NoTiles = False,
    codecs: Codecs = "jpeg,webp,avif",
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve",
            metavar="[LABEL=]FILE",
            help="A curve for the same images, from a JSON, CSV or TSV file.",
        ),
    ] = None,
    published_names: Annotated[
        list[str] | None,
        typer.Option(
            "--published",
            help="A published curve to add on Kodak, Tecnick or CLIC, or all, or none.",
        ),
    ] = None,
    anchor: Annotated[str | None, typer.Option(help="The curve that BD-rates refer to.")] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(help="psnr (the default), ms-ssim, ms-ssim-db or a registered metric."),
    ] = None,
    crop: Annotated[
        int | None, typer.Option(min=1, help="Use only a central square of this side.")
    ] = None,
    json_file: Annotated[
        Path | None, typer.Option("--json", help="Write every figure here.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the curves here.")] = None,
    plot_bits: Annotated[
        Path | None, typer.Option(help="Draw where the first picture's bits go.")
    ] = None,
    save_images: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the decoded images here.")
    ] = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    device: Device = None,
    force: Force = False,
) -> None:
    """Measure rate and distortion from real files, with BD-rates and plots."""
    from lic_zoo._evaluation import api
    from lic_zoo._evaluation.inputs import UNREADABLE
    from lic_zoo._evaluation.results import failed_comparisons, failed_measurements

    match_pillows_limit()
    with warnings.catch_warnings():
        # These are listed below.
        warnings.filterwarnings("ignore", ".* is left out of the means|A measurement failed")
        results = api.evaluate(
            folder,
            model_curves(models) if models else None,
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
