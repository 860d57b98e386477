"""`lic-zoo compress` and `lic-zoo decompress`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._bitstream.container import Container
from lic_zoo._cli.common import (
    Assignments,
    Device,
    Force,
    Lambda,
    ModelOption,
    NoTiles,
    Precision,
    Quality,
    Refine,
    Weights,
    named_model,
    overrides,
    set_pillow_pixel_limit,
)
from lic_zoo._cli.jobs import (
    STANDARD,
    Job,
    is_output,
    plan_jobs,
    read_input,
    run_jobs,
    write_output,
)
from lic_zoo._images.folders import PICTURE_SUFFIXES
from lic_zoo._utils.limits import MAX_PIXELS, check_quality
from lic_zoo._utils.progress import progress_bars
from lic_zoo.errors import FormatError, UsageError

Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="IN...",
        help="Input files or folders, or - for standard input. Folders are searched recursively.",
    ),
]
Out = Annotated[
    str | None,
    typer.Option(
        "-o",
        "--out",
        help="The output file or folder, or - for standard output. Default: beside each input, "
        "with the new suffix.",
    ),
]
MaxPixels = Annotated[int, typer.Option(min=1, help="Refuse an image with more pixels than this.")]


def compress(
    inputs: Inputs,
    out: Out = None,
    quality: Quality = None,
    bpp: Annotated[
        float | None,
        typer.Option(
            help="A target file size in bits per pixel, above 0, to use instead of --quality. The "
            "file is never larger than the target. Default: no target."
        ),
    ] = None,
    model: ModelOption = None,
    weights: Weights = None,
    refine: Refine = None,
    no_enhance: Annotated[
        bool,
        typer.Option(
            "--no-enhance",
            help="Do not add the enhancement layer, which corrects details that the model codes "
            "badly, such as coloured text.",
        ),
    ] = False,
    discard: Annotated[
        list[str] | None,
        typer.Option(
            help="Data that may be dropped: frames (all pages, frames or layers but one), bands "
            "(channels other than colour and alpha) or coordinates (a map's position). Default: a "
            "file with such data is refused."
        ),
    ] = None,
    metadata: Annotated[
        bool,
        typer.Option(
            "--metadata", help="Keep EXIF and XMP metadata, which may include a GPS location."
        ),
    ] = False,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    no_tiles: NoTiles = False,
    device: Device = None,
    max_pixels: MaxPixels = MAX_PIXELS,
    force: Force = False,
) -> None:
    """Compress images, or folders of images, to .lic files.

    If no model is chosen with --model, --weights or --set, an image is stored losslessly whenever
    that gives a smaller file.
    """
    if quality is not None:
        check_quality(quality)
    if inputs[-1].suffix == ".lic" and len(inputs) == 2 and out is None:
        raise UsageError(f"{inputs[-1]} is not an image. To name the output, put -o before it.")
    jobs = plan_jobs(inputs, out, PICTURE_SUFFIXES, lambda source: ".lic")
    if jobs[0].target.suffix.lower() in PICTURE_SUFFIXES:
        raise UsageError(f"The output is a .lic file, but {out} has the suffix of another format.")

    from lic_zoo._codec.codec import Encoder
    from lic_zoo._compression.compressor import CodingOptions
    from lic_zoo._images.picture import Picture
    from lic_zoo._images.reading import checked_discard, read_picture

    discarded = checked_discard(discard)
    set_pillow_pixel_limit(max_pixels)
    network = named_model(model, weights, overrides(assignments, lmbda), device)

    def read(job: Job) -> Picture:
        source = sys.stdin.buffer if job.source == STANDARD else job.source
        return read_picture(source, max_pixels, metadata, "Standard input", discarded)

    def write(job: Job, result: tuple[bytes, Picture]) -> str:
        data, picture = result
        write_output(job, data, force)
        how = ""
        if Container.unpack(data, max_pixels).identity is None:
            has_invisible = picture.alpha is not None and not picture.alpha.all()
            how = ", lossless where it is visible" if has_invisible else ", lossless"
            how = ", converted to integer RGB" if picture.converted else how
        pixels = picture.rgb.size // 3
        size = f"{len(data):,} bytes, {len(data) * 8 / pixels:.3f} bpp"
        return f"{job.source} -> {job.target}: {size}{how}"

    with progress_bars() as report:
        options = CodingOptions(precision, not no_tiles, enhance=not no_enhance, progress=report)
        or_lossless = not (model or weights or assignments)
        encoder = Encoder(network, quality, bpp, refine, or_lossless, options)
        run_jobs(jobs, force, read, lambda p: (encoder(p), p), write, report)


def _image_suffix(path: Path) -> str:
    with contextlib.suppress(FormatError):  # The file's own job reports the error.
        if os.path.isfile(path) and Container.unpack(read_input(path, FormatError), 1 << 32).signed:
            return ".tif"
    return ".png"


def decompress(
    inputs: Inputs,
    out: Out = None,
    slices: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="Decode a preview from only this many channel slices of the latent. Default: all "
            "slices.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            help="The model that wrote the files, named as for compress. Default: the installed "
            "pretrained weights that each file identifies."
        ),
    ] = None,
    weights: Weights = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    no_tiles: NoTiles = False,
    device: Device = None,
    max_pixels: MaxPixels = MAX_PIXELS,
    force: Force = False,
) -> None:
    """Decompress .lic files, or folders of them, to images.

    The output is PNG, or TIFF for signed samples, unless the suffix of --out names another format.
    """
    jobs = plan_jobs(inputs, out, [".lic"], _image_suffix)

    from lic_zoo._codec.codec import decode_picture
    from lic_zoo._compression.compressor import CodingOptions
    from lic_zoo._images.picture import Picture
    from lic_zoo._images.writing import format_of, picture_bytes

    chosen = model or weights or assignments
    network = named_model(model, weights, overrides(assignments), device) if chosen else None

    def format_for(job: Job) -> str | None:
        return None if is_output(job.target) else format_of(job.target)

    def read(job: Job) -> Container:
        format_for(job)
        return Container.unpack(read_input(job.source, FormatError), max_pixels)

    def write(job: Job, picture: Picture) -> str:
        write_output(job, picture_bytes(picture, job.target, format_for(job)), force)
        height, width = picture.rgb.shape[:2]
        mode = ("L" if picture.colours == 1 else "RGB") + ("" if picture.alpha is None else "A")
        return f"{job.source} -> {job.target}: {width}×{height} {mode}"

    with progress_bars() as report:
        options = CodingOptions(precision, not no_tiles, progress=report)
        run_jobs(
            jobs,
            force,
            read,
            lambda file: decode_picture(file, network, device, slices, options),
            write,
            report,
        )
