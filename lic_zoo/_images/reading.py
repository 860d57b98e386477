"""Reading an image from a file, a PIL image, an array or a tensor."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from lic_zoo._images import tiff
from lic_zoo._images.arrays import from_array
from lic_zoo._images.deep import matches_file
from lic_zoo._images.depth import to_8_bits
from lic_zoo._images.picture import Picture
from lic_zoo._images.samples import convert
from lic_zoo._images.segments import without_damage
from lic_zoo._images.source import DISCARDABLE, Reading, Source, checked_discard
from lic_zoo._images.tags import file_of
from lic_zoo._utils.files import PathLike, read_stream
from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import ImageError, LicError, LicWarning

_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


@contextlib.contextmanager
def _as_image_errors(name: str) -> Iterator[None]:
    """Convert any error from reading a bad file to an `ImageError` that names the file."""
    try:
        yield
    except LicError as cause:
        raise ImageError(f"{name}: {cause}") from None
    except UnidentifiedImageError as cause:
        raise ImageError(f"{name} is not an image in a format that Pillow reads.") from cause
    except Image.DecompressionBombError as cause:
        raise ImageError(
            f"{name} is too large: {cause} If you trust it, raise --max-pixels, or in Python both "
            "max_pixels and PIL.Image.MAX_IMAGE_PIXELS."
        ) from cause
    except MemoryError as cause:
        raise ImageError(f"Cannot read {name}: there is not enough memory.") from cause
    except Exception as cause:  # Pillow's decoders raise errors of many types.
        reason = getattr(cause, "strerror", None) or str(cause).rstrip(".")
        raise ImageError(f"Cannot read {name}: {reason}.") from cause


@contextlib.contextmanager
def _seekable(source: Any) -> Iterator[IO[bytes]]:
    if not isinstance(source, str | os.PathLike):
        with contextlib.suppress(AttributeError, OSError):
            source.seek(0)  # As Pillow does.
        yield io.BytesIO(read_stream(source, ImageError))
        return
    with open(source, "rb") as file:
        yield file if file.seekable() else io.BytesIO(file.read())


def _open_heif(file: IO[bytes]) -> Image.Image:
    try:
        import pillow_heif
    except ImportError:
        raise ImageError("HEIC needs the extra 'heif': pip install 'lic_zoo[heif]'.") from None
    return pillow_heif.HeifImageFile(file)


def _open(file: IO[bytes]) -> Image.Image | None:
    """Open the image without loading its pixels. Return None for TIFF, which tifffile reads."""
    file.seek(0)
    head = file.read(32)
    file.seek(0)
    if tiff.is_tiff(head):
        return None
    if head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS and b"avif" not in head:
        return _open_heif(file)
    return Image.open(file)


def _without_bad_metadata(file: IO[bytes], cause: Exception, lost: list[str]) -> IO[bytes]:
    """Return the file without its damaged metadata. Raise `cause` if no metadata is damaged."""
    if isinstance(cause, LicError | Image.DecompressionBombError | MemoryError):
        raise cause
    file.seek(0)
    data, dropped = without_damage(file.read())
    if not dropped:
        raise cause
    lost[:] = [f"a damaged or oversized {name} part" for name in dropped]
    return io.BytesIO(data)


def _first_image_only() -> Reading:
    return Reading(MAX_PIXELS, False, frozenset(DISCARDABLE))


def picture_size(path: PathLike) -> tuple[int, int]:
    """Return the width and height in a file's header."""
    with _as_image_errors(os.fspath(path)), _seekable(path) as file:
        try:
            image = _open(file)
        except Exception as cause:
            image = _open(_without_bad_metadata(file, cause, []))
        if image is not None:
            return image.size
        page = tiff.main_page(file, _first_image_only())
        return page.imagewidth, page.imagelength


def _from_open_file(file: IO[bytes], reading: Reading) -> Picture:
    if (image := _open(file)) is not None:
        return convert(Source(image), file, reading)
    return convert(tiff.read_page(file, tiff.main_page(file, reading), reading), None, reading)


def _from_file(source: Any, reading: Reading) -> Picture:
    with _seekable(source) as file:
        try:
            return _from_open_file(file, reading)
        except Exception as cause:
            return _from_open_file(_without_bad_metadata(file, cause, reading.lost), reading)


def _from_image(image: Image.Image, reading: Reading) -> Picture:
    """Read a TIFF from its file, unless Pillow has loaded all its bits or the user edited it."""
    with file_of(image, None) as file:
        if file and image.format == "TIFF":
            page = tiff.main_page(file, reading, image.tell())
            file.seek(0)
            if getattr(image, "tile", 0) or (page.dtype.itemsize > 1 and matches_file(image, file)):
                return convert(tiff.read_page(file, page, reading), None, reading)
    return convert(Source(image), None, reading)


def read_picture(
    source: Any,
    max_pixels: int = MAX_PIXELS,
    metadata: bool = False,
    name: str = "The image",
    discard: str | Iterable[str] | None = (),
) -> Picture:
    """Read a file, a PIL image, an array or a tensor. One warning names all the dropped parts."""
    reading = Reading(max_pixels, metadata, checked_discard(discard))
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
    if isinstance(source, np.ndarray) or hasattr(source, "requires_grad"):
        picture = convert(from_array(source), None, reading)
    elif isinstance(source, Image.Image):
        with _as_image_errors(name):
            picture = _from_image(source, reading)
    elif isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        with _as_image_errors(name):
            picture = _from_file(source, reading)
    else:
        kind = type(source).__name__
        raise ImageError(f"Expected a file, a PIL image, an array or a tensor, not {kind}.")
    if lost := ", ".join(dict.fromkeys(reading.lost)):
        warnings.warn(f"{name}: not kept: {lost}.", LicWarning, stacklevel=3)
    return picture


def plain_picture(path: PathLike, crop: int | None = None) -> Picture:
    """Read only the 8-bit RGB samples, which are what papers train on and measure.

    `crop` is the side of a centre crop. If the image has more than 8 bits, the range of values that
    it uses is first stretched, as in `encode`.
    """
    with _as_image_errors(os.fspath(path)):
        rgb = to_8_bits(_from_file(path, _first_image_only()).rgb)
    if crop:
        top, left = (max(side - crop, 0) // 2 for side in rgb.shape[:2])
        rgb = rgb[top : top + crop, left : left + crop].copy()
    return Picture(rgb)
