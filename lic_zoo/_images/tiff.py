"""TIFF files, through tifffile: their pages, bands and samples."""

from typing import IO, Any

import numpy as np
from PIL import Image

from lic_zoo._images import metadata
from lic_zoo._images.arrays import check_floats
from lic_zoo._images.depth import to_8_bits, to_16_bits
from lic_zoo._images.source import DEPTH_LOST, Reading, Source, from_samples
from lic_zoo._utils.limits import check_size
from lic_zoo.errors import ImageError

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHER_RAW = (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJI", b"FOVb")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _INKS = 0, 1, 2, 5
_SENSOR_DATA = (32803, 34892)  # A colour filter array, and linear raw.
_CHANNELS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _INKS: 4}
_JPEG = (6, 7)
_PREMULTIPLIED, _ALPHA = 1, 2
_MOST_SAMPLES = 4  # For each pixel of the limit.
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
    """Return whether a file begins as a TIFF. Cameras' raw files often do, and are refused."""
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
        reading.leave_out("frames", f"it has {count} pages, and a .lic file holds one")
    if bands := len(_extra_samples(page)) - (_alpha(page) is not None):
        shown = page.samplesperpixel - bands
        cause = f"it has {page.samplesperpixel} bands, and a .lic file would keep {shown} of them"
        reading.leave_out("bands", cause)
    reading.lost.extend(
        name for name, tags in _NOT_KEPT.items() if any(t in page.tags for t in tags)
    )
    if any(page.is_mask for page in listed):
        reading.lost.append("a transparency mask")
    return page


def _extra_samples(page: Any) -> tuple[int, ...]:
    """Return the meaning of each sample after the colours. Old writers leave RGBA's unstated."""
    count = page.samplesperpixel - _CHANNELS.get(page.photometric, page.samplesperpixel)
    if page.photometric == _RGB and count == 1 and not page.extrasamples:
        return (_ALPHA,)
    return (*page.extrasamples, *[0] * (count - len(page.extrasamples)))


def _alpha(page: Any) -> int | None:
    """Return the place of alpha among the extra samples."""
    meanings = _extra_samples(page)
    return next((n for n, kind in enumerate(meanings) if kind in (_PREMULTIPLIED, _ALPHA)), None)


def read_page(file: IO[bytes], page: Any, reading: Reading) -> Source:
    check_size(page.imagewidth, page.imagelength, reading.max_pixels, ImageError)
    if max(page.size, np.prod(page.chunks, dtype=float)) > _MOST_SAMPLES * max(
        reading.max_pixels, 1 << 20
    ):
        raise ImageError("its bands or tiles are too large. If you trust it, raise max_pixels.")
    if page.photometric == _INKS and page.tags.valueof(332, 1) != 1:
        raise ImageError("its inks are not cyan, magenta, yellow and black. Convert it first.")
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
    if page.photometric in _CHANNELS and (
        bits > 8 or (bits == 8 and page.compression not in _JPEG)
    ):
        source = _from_tifffile(page, bits, reading)
    else:
        source = Source(_from_pillow(file, page))
    info = {"icc_profile": page.tags.valueof(34675), "xmp": page.tags.valueof(700)}
    source.image.info.update({key: value for key, value in info.items() if value})
    if 282 in page.tags and page.resolutionunit != 1:
        source.image.info["dpi"] = page.get_resolution("inch")
    if exif := metadata.tiff_exif(file, page.offset, reading.lost):
        source.image.info["exif"] = exif
    return source


def _from_pillow(file: IO[bytes], page: Any) -> Image.Image:
    """Open what Pillow decodes well: faxes, palettes, JPEG, YCbCr and Lab."""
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
    if kind == "f":
        check_floats(samples, "it")
        reading.lost.append("the depth beyond 16 bits")
        return to_16_bits(samples, 1)
    if bits == 8:
        return samples.view(np.uint8) ^ (0x80 if kind == "i" else 0)
    if bits < 16 and kind == "u":
        return to_16_bits(samples, 2**bits - 1)
    return samples if bits == 16 else narrowed(samples)


def narrowed(samples: np.ndarray) -> np.ndarray:
    """Return wide integers in the smallest type that holds them. They often stand for 8 bits."""
    for dtype in (np.uint8, np.uint16, np.int16):
        if np.array_equal(narrow := samples.astype(dtype), samples):
            return narrow
    raise ImageError("its samples need more than 16 bits. Scale them first.")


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
    if page.photometric != _INKS:
        return from_samples(samples, min(bits, 16))
    reading.lost.extend([DEPTH_LOST] * (bits > 8))
    if place is not None:
        reading.leave_out("bands", "it has alpha beside its inks, which cannot be converted")
    inks = to_8_bits(samples[..., :count]).tobytes()
    return Source(Image.frombytes("CMYK", (page.imagewidth, page.imagelength), inks))
