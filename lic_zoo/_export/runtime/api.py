"""The `decode` function and the command of an exported package."""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from lic_zoo._codec.unpacking import Coded, as_result, read_container, unpack_picture
from lic_zoo._export.runtime.decoder import Decoder
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import default_format, format_of, picture_bytes
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import LicError, UsageError

MODEL_FOLDER = "model"
_MAX_THREADS = 1024


@functools.lru_cache(maxsize=1)
def _decoder(threads: int) -> Decoder:
    return Decoder(Path(__file__).parents[2] / MODEL_FOLDER, threads)


def decode_picture(data: Coded, max_pixels: int, threads: int) -> Picture:
    if type(threads) is not int or not 0 <= threads <= _MAX_THREADS:
        raise UsageError(f"threads must be an integer from 0 to {_MAX_THREADS}, not {threads!r}.")
    container = read_container(data, max_pixels)
    return unpack_picture(container, functools.partial(_decoder(threads).pixels, container))


def decode(
    data: Coded, *, max_pixels: int = MAX_PIXELS, as_array: bool = False, threads: int = 0
) -> Image.Image | np.ndarray:
    """Decode a `.lic` file to a PIL image in the mode L, LA, RGB, RGBA or I;16 (16-bit grey).

    Args:
        data: The file's bytes, its path, or an open binary file.
        max_pixels: Raise `FormatError` if the file's header gives more pixels than this.
        as_array: Return a NumPy array of shape (H, W) or (H, W, C) instead. The array has 16 bits
            if the original image had more than 8. A PIL image cannot hold 16-bit colour.
        threads: The number of threads for ONNX Runtime. 0 means one thread for each core.
    """
    return as_result(decode_picture(data, max_pixels, threads), as_array)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(__name__.partition(".")[0], description="Decode .lic files.")
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="The .lic files to decode.")
    add("-o", "--out", type=Path, help="The image to write. Default: beside each input.")
    add("--force", action="store_true", help="Overwrite existing output files.")
    add(
        "--max-pixels",
        type=int,
        default=MAX_PIXELS,
        help="Refuse images with more pixels than this. Default: %(default)s.",
    )
    add("--threads", type=int, default=0, help="The number of threads. Default: one for each core.")
    return parser


def _convert(source: Path, options: argparse.Namespace) -> None:
    picture = decode_picture(source, options.max_pixels, options.threads)
    suffix = ".tif" if default_format(picture) == "TIFF" else ".png"
    target = options.out or source.parent / f"{source.stem}{suffix}"
    name = format_of(target)
    refuse_existing(target, options.force)
    if target.exists() and target.samefile(source):
        raise UsageError("The output would replace the input. Choose another path with -o.")
    try:
        write_file(target, picture_bytes(picture, target, name), options.force, source)
    except ModuleNotFoundError as cause:
        raise UsageError(f"To write this {name}, run: pip install {cause.name}") from cause


def main() -> None:
    """Decode every input file, and exit with status 1 if any of them failed."""
    parser = _parser()
    options = parser.parse_args()
    if options.out and len(options.inputs) > 1:
        parser.error("-o can only be used with a single input file.")
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    failed = False
    for source in options.inputs:
        try:
            _convert(source, options)
        except LicError as error:
            print(f"error: {source}: {error}", file=sys.stderr)
            failed = True
    sys.exit(int(failed))
