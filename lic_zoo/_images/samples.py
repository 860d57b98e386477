"""Converting a PIL image to a `Picture`, with its orientation, alpha and colour information."""

import io
from typing import IO

import numpy as np
from PIL import ExifTags, Image

from lic_zoo._images import colour, deep, metadata
from lic_zoo._images.arrays import from_wide_type
from lic_zoo._images.depth import scale, to_8_bits, unsigned
from lic_zoo._images.frames import check_frames
from lic_zoo._images.picture import Picture
from lic_zoo._images.source import Reading, Source, from_samples
from lic_zoo._images.tags import file_of, read_tags
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import ImageError

_GREY_MODES = ("1", "L", "LA", "La")
_UPRIGHT = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 5: (1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
"""The row and column steps for each EXIF orientation. From 5 on, the axes are swapped first."""

_USUAL_RESOLUTIONS = (0, 1, 72, 96)


def convert(source: Source, file: IO[bytes] | None, reading: Reading) -> Picture:
    """Return the `Picture`, and add a description of each dropped part to `reading.lost`."""
    image, lost = source.image, reading.lost
    check_size(*image.size, reading.max_pixels, ImageError)
    if image.format == "EPS":
        raise ImageError("PostScript is a program, not an image. Render it first.")
    check_frames(image, file, reading)
    tags = read_tags(image, file, lost)
    if image.mode[0] in "IF":
        wide = np.asarray(image)[..., None]
        has_16_bits = ";16" in image.mode or (image.mode == "I" and image.format in ("PNG", "PPM"))
        source = from_samples(wide.astype(np.uint16) if has_16_bits else from_wide_type(wide, lost))
    elif tags.bits > 8:
        with file_of(image, file) as stored:
            data = stored.read() if stored else b""
        if data and (file or deep.matches_file(image, io.BytesIO(data))):
            source = deep.read_full_depth(image, data, tags.bits)
    image.load()  # Only now does Pillow read a PNG's last chunks, and apply a TIFF's orientation.
    exif = metadata.parsed_exif(image)
    orientation = exif.get(ExifTags.Base.Orientation, 1) if exif else 1
    orientation = orientation if orientation in _UPRIGHT else 1
    lost += _losses(image, exif, reading.metadata)
    kept = metadata.kept_metadata(image, exif, orientation, lost) if reading.metadata else {}
    parts = colour.png_chunks(image.info, lost) | tags.colour
    opaque = _outside_key(image, tags.bits) if source.opaque is None else source.opaque
    plain, alpha = _split_alpha(source.image, opaque)
    grey = plain.mode in _GREY_MODES or _is_grey_palette(image, plain)

    # A profile that fits the decoded image is stored. Any other profile is applied to the samples.
    profile, converted = parts.pop("icc", None) or image.info.get("icc_profile"), None
    if profile and plain.mode not in ("CMYK", "LAB") and colour.profile_fits(profile, grey):
        parts["icc"] = profile
    elif profile or plain.mode == "LAB":
        converted = colour.to_srgb(plain, None if plain.mode == "LAB" else profile)
        lost += [] if converted else ["a colour profile that does not fit"]

    depth = None
    if (samples := source.deep) is None:
        shown = converted or plain
        shown = shown if shown.mode == "RGB" else shown.convert("RGB")
        rgb = _upright(np.array(shown), orientation)
    else:
        if plain.mode == "CMYK":
            samples = colour.cmyk_to_rgb(unsigned(samples), profile if converted else None)
        elif converted:
            raise ImageError("its colour profile is larger than 16 MiB. Convert it to sRGB first.")
        if samples.shape[2] in (2, 4):
            samples, wide = samples[..., :-1], unsigned(samples[..., -1])
            alpha = wide if (wide % 257).any() else to_8_bits(wide)
        scaled, depth = scale(_upright(samples, orientation), source.bits)
        rgb = scaled.repeat(3, 2) if (grey := samples.shape[2] == 1) else scaled
    alpha = None if alpha is None else _upright(alpha, orientation)
    return Picture(rgb, grey, alpha, parts, kept, depth)


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation == 1:
        return samples
    down, across = _UPRIGHT[orientation]
    return (samples.swapaxes(0, 1) if orientation > 4 else samples)[::down, ::across].copy()


def _is_grey_palette(image: Image.Image, colours: Image.Image) -> bool:
    has_palette = image.mode in ("P", "PA") and not image.info.get("icc_profile")
    return has_palette and not np.ptp(np.asarray(colours), axis=2).any()


def _outside_key(image: Image.Image, bits: int) -> np.ndarray | None:
    """Return where a grey image differs from its transparent value, which Pillow may not scale."""
    key = image.info.get("transparency")
    if key is None or image.mode not in ("1", "L", "I", "I;16"):
        return None
    if bits < 8 and key < 2**bits:
        key *= 255 // (2**bits - 1)
    return np.asarray(image) != (bool(key) if image.mode == "1" else key)


def _split_alpha(
    image: Image.Image, opaque: np.ndarray | None
) -> tuple[Image.Image, np.ndarray | None]:
    """Return the image without alpha or a palette, and its alpha if it has any."""
    if opaque is None and image.has_transparency_data:
        image = image.convert("LA" if image.mode in _GREY_MODES else "RGBA")
        return image.convert(image.mode[:-1]), np.asarray(image.getchannel("A"))
    alpha = None if opaque is None else opaque * np.uint8(255)
    return (image.convert("RGB") if image.mode == "P" else image), alpha


def _has_print_resolution(image: Image.Image) -> bool:
    try:
        return round(float(image.info.get("dpi", (0,))[0] or 0)) not in _USUAL_RESOLUTIONS
    except (TypeError, ValueError, OverflowError, IndexError):
        return False


def _losses(image: Image.Image, exif: Image.Exif | None, keep: bool) -> list[str]:
    """Name the metadata that will be dropped. With `keep`, EXIF and XMP are stored."""
    losses = {
        "damaged EXIF": exif is None,
        "EXIF": not keep and exif is not None and metadata.descriptive_tags(image, exif),
        "XMP": not keep and metadata.raw_xmp(image),
        "a comment": image.info.get("comment"),
        "IPTC": image.info.get("photoshop"),
        "text metadata": getattr(image, "text", {}).keys() - {metadata.XMP_KEY},
        "the print resolution": _has_print_resolution(image),
    }
    return [name for name, happens in losses.items() if happens]
