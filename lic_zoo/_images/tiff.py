"""Reading the pages, bands and samples of TIFF files with tifffile."""

from typing import IO, Any

import numpy as np
from PIL import Image

from lic_zoo._images import metadata
from lic_zoo._images.arrays import from_wide_type
from lic_zoo._images.depth import to_16_bits
from lic_zoo._images.source import Reading, Source, from_samples
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import ImageError

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHER_RAW = (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJI", b"FOVb")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _INKS = 0, 1, 2, 5
_SENSOR_DATA = (32803, 34892)  # A colour filter array, and linear raw.
_CHANNELS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _INKS: 4}
_JPEG = (6, 7)
_PREMULTIPLIED, _ALPHA = 1, 2
_SAMPLES_PER_PIXEL = 4  # A page may have this many times `max_pixels` samples in all.
_NOT_KEPT = {
    "its map coordinates (GeoTIFF)": (33550, 33922, 34264, 34735, 50844),
    "GDAL's metadata": (42112, 42113),
    "a transfer function": (301,),
    "IPTC": (33723,),
}
_RAW_FILE = (
    "it is a camera's raw file, of which only a preview could be read. Develop it first, and "
    "save it as TIFF or PNG."
)


def is_tiff(head: bytes) -> bool:
    """Return True for a TIFF signature. Raise `ImageError` for that of a camera's raw file."""
    canon = head[4:12] == b"ftypcrx " or (head[:4] in _SIGNATURES and head[8:10] == b"CR")
    if canon or head[:4] in _OTHER_RAW:
        raise ImageError(_RAW_FILE)
    return head[:4] in _SIGNATURES


def main_page(file: IO[bytes], reading: Reading, number: int = 0) -> Any:
    """Return the first page, or page `number`. Previews, overviews and masks are not pages."""
    import tifffile

    file.seek(0)
    document = tifffile.TiffFile(file, is_ome=False, is_lsm=False, is_scanimage=False)
    if not document.pages:
        raise ImageError("it is a TIFF file that is damaged, or has no page.")
    first = document.pages.first
    if first.is_dng or first.photometric in _SENSOR_DATA or (first.is_reduced and first.subifds):
        raise ImageError(_RAW_FILE)
    listed: list[Any] = list(document.pages)
    pages = [page for page in listed if not page.is_reduced and not page.is_mask] or [first]
    page = listed[number] if number else pages[0]
    stacked = (document.imagej_metadata or {}).get("images", 1)
    if (count := max(len(pages), page.imagedepth, stacked)) > 1:
        reading.require_discard("frames", f"it has {count} pages, and a .lic file holds one")
    if bands := len(_extra_samples(page)) - (_alpha(page) is not None):
        shown = page.samplesperpixel - bands
        cause = f"it has {page.samplesperpixel} bands, and a .lic file would keep {shown} of them"
        reading.require_discard("bands", cause)
    reading.lost.extend(
        name for name, tags in _NOT_KEPT.items() if any(t in page.tags for t in tags)
    )
    return page


def _extra_samples(page: Any) -> tuple[int, ...]:
    """Return the type of each band after the colours. Old writers do not label RGBA's alpha."""
    count = page.samplesperpixel - _CHANNELS.get(page.photometric, page.samplesperpixel)
    if page.photometric == _RGB and count == 1 and not page.extrasamples:
        return (_ALPHA,)
    return (*page.extrasamples, *[0] * (count - len(page.extrasamples)))


def _alpha(page: Any) -> int | None:
    """Return the index of alpha among the extra samples, or None."""
    meanings = _extra_samples(page)
    return next((n for n, kind in enumerate(meanings) if kind in (_PREMULTIPLIED, _ALPHA)), None)


def read_page(file: IO[bytes], page: Any, reading: Reading) -> Source:
    check_size(page.imagewidth, page.imagelength, reading.max_pixels, ImageError)
    limit = _SAMPLES_PER_PIXEL * max(reading.max_pixels, 1 << 20)
    if max(page.size, np.prod(page.chunks, dtype=float)) > limit:
        raise ImageError("its bands or tiles are too large. If you trust it, raise max_pixels.")
    if page.photometric == _INKS and page.tags.valueof(332, 1) != 1:
        raise ImageError("its inks are not cyan, magenta, yellow and black. Convert it first.")
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
    if page.photometric in _CHANNELS and bits >= (9 if page.compression in _JPEG else 8):
        source = _from_tifffile(page, bits, reading)
    else:
        source = Source(_from_pillow(file, page))
    info = {"icc_profile": page.tags.valueof(34675), "xmp": page.tags.valueof(700)}
    source.image.info.update({key: value for key, value in info.items() if value})
    if 282 in page.tags and page.resolutionunit != 1:
        source.image.info["dpi"] = page.get_resolution("inch")
    if exif := metadata.tiff_exif(file, page.offset, reading.lost):
        source.image.info["exif"] = exif
    return source._replace(opaque=_mask(page, reading))


def _mask(page: Any, reading: Reading) -> np.ndarray | None:
    """Return the transparency mask that follows a page, as GDAL writes one for missing data."""
    later = (each for each in page.parent.pages[page.index + 1 :] if not each.is_reduced)
    if (mask := next(later, None)) is None or not mask.is_mask:
        return None
    fits = mask.shape == (page.imagelength, page.imagewidth) and page.tags.valueof(274, 1) == 1
    if fits and _alpha(page) is None and np.prod(mask.chunks, dtype=float) <= reading.max_pixels:
        return mask.asarray(maxworkers=1) > 0
    reading.require_discard("bands", "it has a transparency mask that cannot be used as alpha")
    return None


def _from_pillow(file: IO[bytes], page: Any) -> Image.Image:
    """Open a page of a kind that Pillow decodes correctly: faxes, palettes, JPEG, YCbCr and Lab."""
    if page.planarconfig == 2 and page.samplesperpixel > 1 and page.compression not in _JPEG:
        raise ImageError("its colours or its alpha are in separate planes. Interleave them first.")
    try:
        image = Image.open(file, formats=["TIFF"])
    except Image.UnidentifiedImageError:
        raise ImageError(
            "its layout of samples cannot be read. Save it as grey, RGB or CMYK."
        ) from None
    image.seek(page.index)
    return image


def _integers(samples: np.ndarray, bits: int, reading: Reading) -> np.ndarray:
    """Return uint8, uint16 or int16, in which the type's highest value is white."""
    kind = samples.dtype.kind
    if bits == 8 and kind != "f":
        return samples.view(np.uint8) ^ (0x80 if kind == "i" else 0)
    if bits < 16 and kind == "u":
        return to_16_bits(samples, 2**bits - 1)
    return samples if bits == 16 and kind != "f" else from_wide_type(samples, reading.lost)


def _from_tifffile(page: Any, bits: int, reading: Reading) -> Source:
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, H, W, interleaved)
    bands = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)
    count, place = _CHANNELS[page.photometric], _alpha(page)
    kept = [*range(count)] + ([] if place is None else [count + place])
    samples = _integers(bands[..., kept], bits, reading)
    if place is not None and _extra_samples(page)[place] == _PREMULTIPLIED:
        limits = np.iinfo(samples.dtype)
        values = samples.astype(np.float32) - limits.min
        plain = values[..., :count] / np.maximum(values[..., count:], 1)
        samples[..., :count] = np.rint(plain.clip(0, 1) * (limits.max - limits.min)) + limits.min
    if page.photometric == _WHITE_IS_ZERO:
        samples[..., 0] = ~samples[..., 0]
    if (cmyk := page.photometric == _INKS) and place is not None:
        reading.require_discard("bands", "it has alpha beside its inks, which cannot be converted")
    return from_samples(samples[..., :count] if cmyk else samples, min(bits, 16), cmyk)
