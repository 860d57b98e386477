"""From a PIL image to the samples that a viewer shows."""

from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image

from lic_zoo._images import colour, metadata, tiff
from lic_zoo._images.arrays import to_8_bits
from lic_zoo._images.picture import Picture
from lic_zoo._images.tags import hidden_tags
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import ImageError

DEPTH_LOST = "the depth beyond 8 bits"

_GREY_MODES = ("1", "L", "LA", "La", "I", "F")
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_USUAL_RESOLUTIONS = (0, 1, 72, 96)
_XMP_KEY = "XML:com.adobe.xmp"


def convert(
    image: Image.Image, file: IO[bytes] | None, max_pixels: int, keep: bool, lost: list[str]
) -> Picture:
    """Return the picture, with its EXIF and XMP if `keep`, and add to `lost` what it leaves out."""
    check_size(*image.size, max_pixels, ImageError)
    if image.format == "EPS":
        raise ImageError("PostScript is a program, not a picture. Render it first.")
    is_tiff = hasattr(image, "tag_v2")
    if is_tiff:
        tiff.prepare(image, lost)
    tags = hidden_tags(image, file)
    raw_mode = _raw_mode(image)
    transparent = _keyed_pixels(image, raw_mode)
    if is_tiff and keep and (early := metadata.parsed_exif(image)):
        metadata.raw_exif(image, early)  # Its inner directories cannot be read after loading.
    image.load()  # Pillow finds a PNG's late chunks, and turns a TIFF upright, only now.
    exif = metadata.parsed_exif(image)
    orientation = exif.get(ExifTags.Base.Orientation, 1) if exif else 1
    orientation = orientation if orientation in _UPRIGHT else 1
    if tags.deep or _is_deep(image, raw_mode) or (is_tiff and tiff.depth(image) > 8):
        lost.append(DEPTH_LOST)
    lost += tags.lost + _losses(image, exif, keep)
    kept = metadata.kept_metadata(image, exif, orientation, lost) if keep else {}
    samples, alpha = _split(image, transparent)
    grey = _is_grey(image, raw_mode, samples)
    parts = colour.png_chunks(image.info, lost) | tags.colour
    samples = _with_profile(samples, image.info.get("icc_profile"), parts, grey, lost)
    if orientation > 1:
        samples = samples.transpose(_UPRIGHT[orientation])
        alpha = None if alpha is None else alpha.transpose(_UPRIGHT[orientation])
    rgb = np.array(samples if samples.mode == "RGB" else samples.convert("RGB"))
    return Picture(rgb, grey, None if alpha is None else np.asarray(alpha), parts, kept)


def _is_grey(image: Image.Image, raw_mode: str, samples: Image.Image) -> bool:
    if image.mode in ("P", "PA") and not image.info.get("icc_profile"):
        return bool((np.ptp(np.asarray(samples), axis=2) == 0).all())
    # Pillow opens 16-bit grey with alpha as RGBA.
    return image.mode.partition(";")[0] in _GREY_MODES or raw_mode.partition(";")[0] == "LA"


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


def _raw_mode(image: Image.Image) -> str:
    """Return how the file stores its samples, which Pillow forgets when it loads them."""
    arguments = next((tile.args for tile in getattr(image, "tile", None) or []), "")
    if not isinstance(arguments, tuple) or not arguments:
        return str(arguments)
    if image.format == "PPM" and arguments[-1] in range(256, 1 << 16):
        return f"{arguments[0]};16B"
    return str(arguments[0])


def _is_deep(image: Image.Image, raw_mode: str) -> bool:
    return image.mode[0] in "IF" or raw_mode.endswith(("16B", "16L", "16N"))


def _keyed_pixels(image: Any, raw_mode: str) -> np.ndarray | None:
    """Return where a PNG's one transparent colour lies, at the depths that Pillow rescales."""
    key = image.info.get("transparency")
    if key is None:
        return None
    if raw_mode in ("L;2", "L;4"):
        highest = 2 ** int(raw_mode[-1]) - 1
        return np.asarray(image) == (key * 255 // highest if key <= highest else key)
    if image.mode.startswith("I"):
        return np.asarray(image) == key
    if raw_mode != "RGB;16B":
        return None
    start = image.fp.tell()
    second: Any = Image.open(image.fp)
    second.tile = [tile._replace(args="RGB;16L") for tile in second.tile]  # Yields the low bytes.
    low = np.asarray(second)
    image.fp.seek(start)
    return (np.asarray(image).astype(np.uint16) << 8 | low == key).all(axis=2)


def _deep_samples(image: Image.Image) -> np.ndarray:
    samples = np.asarray(image)
    if image.mode != "I":
        return samples
    if samples.min() < 0 or samples.max() > 0xFFFF:
        raise ImageError("its 32-bit samples are beyond 0 to 65535. Scale them first.")
    # Only these formats say that the mode holds 16 bits. Elsewhere it often holds 8.
    deep = image.format in ("PNG", "PPM") or samples.max() > 0xFF
    return samples.astype(np.uint16 if deep else np.uint8)


def _split(
    image: Image.Image, transparent: np.ndarray | None
) -> tuple[Image.Image, Image.Image | None]:
    """Return the 8-bit colour samples, and any alpha."""
    alpha = None if transparent is None else Image.fromarray(~transparent).convert("L")
    if hasattr(image, "tag_v2") and (mended := tiff.grey_samples(image)) is not None:
        return Image.fromarray(to_8_bits(mended, "it")), alpha
    if image.mode[0] in "IF":
        return Image.fromarray(to_8_bits(_deep_samples(image), "it")), alpha
    if alpha is None and image.has_transparency_data:
        image = image.convert("LA" if image.mode in _GREY_MODES else "RGBA")
        return image.convert(image.mode[:-1]), image.getchannel("A")
    return (image.convert("RGB") if image.mode == "P" else image), alpha


def _has_other_frames(image: Image.Image) -> bool:
    try:
        return bool(getattr(image, "is_animated", False)) or len(image.info.get("sizes", ())) > 1
    except Exception:  # A later frame's header is damaged.
        return True


def _has_print_resolution(image: Image.Image) -> bool:
    try:
        return round(float(image.info.get("dpi", (0,))[0] or 0)) not in _USUAL_RESOLUTIONS
    except (TypeError, ValueError, OverflowError, IndexError):
        return False


def _losses(image: Image.Image, exif: Image.Exif | None, keep: bool) -> list[str]:
    losses = {
        "the other frames": _has_other_frames(image),
        "damaged EXIF": exif is None,
        "EXIF": not keep and exif is not None and metadata.described_tags(image, exif),
        "XMP": not keep and metadata.raw_xmp(image),
        "a comment": image.info.get("comment"),
        "IPTC": image.info.get("photoshop"),
        "text metadata": getattr(image, "text", {}).keys() - {_XMP_KEY},
        "the print resolution": _has_print_resolution(image),
    }
    return [name for name, happens in losses.items() if happens]
