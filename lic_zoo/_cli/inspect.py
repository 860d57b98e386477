"""`lic-zoo inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import (
    Assignments,
    CenterCrop,
    Device,
    Force,
    ModelOption,
    Quality,
    Weights,
    named_model,
    overrides,
    parse_position,
    set_pillow_pixel_limit,
)
from lic_zoo._utils.files import refuse_existing
from lic_zoo.errors import UsageError

_MAX_PIXELS = 2048 * 2048  # A trace keeps every tensor of the untiled image in memory.


def inspect(
    image: Annotated[Path, typer.Argument(help="The image to inspect.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--out",
            help="The output figure: a PNG, PDF or SVG file. Default: NAME.inspect.png in the "
            "current folder, where NAME is the image's name.",
        ),
    ] = None,
    quality: Quality = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="ROW,COLUMN",
            help="The pixel whose attention weights are drawn. Default: the centre of the image.",
        ),
    ] = None,
    crop: CenterCrop = None,
    model: ModelOption = None,
    weights: Weights = None,
    assignments: Assignments = None,
    device: Device = None,
    force: Force = False,
) -> None:
    """Plot what a model computes for one image.

    The figure shows the bit allocation, the predicted scales, the skipped elements and the
    attention weights.
    """
    out = out or Path(f"{image.stem}.inspect.png")
    refuse_existing(out, force)

    from lic_zoo._codec.codec import as_tensor
    from lic_zoo._images.reading import plain_picture
    from lic_zoo._inspection.intermediate_plots import plot_trace
    from lic_zoo._utils.figures import plot_format

    plot_format(out)
    set_pillow_pixel_limit()
    pixels = plain_picture(image, crop)
    if out.exists() and out.samefile(image):
        raise UsageError(f"{out} is the input, so it cannot be the output.")
    height, width = pixels.rgb.shape[:2]
    if height * width > _MAX_PIXELS:
        raise UsageError(
            f"{image} has {width}×{height} pixels, too many to inspect. Pass --crop 2048."
        )
    position = (height // 2, width // 2) if at is None else parse_position(at, "ROW,COLUMN")
    network = named_model(model, weights, overrides(assignments), device)
    trace = network.inspect(as_tensor(pixels) / 255, quality, at=position)
    plot_trace(trace, pixels, network.transform.stride, position, out)
    print(f"Wrote {out}.")
