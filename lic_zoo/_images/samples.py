"""From a PIL image to the samples that a viewer shows."""

from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image

from lic_zoo._images import colour, deep, metadata
from lic_zoo._images.depth import scale, to_8_bits, unsigned
from lic_zoo._images.frames import check_frames
from lic_zoo._images.picture import Picture
from lic_zoo._images.source import DEPTH_LOST, Reading, Source, from_samples
from lic_zoo._images.tags import file_of, hidden_tags
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import ImageError

_GREY_MODES = ("1", "L", "LA", "La")
_UPRIGHT = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 5: (1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
"""The steps through the rows and columns for each orientation. From 5 on, swap them first."""

_KEY_DEPTHS = {"L;2": 3, "L;4": 15}
_USUAL_RESOLUTIONS = (0, 1, 72, 96)
_XMP_KEY = "XML:com.adobe.xmp"


def convert(source: Source, file: IO[bytes] | None, reading: Reading) -> Picture:
    """Return the picture, and add what it leaves out to `reading.lost`."""
    image, lost = source.image, reading.lost
    check_size(*image.size, reading.max_pixels, ImageError)
    if image.format == "EPS":
        raise ImageError("PostScript is a program, not a picture. Render it first.")
    check_frames(image, file, reading)
    tags = hidden_tags(image, file)
    transparent = _keyed_pixels(image)
    if image.mode[0] in "IF":
        source = deep.of_wide_mode(image, lost)
    elif tags.bits > 8:
        source = _in_full_depth(image, file, tags.bits, lost)
    image.load()  # Pillow finds a PNG's late chunks, and turns a TIFF upright, only now.
    exif = metadata.parsed_exif(image)
    orientation = exif.get(ExifTags.Base.Orientation, 1) if exif else 1
    orientation = orientation if orientation in _UPRIGHT else 1
    lost += tags.lost + _losses(image, exif, reading.metadata)
    kept = metadata.kept_metadata(image, exif, orientation, lost) if reading.metadata else {}
    parts = colour.png_chunks(image.info, lost) | tags.colour
    samples, alpha = _split(source.image, transparent)
    grey = _is_grey(source.image, samples)
    converted = _with_profile(samples, image.info.get("icc_profile"), parts, grey, lost)
    if source.deep is not None and converted is samples:
        return _deep_picture(_upright(source.deep, orientation), source.bits, parts, kept)
    lost += [DEPTH_LOST] * (source.deep is not None)
    rgb = np.array(converted if converted.mode == "RGB" else converted.convert("RGB"))
    plane = None if alpha is None else _upright(np.asarray(alpha), orientation)
    return Picture(_upright(rgb, orientation), grey, plane, parts, kept)


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation == 1:
        return samples
    down, across = _UPRIGHT[orientation]
    return (samples.swapaxes(0, 1) if orientation > 4 else samples)[::down, ::across].copy()


def _in_full_depth(image: Any, known: IO[bytes] | None, bits: int, lost: list[str]) -> Source:
    """Read the file again, unless the image is loaded: the user may then have changed it."""
    with file_of(image, known) as file:
        unchanged = known is not None or bool(image.tile)
        samples = deep.of_file(image, file, bits) if file and unchanged else None
    if samples is None:
        lost.append(DEPTH_LOST)
        return Source(image)
    return from_samples(samples, bits)


def _deep_picture(
    samples: np.ndarray, bits: int, parts: dict[str, bytes], kept: dict[str, bytes]
) -> Picture:
    grey, alpha = samples.shape[2] < 3, None
    if samples.shape[2] in (2, 4):
        samples, alpha = samples[..., :-1], unsigned(samples[..., -1])
        alpha = alpha if (alpha % 257).any() else to_8_bits(alpha)
    scaled, depth = scale(samples, bits)
    return Picture(scaled.repeat(3, 2) if grey else scaled, grey, alpha, parts, kept, depth)


def _is_grey(image: Image.Image, samples: Image.Image) -> bool:
    if image.mode in ("P", "PA") and not image.info.get("icc_profile"):
        return bool((np.ptp(np.asarray(samples), axis=2) == 0).all())
    return image.mode in _GREY_MODES


def _with_profile(
    samples: Image.Image, own: bytes | None, parts: dict[str, bytes], grey: bool, lost: list[str]
) -> Image.Image:
    """Put a profile that suits the decoded picture among `parts`, and apply any other."""
    profile = parts.pop("icc", None) or own
    keeps_its_channels = samples.mode not in ("CMYK", "LAB")
    if profile and keeps_its_channels and colour.profile_fits(profile, grey):
        parts["icc"] = profile
    elif profile or samples.mode == "LAB":
        converted = colour.to_srgb(samples, None if samples.mode == "LAB" else profile)
        if converted is not None:
            return converted
        lost.append("a colour profile that does not fit")
    return samples


def _keyed_pixels(image: Any) -> np.ndarray | None:
    """Return where a grey PNG's one transparent value lies, at the depths that Pillow rescales."""
    if (key := image.info.get("transparency")) is None:
        return None
    if image.mode == "1":
        return np.asarray(image) == bool(key)
    tiles = getattr(image, "tile", None)
    if highest := tiles and _KEY_DEPTHS.get(str(tiles[0].args)):
        return np.asarray(image) == (key * 255 // highest if key <= highest else key)
    return None


def _split(
    image: Image.Image, transparent: np.ndarray | None
) -> tuple[Image.Image, Image.Image | None]:
    """Return the colour samples, and any alpha."""
    if transparent is not None:
        return image, Image.fromarray(~transparent).convert("L")
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in _GREY_MODES else "RGBA")
        return image.convert(image.mode[:-1]), image.getchannel("A")
    return (image.convert("RGB") if image.mode == "P" else image), None


def _has_print_resolution(image: Image.Image) -> bool:
    try:
        return round(float(image.info.get("dpi", (0,))[0] or 0)) not in _USUAL_RESOLUTIONS
    except (TypeError, ValueError, OverflowError, IndexError):
        return False


def _losses(image: Image.Image, exif: Image.Exif | None, keep: bool) -> list[str]:
    losses = {
        "damaged EXIF": exif is None,
        "EXIF": not keep and exif is not None and metadata.described_tags(image, exif),
        "XMP": not keep and metadata.raw_xmp(image),
        "a comment": image.info.get("comment"),
        "IPTC": image.info.get("photoshop"),
        "text metadata": getattr(image, "text", {}).keys() - {_XMP_KEY},
        "the print resolution": _has_print_resolution(image),
    }
    return [name for name, happens in losses.items() if happens]
