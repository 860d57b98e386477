"""Converting a `Picture` to an array, a PIL image or the bytes of an image file."""

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import putchunk

from lic_zoo._images import metadata
from lic_zoo._images.picture import HIGHEST, NARROW, Picture, strips, to_8_bits
from lic_zoo._utils.files import write_file
from lic_zoo._utils.text import printable
from lic_zoo.errors import LicError, LicWarning, UsageError

_WITH_ALPHA = ("PNG", "WEBP", "TIFF", "AVIF", "TGA", "JPEG2000", "QOI")
_WITH_METADATA = ("PNG", "WEBP", "TIFF", "AVIF", "JPEG")
_WITH_RESOLUTION = ("PNG", "TIFF", "JPEG", "BMP")
_SRGB_CICP = (1, 13, 0, 1)
_JPEG_SEGMENT = 65_500  # The largest segment, without its header.
_TIFF_XMP, _BYTES, _PNG_HEADER, _FILTER_UP = 700, 1, 33, 2
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # By the number of channels.
_OPTIONS: dict[str, dict[str, Any]] = {
    "WEBP": {"lossless": True, "exact": True},
    "JPEG": {"quality": 95, "subsampling": 0},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def to_array(picture: Picture) -> np.ndarray:
    """Return (H, W) or (H, W, C), in the original's type."""
    samples = picture.samples()
    return samples[:, :, 0] if samples.shape[2] == 1 else samples


def _warn(message: str) -> None:
    warnings.warn(printable(message), LicWarning, stacklevel=5)


def _with_8_bits(picture: Picture, holder: str, advice: str) -> Image.Image:
    """Return a PIL image with 8 bits. Refuse an image that would not survive that."""
    if depth := picture.depth:
        if depth.signed:
            raise UsageError(f"The image is signed, which {holder} cannot be. {advice}")
        if 0 < depth.high - depth.low < NARROW * HIGHEST:
            raise UsageError(
                f"The image has 16-bit values from {depth.low} to {depth.high}, which the 8 bits "
                f"of {holder} would reduce to a few levels. {advice}"
            )
        _warn(f"The image has 16 bits per sample, but {holder} holds 8. {advice}")
    image = Image.fromarray(to_8_bits(to_array(picture)))
    metadata.attach(image, picture.tags)
    return image


def to_image(picture: Picture) -> Image.Image:
    """Return a PIL image. It can be signed or have 16 bits only if it is grey without alpha."""
    if not picture.depth or picture.colours > 1 or picture.alpha is not None:
        advice = "Pass as_array=True to decode, or decompress the file on the command line."
        return _with_8_bits(picture, "a PIL image with colour or alpha", advice)
    image = Image.fromarray(to_array(picture).astype("i4" if picture.depth.signed else "u2"))
    metadata.attach(image, picture.tags)
    return image


def format_of(path: Path) -> str:
    """Return the format that a suffix names."""
    if path.suffix.lower() == ".png":  # Saves loading all of Pillow's plugins.
        return "PNG"
    name = Image.registered_extensions().get(path.suffix.lower())
    if name not in Image.SAVE:
        raise UsageError(f"{path}: its suffix names no format that can be written. Try .png.")
    return str(name)


def _check_colours(info: dict[Any, Any], path: Path, name: str) -> None:
    """Refuse to write a format other than PNG if only PNG's tags describe the colours."""
    gamma = 1 / 2.2 if {"srgb", "cicp"} & info.keys() else info.get("gamma", 1 / 2.2)
    is_srgb = info.get("cicp", _SRGB_CICP) == _SRGB_CICP and abs(2.2 * gamma - 1) < 0.02
    if not is_srgb and "icc_profile" not in info:
        raise UsageError(
            f"{path}: {name} is written without the image's gamma or cICP tag, so its colours "
            "would be wrong. Use PNG."
        )


def _adapt_to_format(image: Image.Image, path: Path, name: str) -> Image.Image:
    """Apply the profile or the alpha to the samples, if the format cannot store it."""
    _check_colours(info := image.info, path, name)
    if len(set(info.get("dpi", ()))) > 1 and name not in _WITH_RESOLUTION:
        raise UsageError(f"{path}: the pixels are not square, which {name} cannot say. Use PNG.")
    options: Any = {key: info[key] for key in ("dpi", "icc_profile", "exif", "xmp") if key in info}
    for key in filter(info.get, ("exif", "xmp")):
        if name not in _WITH_METADATA or (name == "JPEG" and len(info[key]) > _JPEG_SEGMENT):
            _warn(f"{path}: {name} cannot hold this {key.upper()}, so it is left out.")
            del options[key]
    if name == "TIFF":  # Any other tag of the EXIF would overwrite one of the file's own.
        (exif := Image.Exif()).load(options.get("exif", b""))
        exif = metadata.descriptive(exif)
        exif.update({_TIFF_XMP: options.pop("xmp")} if "xmp" in options else {})
        options["exif"] = exif.tobytes()
    alpha = image.getchannel("A") if image.has_transparency_data else None
    image = image.convert(image.mode.removesuffix("A"))
    if "icc_profile" in options and name not in _WITH_METADATA:
        image = metadata.to_srgb(image, options.pop("icc_profile"))
    if alpha and name in _WITH_ALPHA:
        image.putalpha(alpha)
    elif alpha:
        _warn(f"{path}: {name} is written without alpha, so the image is placed on white.")
        image = Image.composite(image, Image.new(image.mode, image.size, "white"), alpha)
    image.info, image.encoderinfo = {}, options
    return image


def _image_bytes(image: Image.Image, path: Path, name: str) -> bytes:
    buffer = io.BytesIO()
    try:
        adapted = image if name == "PNG" else _adapt_to_format(image, path, name)
        adapted.save(buffer, name, **_OPTIONS.get(name, {}))
    except (LicError, MemoryError):
        raise
    except Exception as cause:  # Pillow raises errors of many types, as it does for damaged EXIF.
        raise UsageError(f"Cannot write {path} as {name}: {cause}") from cause
    return buffer.getvalue()


def _deep_png(samples: np.ndarray, carrier: Image.Image) -> bytes:
    """Return a 16-bit PNG file, with the chunks that Pillow writes for the tags of `carrier`.

    The pixels are filtered here, because an exported decoder has no library that could do it.
    """
    height, width, channels = samples.shape
    carrier.save(template := io.BytesIO(), "PNG")
    small = template.getvalue()
    (file := io.BytesIO()).write(small[:8])
    putchunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 16, _PNG_COLOUR_TYPES[channels]))
    file.write(small[_PNG_HEADER : small.rindex(b"IDAT") - 4])
    compressor, above = zlib.compressobj(), np.zeros((1, 2 * width * channels), np.uint8)
    for rows in strips(samples):
        part = samples[rows].astype(">u2").reshape(-1, width * channels).view(np.uint8)
        filtered = np.insert(np.diff(part, axis=0, prepend=above), 0, _FILTER_UP, axis=1)
        putchunk(file, b"IDAT", compressor.compress(filtered.tobytes()))
        above = part[-1:]
    putchunk(file, b"IDAT", compressor.flush())
    putchunk(file, b"IEND")
    return file.getvalue()


def _deep_tiff(picture: Picture, info: dict[Any, Any], path: Path) -> bytes:
    import tifffile

    _check_colours(info, path, "TIFF")
    if "exif" in info:
        _warn(f"{path}: a signed or 16-bit TIFF is written without its EXIF.")
    samples, xmp = picture.samples(), info.get("xmp")
    tifffile.imwrite(
        buffer := io.BytesIO(),
        samples[:, :, 0] if samples.shape[2] == 1 else samples,
        photometric="rgb" if picture.colours > 1 else "minisblack",
        planarconfig="contig" if samples.shape[2] > 1 else None,
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        iccprofile=info.get("icc_profile"),
        resolution=info.get("dpi"),
        extratags=[(_TIFF_XMP, _BYTES, len(xmp), xmp, True)] if xmp else [],
        metadata=None,
    )
    return buffer.getvalue()


def default_format(picture: Picture) -> str:
    return "TIFF" if picture.depth and picture.depth.signed else "PNG"


def picture_bytes(picture: Picture, path: Path, name: str | None = None) -> bytes:
    """Return an image file in the format `name`. `path` is used only in messages."""
    name = name or default_format(picture)
    if not picture.depth or name not in ("TIFF", default_format(picture)):
        advice = f"Write {path} as {default_format(picture)} to keep every value."
        return _image_bytes(_with_8_bits(picture, f"a {name} file", advice), path, name)
    metadata.attach(carrier := Image.new("L", (1, 1)), picture.tags)
    if name == "PNG":
        return _deep_png(picture.samples(), carrier)
    return _deep_tiff(picture, carrier.info, path)


def save_image(image: Image.Image, path: Path) -> None:
    write_file(path, _image_bytes(image, path, format_of(path)))
