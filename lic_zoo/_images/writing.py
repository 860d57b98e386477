"""Converting a `Picture` to a PIL image or to the bytes of an image file."""

import io
import struct
import warnings
from pathlib import Path
from typing import Any

from PIL import Image

from lic_zoo._images import colour, deep_files
from lic_zoo._images.depth import to_8_bits
from lic_zoo._images.metadata import parsed_exif
from lic_zoo._images.picture import Picture
from lic_zoo._utils.files import write_file
from lic_zoo.errors import LicWarning, UsageError

_WITH_ALPHA = ("PNG", "WEBP", "TIFF", "AVIF", "TGA", "JPEG2000", "QOI")
_WITH_METADATA = ("PNG", "WEBP", "TIFF", "AVIF", "JPEG")
_JPEG_SEGMENT = 65_500  # The largest segment, without its header.
_TIFF_XMP = 700
_OPTIONS: dict[str, dict[str, Any]] = {
    "WEBP": {"lossless": True, "exact": True},
    "JPEG": {"quality": 95, "subsampling": 0},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def to_image(picture: Picture, sixteen_bits: bool = True) -> Image.Image:
    """Return a PIL image. It can have 16 bits only if it is grey without alpha."""
    samples = picture.samples()
    if samples.shape[2] > 1 or not sixteen_bits:
        samples = to_8_bits(samples)
    image = Image.fromarray(samples[:, :, 0] if samples.shape[2] == 1 else samples)
    colour.attach(image, picture.colour, picture.metadata)
    return image


def format_of(path: Path) -> str:
    """Return the format that a suffix names."""
    if path.suffix.lower() == ".png":  # Saves loading all of Pillow's plugins.
        return "PNG"
    name = Image.registered_extensions().get(path.suffix.lower())
    if name not in Image.SAVE:
        raise UsageError(f"{path}: its suffix names no format that can be written. Try .png.")
    return str(name)


def _warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}.", LicWarning, stacklevel=3)


def _metadata_options(image: Image.Image, path: Path, name: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key in ("exif", "xmp"):
        if data := image.info.get(key):
            if name in _WITH_METADATA and (name != "JPEG" or len(data) <= _JPEG_SEGMENT):
                options[key] = data
            else:
                _warn(path, f"{name} cannot hold this {key.upper()}, so it is left out")
    if "exif" in options and name in ("TIFF", "AVIF") and parsed_exif(image) is None:
        _warn(path, "its EXIF is damaged, so it is left out")
        del options["exif"]
    if name == "TIFF" and "xmp" in options:
        tags = Image.Exif()
        tags.load(options.get("exif", b""))
        tags[_TIFF_XMP] = options.pop("xmp")
        options["exif"] = tags
    return options


def _gamma_exponent(info: dict[Any, Any], path: Path, name: str) -> float | None:
    """Return the power that converts samples to a gamma of 2.2, for a format without PNG's tags.

    A cICP tag, as in HDR images, cannot be applied that way, so it is an error.
    """
    if "cicp" in info and bytes(info["cicp"]) != colour.SRGB_CICP and "icc_profile" not in info:
        raise UsageError(
            f"{path}: {name} is written without the image's cICP tag, so its colours would be "
            "wrong. Use PNG."
        )
    if not info.get("gamma") or {"srgb", "icc_profile", "cicp"} & info.keys():
        return None
    exponent = 1 / (2.2 * info["gamma"])
    return exponent if abs(exponent - 1) > 1e-3 else None


def _adapt_to_format(image: Image.Image, path: Path, name: str) -> Image.Image:
    """Apply the profile, the gamma or the alpha to the samples, if the format cannot store it."""
    alpha = image.getchannel("A") if image.has_transparency_data else None
    info = image.info
    profile = info.get("icc_profile")
    options = _metadata_options(image, path, name)
    image = image.convert(image.mode.removesuffix("A"))
    if profile and name in _WITH_METADATA:
        options["icc_profile"] = profile
    elif profile:
        image = colour.to_srgb(image, profile) or image
    elif exponent := _gamma_exponent(info, path, name):
        curve = [round(255 * (level / 255) ** exponent) for level in range(256)]
        image = image.point(curve * len(image.mode))
    if alpha and name in _WITH_ALPHA:
        image.putalpha(alpha)
    elif alpha:
        _warn(
            path, f"{name} is written without alpha, so the image is placed on a white background"
        )
        image = Image.composite(image, Image.new(image.mode, image.size, "white"), alpha)
    image.info = {}
    image.encoderinfo = options
    return image


def image_bytes(image: Image.Image, path: Path, name: str) -> bytes:
    """Return an image file in the format `name`. `path` is used only in messages."""
    buffer = io.BytesIO()
    try:
        adapted = image if name == "PNG" else _adapt_to_format(image, path, name)
        adapted.save(buffer, name, **_OPTIONS.get(name, {}))
    except (OSError, ValueError, RuntimeError, TypeError, struct.error) as cause:
        raise UsageError(f"Cannot write {path} as {name}: {cause}") from cause
    return buffer.getvalue()


def picture_bytes(picture: Picture, path: Path, name: str) -> bytes:
    """Return an image file in the format `name`. PNG and TIFF keep 16 bits."""
    if picture.depth and name == "PNG":
        return deep_files.png(picture)
    image = to_image(picture, sixteen_bits=False)
    if picture.depth and name == "TIFF":
        if "exif" in image.info:
            _warn(path, "a 16-bit TIFF is written without its EXIF. Use PNG")
        return deep_files.tiff(picture, _gamma_exponent(image.info, path, name))
    if picture.depth:
        _warn(path, f"{name} is written with 8 bits. For all 16, use PNG or TIFF")
    return image_bytes(image, path, name)


def save_image(image: Image.Image, path: Path) -> None:
    write_file(path, image_bytes(image, path, format_of(path)))
