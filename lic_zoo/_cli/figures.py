"""`lic-zoo compare`, `inspect` and `demo`, which each draw a figure of one image."""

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
    ModelOption,
    Models,
    Quality,
    Refine,
    Weights,
    named_model,
    overrides,
    parse_models,
    parse_position,
    set_pillow_pixel_limit,
)
from lic_zoo._cli.evaluate import documented_arguments, given_options
from lic_zoo._utils.files import refuse_existing
from lic_zoo._utils.limits import check_quality
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table
from lic_zoo.errors import UsageError

_MAX_PIXELS = 2048 * 2048  # A trace keeps every tensor of the untiled image in memory.
_COMPARE = documented_arguments("_reports/image_figures.py", "compare")


def compare(
    context: typer.Context,
    image: Annotated[Path, typer.Argument(help="The image to compress.")],
    out: Annotated[
        Path, typer.Option("-o", "--out", help="The output figure: a PNG, PDF or SVG file.")
    ] = Path("crops.png"),
    models: Models = None,
    bpp: Annotated[float | None, typer.Option(help=_COMPARE["bpp"])] = None,
    codecs: Codecs = "jpeg,webp,avif,jxl",
    crop: Annotated[int, typer.Option(min=1, help=_COMPARE["crop"])] = 128,
    at: Annotated[str | None, typer.Option(metavar="LEFT,TOP", help=_COMPARE["at"])] = None,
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
    from lic_zoo._reports.image_figures import compare

    options = given_options(context)
    changes = overrides(options.pop("assignments", None), options.pop("lmbda", None))
    options["overrides"] = dict(changes)
    options["models"] = parse_models(models)
    options["at"] = None if at is None else parse_position(at, "LEFT,TOP")
    set_pillow_pixel_limit()
    result = compare(**options)
    print(result)
    print(printable(f"Wrote {out}. The rates and PSNRs are those of the whole image."))
    if result.failures:
        raise typer.Exit(1)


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
    from lic_zoo._reports.figures import plot_format
    from lic_zoo._reports.image_figures import plot_trace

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
    print(printable(f"Wrote {out}."))


def demo(
    out: Annotated[
        Path, typer.Option("-o", "--out", help="The output image, with the results side by side.")
    ] = Path("demo.png"),
    quality: Annotated[
        float,
        typer.Option(
            help="The quality for lite, from 1 to 100. The other codecs match its file size."
        ),
    ] = 25,
    force: Force = False,
) -> None:
    """Compare the shipped models with AVIF, WebP and JPEG.

    This compresses a sample photograph to about the same size with each codec, and writes the
    decoded images side by side.
    """
    check_quality(quality)
    refuse_existing(out, force)

    from matplotlib import cbook
    from PIL import Image, features

    from lic_zoo._checkpoints.records import is_shipped, own_records
    from lic_zoo._evaluation.measuring import Metrics, measure
    from lic_zoo._evaluation.settings import ModelSetting, classic_settings
    from lic_zoo._images.reading import plain_picture
    from lic_zoo._reports.figures import PRINT_DPI, plot_format, save_figure
    from lic_zoo._reports.image_figures import image_sheet, measure_at_rate

    plot_format(out)
    picture = plain_picture(Path(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    lite = ModelSetting("lite", "", named_model("lite", None, [], None), quality)
    results = [measure(lite, picture, Metrics())]
    bpp = results[0][0]["bpp"]
    shipped = {record.recipe for record in own_records() if is_shipped(Path(record.source))}
    for name in sorted(shipped - {"lite"}):
        model = named_model(name, None, [], None)
        if model.resolved.entropy_model.contexts:  # Skip a baseline without a context model.
            results.append(measure_at_rate([ModelSetting(name, "", model, quality)], picture, bpp))
    for codec, feature in (("avif", "avif"), ("webp", "webp"), ("jpeg:optimize=true", "jpg")):
        if features.check(feature):
            results.append(measure_at_rate(classic_settings(codec), picture, bpp))
    rows = [
        [r["curve"].partition(" (")[0], f"{r['bytes']:,}", f"{r['bpp']:.3f}", f"{r['psnr']:.2f}"]
        for r, _ in results
    ]
    panels = [("Original", "", Image.fromarray(picture.rgb))]
    for (name, count, _, psnr), (_, image) in zip(rows, results, strict=True):
        panels.append((name, f"{count} bytes, {psnr} dB", image))
    save_figure(image_sheet(panels), out, PRINT_DPI)
    print(text_table(["CODEC", "BYTES", "BPP", "PSNR dB"], rows))
    print(
        f"Wrote {printable(str(out))}. The photograph shows Grace Hopper (US Navy, public domain)."
    )
