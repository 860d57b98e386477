"""`lic-zoo compare`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import (
    Assignments,
    Codecs,
    Device,
    Force,
    Lambda,
    Models,
    Refine,
    Weights,
    overrides,
    parse_models,
    parse_position,
    set_pillow_pixel_limit,
)
from lic_zoo._utils.text import printable


def compare(
    image: Annotated[Path, typer.Argument(help="The image to compress.")],
    out: Annotated[
        Path, typer.Option("-o", "--out", help="The output figure: a PNG, PDF or SVG file.")
    ] = Path("crops.png"),
    models: Models = None,
    bpp: Annotated[
        float | None,
        typer.Option(
            help="The rate to match, in bits per pixel, above 0. Default: the rate of the first "
            "fixed-rate model, or 0.25 if there is none."
        ),
    ] = None,
    codecs: Codecs = "jpeg,webp,avif",
    crop: Annotated[
        int, typer.Option(min=1, help="The side of the square crop that is shown, in pixels.")
    ] = 128,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="LEFT,TOP",
            help="The top left corner of the crop, in pixels. Default: the region with the most "
            "detail.",
        ),
    ] = None,
    refine: Refine = None,
    weights: Weights = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    device: Device = None,
    force: Force = False,
) -> None:
    """Show crops from several codecs at the same bit rate.

    The figure shows one region of the original image, and the same region as decoded by each model
    and classical codec.
    """
    from lic_zoo._evaluation import crops

    set_pillow_pixel_limit()
    result = crops.compare(
        image,
        parse_models(models),
        bpp=bpp,
        codecs=codecs,
        crop=crop,
        at=None if at is None else parse_position(at, "LEFT,TOP"),
        out=out,
        refine=refine,
        weights=weights,
        overrides=dict(overrides(assignments, lmbda)),
        device=device,
        force=force,
    )
    print(result)
    print(printable(f"Wrote {out}. The rates and PSNRs are those of the whole image."))
    if result.failures:
        raise typer.Exit(1)
