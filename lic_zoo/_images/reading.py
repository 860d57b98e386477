"""Reading an image from a file, a PIL image, an array or a tensor.

Each of them becomes a `Source`. `_convert` then codes all that the source holds, as a viewer shows
it, or refuses the image.
"""

import contextlib
import io
import os
import struct
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from lic_zoo._images import formats, picture
from lic_zoo._images.metadata import LIMITS, Source, descriptive, read_tags
from lic_zoo._images.picture import Picture, rescaled
from lic_zoo._images.tiff import from_pillow
from lic_zoo._utils.files import PathLike, read_stream
from lic_zoo._utils.limits import MAX_PIXELS, check_size
from lic_zoo._utils.text import printable, suggest
from lic_zoo.errors import ImageError, LicError, LicWarning, UsageError

DISCARDABLE = ("frames", "bands", "coordinates")

_UPRIGHT = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 5: (1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
"""The row and column steps for each EXIF orientation. From 5 on, the axes are swapped first."""


def checked_discard(discard: str | Iterable[str] | None) -> frozenset[str]:
    """Validate the argument `discard`, a list or a comma-separated string, and return its names."""
    listed = [discard] if isinstance(discard, str) else discard or []
    if not isinstance(listed, Iterable):
        raise UsageError(f"discard must be a list, such as ['frames'], but is {discard!r}.")
    names = frozenset(name.strip().lower() for text in listed for name in str(text).split(","))
    if unknown := names.difference(DISCARDABLE):
        name = min(unknown)
        raise UsageError(f"discard has no option '{name}'. {suggest(name, DISCARDABLE)}")
    return names


@contextlib.contextmanager
def _opened(image: Any, name: str = "The image") -> Iterator[tuple[Source, str]]:
    """Yield the source and its name. Any error until its samples are loaded names the image."""
    is_path, kind = isinstance(image, str | os.PathLike), "image"
    name = printable(os.fspath(image) if is_path else name)
    try:
        if isinstance(image, np.ndarray) or hasattr(image, "requires_grad"):
            yield _from_array(image), name
        elif isinstance(image, Image.Image):
            yield _from_image(image), name
        elif is_path or hasattr(image, "read"):
            with open(image, "rb") if is_path else contextlib.nullcontext(image) as file:
                with contextlib.suppress(AttributeError, OSError):
                    file.seek(0)  # As Pillow does.
                seekable = is_path and file.seekable()
                stream = file if seekable else io.BytesIO(read_stream(file, ImageError))
                signature, reader = formats.FORMATS[found := formats.identify(stream)]
                kind = found if signature else kind
                yield reader(stream, None), name
        else:
            raise ImageError(f"it must be a file, image or array, not {type(image).__name__}.")
    except LicError as cause:
        raise type(cause)(f"{name}: {cause}") from None
    except Exception as cause:  # The formats' libraries raise errors of many types.
        reason = f"it is a damaged or unsupported {kind} file ({printable(str(cause).strip())})"
        if isinstance(cause, MemoryError):
            reason = "there is not enough memory"
        elif isinstance(cause, Image.DecompressionBombError):
            reason = "it is too large. Raise --max-pixels, or PIL.Image.MAX_IMAGE_PIXELS in Python"
        elif isinstance(cause, Image.UnidentifiedImageError) and kind == "image":
            reason = f"it is not an image in one of the formats {', '.join(formats.FORMATS)}"
        reason = getattr(cause, "strerror", None) or reason
        raise ImageError(f"Cannot read {name}: {reason}.") from cause


def _from_array(array: Any) -> Source:
    """Return the image in an array with its channels last, or a tensor with its channels first."""
    samples, shapes = array, "(H, W) or (H, W, C)"
    if not isinstance(array, np.ndarray):
        tensor, shapes = array.detach().cpu(), "(H, W), (C, H, W) or (1, C, H, W)"
        samples = (tensor.float() if tensor.is_floating_point() else tensor).numpy()
        samples = samples[0] if samples.ndim == 4 and len(samples) == 1 else samples
        samples = samples.transpose(1, 2, 0) if samples.ndim == 3 else samples
    if not samples.size or not (samples.ndim == 2 or (samples.ndim == 3 and samples.shape[2] <= 4)):
        raise ImageError(
            f"it has the shape {tuple(array.shape)}, but an image is {shapes}, where C is 1 for "
            "grey, 2 for grey and alpha, 3 for RGB or 4 for RGBA."
        )
    if samples.dtype.kind not in "fb" and (samples.dtype.kind not in "ui" or samples.itemsize > 2):
        raise ImageError(
            f"it has the type {samples.dtype}. Use 8-bit or 16-bit integers, or floats from 0 to 1."
        )
    return Source((samples.shape[1], samples.shape[0]), lambda: samples, meaning="array")


def _file_of(image: Any) -> bytes:
    """Return the file that a PIL image was opened from, or nothing if it is gone."""
    if (file := getattr(image, "fp", None)) is not None and not getattr(file, "closed", False):
        file.seek(0)  # Pillow seeks before it reads.
        return file.read()
    path = Path(getattr(image, "filename", ""))
    return path.read_bytes() if image.format and path.is_file() else b""


def _from_image(image: Any) -> Source:
    """Pillow drops the depth and the tags of some formats, so the image's file is read too."""
    stored = None
    if image.format != "LIC" and (data := _file_of(image)):
        reader = formats.FORMATS[formats.identify(file := io.BytesIO(data))][1]
        stored = reader(file, image.tell())
        (fresh := type(image)(io.BytesIO(data))).seek(image.tell())
        if image.format != "TIFF":  # The user may have changed or removed the tags that Pillow has.
            stored.info = {k: v for k, v in stored.info.items() if k not in fresh.info} | image.info
        is_deep_png = image.format == "PNG" and stored.white and not image.tell()
        if (is_deep_png or image.format in ("AVIF", "HEIF", "JPEG2000", "PPM", "TIFF")) and (
            image.tile or (fresh.size, fresh.tobytes()) == (image.size, image.tobytes())
        ):
            return stored  # The user has not loaded its pixels, or has not edited them.
    image.load()  # Only now does Pillow read a PNG's last chunks, and apply a TIFF's orientation.
    source = from_pillow(image)
    if stored:
        source.info = stored.info | source.info
        source.surplus, source.lost = stored.surplus, stored.lost
    elif image.format != "MPO":
        source.count_frames(getattr(image, "n_frames", 1))
    if image.format in (None, "TIFF") and "exif" not in image.info:  # `getexif` may still have it.
        source.orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        source.info["exif"] = descriptive(image.getexif()).tobytes()
    return source


def _integers(source: Source) -> tuple[np.ndarray, int, bool]:
    """Return (H, W, C) with 8 or 16 bits, the original's depth, and whether nothing was rounded."""
    samples = np.atleast_3d(source.load())
    kind, white, exact = samples.dtype.kind, source.white, True
    if kind == "f":
        samples = samples if source.meaning == "CMYK" else picture.without_invisible(samples)
        samples, exact = picture.from_floats(samples, prefer_8_bits=source.meaning == "array")
        source.lost += ["the depth beyond 16 bits"] * (not exact and source.meaning != "array")
    elif kind == "b":
        samples = samples * np.uint8(255)
    elif samples.itemsize > 2:
        narrow = (samples.astype(dtype) for dtype in (np.uint8, np.uint16, np.int16))
        if (fitting := next((each for each in narrow if (each == samples).all()), None)) is None:
            raise ImageError("its samples need more than 16 bits. Scale them first.")
        samples = fitting
    elif kind == "u" and white and white != np.iinfo(samples.dtype).max:
        samples = rescaled(samples, white, np.uint8 if white <= 255 else np.uint16)
    bits = white.bit_length() if white and 255 < white < 0xFFFF else 8 * samples.itemsize
    return samples, bits, exact


def _convert(source: Source, max_pixels: int, metadata: bool, discard: Collection[str]) -> Picture:
    check_size(*source.size, max_pixels, ImageError)
    if source.pixels > max(max_pixels, 1 << 20):
        raise ImageError("its frames, bands or tiles are too large. Raise max_pixels to read it.")
    for kind, cause in source.surplus.items():
        if kind not in discard:
            raise ImageError(
                f"{cause}. To accept the loss, pass --discard {kind}, which in Python is "
                f"discard=['{kind}']."
            )
    samples, bits, exact = _integers(source)
    tags, orientation = read_tags(source, metadata)
    if orientation > 1 and not source.upright:
        down, across = _UPRIGHT[orientation]
        samples = (samples.swapaxes(0, 1) if orientation > 4 else samples)[::down, ::across]

    space = b"CMYK" if source.meaning == "CMYK" else b"GRAY" if samples.shape[2] < 3 else b"RGB "
    if (profile := source.info.get("icc_profile")) and profile[16:20] != space:
        source.lost.append("a colour profile that does not fit")  # Viewers ignore it too.
        profile = None
    if profile and len(profile) > LIMITS["icc"]:
        raise ImageError("its colour profile is larger than 16 MiB. Convert it to sRGB first.")
    if source.meaning in ("CMYK", "premultiplied") and samples.dtype.kind == "i":
        raise ImageError("its inks or its alpha are signed. Convert it to RGB first.")
    if source.meaning == "CMYK" and profile:
        import imagecodecs

        icc, profile = (profile, imagecodecs.cms_profile("srgb")), None
        samples = imagecodecs.cms_transform(samples, *icc, colorspace="cmyk", outcolorspace="rgb")
    elif source.meaning == "CMYK":
        paper = np.iinfo(samples.dtype).max
        samples = rescaled(~samples[..., :3] * (~samples[..., 3:] / paper), paper, samples.dtype)
    elif source.meaning == "premultiplied":
        colours = samples[..., :-1] / np.maximum(samples[..., -1:], 1)
        samples = np.dstack([rescaled(colours, 1, samples.dtype), samples[..., -1]])
    result = picture.to_picture(samples, bits, source.meaning == "palette" and not profile)
    converted = not exact or source.meaning in ("CMYK", "premultiplied", "converted")
    return replace(result, tags=tags | ({"icc": profile} if profile else {}), converted=converted)


def read_picture(
    image: Any,
    max_pixels: int = MAX_PIXELS,
    metadata: bool = False,
    name: str = "The image",
    discard: str | Iterable[str] | None = (),
) -> Picture:
    """Read a file, a PIL image, an array or a tensor. One warning names the dropped metadata."""
    discarded = checked_discard(discard)
    with _opened(image, name) as (source, name):
        result = _convert(source, max_pixels, bool(metadata), discarded)
    if lost := ", ".join(dict.fromkeys(source.lost)):
        warnings.warn(f"{name}: not kept: {lost}.", LicWarning, stacklevel=3)
    return result


def picture_size(path: PathLike) -> tuple[int, int]:
    """Return the width and height in a file's header."""
    with contextlib.suppress(OSError, struct.error), open(path, "rb") as file:
        if (head := file.read(24))[12:16] == b"IHDR":  # PNG's reader would read the whole file.
            return struct.unpack(">II", head[16:])
    with _opened(path) as (source, _):
        return source.size


def plain_picture(image: Any, crop: int | None = None) -> Picture:
    """Read only the 8-bit RGB samples, which are what papers train on and measure.

    `crop` is the side of a centre crop. As in `encode`, the real range of a deep image is
    stretched. `real` marks the samples that are to be measured.
    """
    with _opened(image) as (source, _):
        whole = _convert(source, MAX_PIXELS, False, DISCARDABLE)
    rgb = picture.to_8_bits(picture.smoothed(whole).rgb) if whole.depth else whole.rgb
    if not crop:
        return Picture(rgb, real=whole.real)
    top, left = (max(side - crop, 0) // 2 for side in rgb.shape[:2])
    window = np.s_[top : top + crop, left : left + crop]
    return Picture(rgb[window].copy(), real=None if whole.real is None else whole.real[window])
