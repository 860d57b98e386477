"""The command-line interface of an exported package."""

import argparse
import sys
import warnings
from pathlib import Path

from lic_zoo._export.runtime.api import decode_picture
from lic_zoo._images.writing import format_of, picture_bytes
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import LicError, UsageError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(__name__.partition(".")[0], description="Decode .lic files.")
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="The .lic files to decode.")
    add("-o", "--out", type=Path, help="The image to write. Default: a PNG beside each input.")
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
    target = options.out or source.parent / f"{source.stem}.png"
    name = format_of(target)
    refuse_existing(target, options.force)
    picture = decode_picture(source, options.max_pixels, options.threads)
    if target.exists() and target.samefile(source):
        raise UsageError("The output would replace the input. Choose another path with -o.")
    try:
        write_file(target, picture_bytes(picture, target, name))
    except ModuleNotFoundError as cause:
        raise UsageError(f"To write a 16-bit {name}, run: pip install {cause.name}") from cause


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
