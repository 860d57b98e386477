"""`lic-zoo compress` and `lic-zoo decompress`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from lic_zoo._cli import streams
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
    named_model,
    overrides,
)
from lic_zoo._cli.jobs import Job, plan_jobs, run_jobs
from lic_zoo._images.folders import PICTURE_SUFFIXES
from lic_zoo._utils.limits import MAX_PIXELS, check_quality
from lic_zoo._utils.progress import progress_bars
from lic_zoo.errors import FormatError, UsageError

Inputs = Annotated[
    list[Path], typer.Argument(metavar="IN...", help="Files or folders, or - for standard input.")
]
Out = Annotated[
    str | None,
    typer.Option(
        "-o",
        "--out",
        help="A file, a folder, or - for standard output. By default, beside each input.",
    ),
]
Recipe = Annotated[
    str | None,
    typer.Option(
        "--model",
        help="A name such as mlicv2-small or lite@v1, a checkpoint, or a recipe for --weights.",
    ),
]
MaxPixels = Annotated[int, typer.Option(min=1, help="Refuse larger pictures.")]


def compress(
    inputs: Inputs,
    out: Out = None,
    quality: Annotated[float | None, typer.Option(help="From 1 to 100. The default is 50.")] = None,
    bpp: Annotated[
        float | None, typer.Option(help="A size target, in bits for each pixel.")
    ] = None,
    model: Recipe = None,
    weights: Weights = None,
    refine: Refine = None,
    no_enhance: Annotated[
        bool, typer.Option("--no-enhance", help="Leave out the enhancement layer.")
    ] = False,
    discard: Annotated[
        list[str] | None,
        typer.Option(help="frames or bands: code a file that has more of them, and lose those."),
    ] = None,
    metadata: Annotated[
        bool, typer.Option("--metadata", help="Keep EXIF and XMP, which may hold a location.")
    ] = False,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    no_tiles: NoTiles = False,
    device: Device = None,
    max_pixels: MaxPixels = MAX_PIXELS,
    force: Force = False,
) -> None:
    """Compress pictures, or folders of them, to .lic files.

    Unless a model is named, a picture is stored losslessly if that is smaller.
    """
    if quality is not None:
        check_quality(quality)
    if inputs[-1].suffix == ".lic" and len(inputs) == 2 and out is None:
        raise UsageError(f"{inputs[-1]} is not a picture. To name the output, put -o before it.")
    jobs = plan_jobs(inputs, out, PICTURE_SUFFIXES, ".lic")
    if jobs[0].target.suffix.lower() in PICTURE_SUFFIXES:
        raise UsageError(f"{out} would hold a .lic file, which that suffix misnames.")

    from lic_zoo._bitstream.container import Container
    from lic_zoo._codec.codec import Encoder
    from lic_zoo._images.hidden import has_hidden_detail
    from lic_zoo._images.picture import Picture
    from lic_zoo._images.reading import read_picture
    from lic_zoo._images.source import checked_discard

    discarded = checked_discard(discard)
    match_pillows_limit(max_pixels)
    network = named_model(model, weights, overrides(assignments, lmbda), device)

    def read(job: Job) -> Picture:
        source = sys.stdin.buffer if job.source == streams.STANDARD else job.source
        return read_picture(source, max_pixels, metadata, "Standard input", discarded)

    def write(job: Job, result: tuple[bytes, Picture]) -> str:
        data, picture = result
        streams.write(job.target, data)
        how = ""
        if Container.unpack(data, max_pixels).identity is None:
            how = ", lossless where it is visible" if has_hidden_detail(picture) else ", lossless"
        pixels = picture.rgb.size // 3
        size = f"{len(data):,} bytes, {len(data) * 8 / pixels:.3f} bpp"
        return f"{job.source} -> {job.target}: {size}{how}"

    with progress_bars() as report:
        settings = {"precision": precision, "tiled": not no_tiles, "progress": report}
        unnamed = not (model or weights or assignments)
        encoder = Encoder(
            network, quality, bpp, refine, unnamed, enhance=not no_enhance, **settings
        )
        run_jobs(jobs, force, read, lambda p: (encoder(p), p), write, report)


def decompress(
    inputs: Inputs,
    out: Out = None,
    slices: Annotated[
        int | None, typer.Option(min=0, help="Give a preview from only this many slices.")
    ] = None,
    model: Recipe = None,
    weights: Weights = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    no_tiles: NoTiles = False,
    device: Device = None,
    max_pixels: MaxPixels = MAX_PIXELS,
    force: Force = False,
) -> None:
    """Decompress .lic files to PNG, or to the format that OUT's suffix names."""
    jobs = plan_jobs(inputs, out, [".lic"], ".png")

    from lic_zoo._bitstream.container import Container
    from lic_zoo._codec.codec import decode_picture
    from lic_zoo._images.picture import Picture
    from lic_zoo._images.writing import format_of, picture_bytes

    chosen = model or weights or assignments
    network = named_model(model, weights, overrides(assignments), device) if chosen else None

    def format_for(job: Job) -> str:
        return "PNG" if streams.is_output(job.target) else format_of(job.target)

    def read(job: Job) -> Container:
        format_for(job)
        return Container.unpack(streams.read(job.source, FormatError), max_pixels)

    def write(job: Job, picture: Picture) -> str:
        streams.write(job.target, picture_bytes(picture, job.target, format_for(job)))
        height, width = picture.rgb.shape[:2]
        mode = ("L" if picture.grey else "RGB") + ("" if picture.alpha is None else "A")
        return f"{job.source} -> {job.target}: {width}×{height} {mode}"

    with progress_bars() as report:
        settings: dict[str, Any] = {
            "precision": precision,
            "tiled": not no_tiles,
            "progress": report,
        }
        run_jobs(
            jobs,
            force,
            read,
            lambda file: decode_picture(file, network, device, slices, **settings),
            write,
            report,
        )
