"""`lic-zoo inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.coding import Recipe
from lic_zoo._cli.common import (
    Assignments,
    Device,
    Force,
    Weights,
    match_pillows_limit,
    named_model,
    overrides,
)
from lic_zoo._utils.files import refuse_existing
from lic_zoo.errors import UsageError

_MOST_PIXELS = 2048 * 2048  # A trace holds every tensor of the whole picture.


def _position(text: str | None, height: int, width: int) -> tuple[int, int]:
    if text is None:
        return height // 2, width // 2
    try:
        row, column = map(int, text.split(","))
    except ValueError:
        raise UsageError(f"--at takes ROW,COLUMN in pixels, but got '{text}'.") from None
    return row, column


def inspect(
    picture: Annotated[Path, typer.Argument(help="A picture.")],
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", help="The sheet. By default NAME.inspect.png, here."),
    ] = None,
    quality: Annotated[float | None, typer.Option(help="From 1 to 100. The default is 50.")] = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="ROW,COLUMN", help="The pixel whose attention to draw. By default the centre."
        ),
    ] = None,
    crop: Annotated[
        int | None, typer.Option(min=1, help="Use only a central square of this side.")
    ] = None,
    model: Recipe = None,
    weights: Weights = None,
    assignments: Assignments = None,
    device: Device = None,
    force: Force = False,
) -> None:
    """Draw a picture's bits, scales, skipped elements and attention on one sheet."""
    out = out or Path(f"{picture.stem}.inspect.png")
    refuse_existing(out, force)

    from lic_zoo._codec.codec import as_tensor
    from lic_zoo._images.reading import plain_picture
    from lic_zoo._inspection.sheet import draw_sheet
    from lic_zoo._utils.figures import plot_format

    plot_format(out)
    match_pillows_limit()
    pixels = plain_picture(picture, crop)
    if out.exists() and out.samefile(picture):
        raise UsageError(f"{out} is the input, so it cannot be the output.")
    height, width = pixels.rgb.shape[:2]
    if height * width > _MOST_PIXELS:
        raise UsageError(
            f"{picture} has {width}×{height} pixels, too many to trace. Pass --crop 2048."
        )
    position = _position(at, height, width)
    network = named_model(model, weights, overrides(assignments), device)
    trace = network.inspect(as_tensor(pixels) / 255, quality, at=position)
    draw_sheet(trace, pixels, network.transform.stride, position, out)
    print(f"Wrote {out}.")
