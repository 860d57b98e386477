"""`lic-zoo compare`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import (
    Assignments,
    Device,
    Force,
    Lambda,
    Refine,
    Weights,
    match_pillows_limit,
    overrides,
)
from lic_zoo._cli.evaluate import Codecs, Models, model_curves
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError


def _corner(text: str) -> tuple[int, int]:
    try:
        left, top = map(int, text.split(","))
    except ValueError:
        raise UsageError(f"--at takes LEFT,TOP in pixels, but got '{text}'.") from None
    return left, top


def compare(
    image: Annotated[Path, typer.Argument(help="The image to code.")],
    out: Annotated[Path, typer.Option("-o", "--out", help="The figure, as PNG or PDF.")] = Path(
        "crops.png"
    ),
    models: Models = None,
    bpp: Annotated[
        float | None,
        typer.Option(help="The rate to match. The default is a fixed-rate model's, or else 0.25."),
    ] = None,
    codecs: Codecs = "jpeg,webp,avif",
    crop: Annotated[int, typer.Option(min=1, help="The side of the crop, in pixels.")] = 128,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="LEFT,TOP", help="The crop's corner. The default has the most detail."
        ),
    ] = None,
    refine: Refine = None,
    weights: Weights = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    device: Device = None,
    force: Force = False,
) -> None:
    """Show one crop from several models and codecs at a matched rate, beside the original."""
    from lic_zoo._evaluation import crops

    match_pillows_limit()
    made = crops.compare(
        image,
        model_curves(models) if models else None,
        bpp=bpp,
        codecs=codecs,
        crop=crop,
        at=None if at is None else _corner(at),
        out=out,
        refine=refine,
        weights=weights,
        overrides=dict(overrides(assignments, lmbda)),
        device=device,
        force=force,
    )
    print(made)
    print(printable(f"Wrote {out}. The rates and PSNRs are those of the whole image."))
    if made.failures:
        raise typer.Exit(1)
