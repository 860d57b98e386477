"""The reader of TIFF files, and of the images that Pillow decodes."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, TiffImagePlugin

from lic_zoo._images import metadata
from lic_zoo._images.metadata import Source
from lic_zoo.errors import ImageError

RAW_FILE = (
    "it is a camera's raw file, of which only a preview could be read. Develop it first, and "
    "save it as TIFF or PNG."
)

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _INKS, _LAB = 0, 1, 2, 3, 5, 8
_SENSOR_DATA = (32803, 34892)  # A colour filter array, and linear raw.
_COLOURS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _PALETTE: 1, _INKS: 4}
_FAX_OR_OLD_JPEG, _JPEG = (2, 3, 4, 6, 32771), 7
_PREMULTIPLIED, _ALPHA = 1, 2
_DESCRIPTION, _ORIENTATION, _INK_SET, _XMP, _PROFILE, _LAYERS = 270, 274, 332, 700, 34675, 37724
_RESOLUTION, _COORDINATES = (282, 283), (33550, 33922, 34264, 34735, 50844)
_NOT_KEPT = {42112: "GDAL's metadata", 301: "a transfer function", 33723: "IPTC"}
_MEANINGS = {"P": "palette", "PA": "palette", "La": "premultiplied", "RGBa": "premultiplied"}
_MEANINGS |= {"CMYK": "CMYK", "LAB": "converted", "HSV": "converted", "YCbCr": "converted"}


def from_pillow(image: Image.Image) -> Source:
    """Return the source for the current frame of a PIL image."""

    def load() -> np.ndarray:
        if image.mode == "LAB":
            return np.asarray(metadata.to_srgb(image, None))
        if image.mode[0] in "IF" or image.mode in ("CMYK", "La", "RGBa"):
            return np.asarray(image)
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        return np.array(image if image.mode == mode else image.convert(mode))

    return Source(image.size, load, dict(image.info), meaning=_MEANINGS.get(image.mode, "plain"))


def read_tiff(file: IO[bytes], frame: int | None) -> Source:
    """Read the first page, or page `frame`. Previews, overviews and masks are not pages."""
    import tifffile

    document: Any = tifffile.TiffFile(file, is_ome=False, is_lsm=False, is_scanimage=False)
    listed: list[Any] = list(document.pages)
    if not listed:
        raise ImageError("it is a TIFF file that is truncated, or has no page.")
    first = listed[0]
    if first.is_dng or first.photometric in _SENSOR_DATA or (first.is_reduced and first.subifds):
        raise ImageError(RAW_FILE)
    pages = [page for page in listed if not page.is_reduced and not page.is_mask] or [first]
    page = listed[frame] if frame else pages[0]
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=0) > document.filehandle.size:
        raise ImageError("it is truncated.")

    source = _from_page(file, page)
    _read_tags(file, page, source)
    file.seek(document.pages.next_page_offset)
    if any(file.read(document.tiff.offsetsize)):
        source.surplus["frames"] = "it has a further page, which is truncated or damaged"
    if _LAYERS in page.tags:
        source.surplus["frames"] = "it has Photoshop's layers, and a .lic file holds one image"
    if any(each.is_mask for each in listed):
        source.surplus["bands"] = "it has a transparency mask on a page of its own"
    inner = [each for each in page.pages or () if not each.is_reduced]
    stacked = max(series.size // series.keyframe.size for series in document.series)
    source.count_frames(max(len(pages) + len(inner), page.imagedepth, stacked), "pages")
    return source


def _read_tags(file: IO[bytes], page: Any, source: Source) -> None:
    tags = page.tags
    source.orientation = tags.valueof(_ORIENTATION, 1)
    profile = tags.valueof(_PROFILE) if page.photometric != _LAB else None
    source.info = {"xmp": tags.valueof(_XMP), "icc_profile": profile}
    density = (tags.valueof(tag, (0, 1)) for tag in _RESOLUTION)
    across, down = (above / max(below, 1) for above, below in density)
    source.set_resolution(across, down, {2: 1, 3: 2.54}.get(page.resolutionunit, 0))
    source.lost += [name for tag, name in _NOT_KEPT.items() if tag in tags]
    source.has_coordinates(any(tag in tags for tag in _COORDINATES))
    found = {tag for tag in metadata.DESCRIPTIVE if tag in tags}
    if not found - ({_DESCRIPTION} if page.is_shaped or page.is_imagej else set()):
        return  # The description of such a file gives only the array's shape.
    exif = Image.Exif()
    exif.endian, exif.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    if exif.bigtiff and exif.endian == ">":  # Pillow misreads the directories of such a file.
        source.lost.append("EXIF")
        return
    exif.load_from_fp(file, page.offset)
    source.info["exif"] = metadata.descriptive(exif).tobytes()


def _from_page(file: IO[bytes], page: Any) -> Source:
    size, bits = (page.imagewidth, page.imagelength), page.bitspersample
    if page.photometric == _INKS and page.tags.valueof(_INK_SET, 1) != 1:
        raise ImageError("its inks are not cyan, magenta, yellow and black. Convert it first.")
    colours = _COLOURS.get(page.photometric, min(page.samplesperpixel, 3))
    # Old writers do not label RGBA's alpha.
    extras = page.extrasamples or [_ALPHA] * (page.samplesperpixel == colours + 1 == 4)
    alphas = [n for n, kind in enumerate(extras) if kind in (_PREMULTIPLIED, _ALPHA)]
    alphas = alphas[: page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)]
    bands = [*range(colours), *(colours + n for n in alphas)]
    if page.photometric in _COLOURS and page.compression not in _FAX_OR_OLD_JPEG:
        source = Source(size, lambda: _decode(page, bands))
        source.meaning = {_PALETTE: "palette", _INKS: "CMYK"}.get(page.photometric, "plain")
        if alphas and extras[alphas[0]] == _PREMULTIPLIED:
            source.meaning = "premultiplied"
        source.white = 2**bits - 1 if page.photometric != _PALETTE else None
    elif bits in (1, 8) and (page.planarconfig == 1 or colours == 1 or page.compression == _JPEG):
        file.seek(0)  # tifffile does not convert a fax, YCbCr or Lab to colours, and libtiff does.
        (image := TiffImagePlugin.TiffImageFile(file)).seek(page.index)
        source = replace(from_pillow(image), size=size, upright=True)
    else:
        raise ImageError("its layout of samples cannot be read. Save it as grey, RGB or CMYK.")
    source.pixels = max(page.size, np.prod(page.chunks, dtype=float)) / 4
    source.count_bands(page.samplesperpixel, len(bands))
    return source


def _decode(page: Any, bands: list[int]) -> np.ndarray:
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, H, W, interleaved)
    samples = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)[..., bands]
    if page.photometric == _WHITE_IS_ZERO:
        white = {1: 2**page.bitspersample - 1, 2: -1}.get(page.sampleformat, 1)
        samples[..., 0] = white - samples[..., 0]
    if page.photometric != _PALETTE:
        return samples
    table = page.colormap.T  # As in libtiff, it has 8 bits if all of its values are below 256.
    return (table if table.max() < 256 else table >> 8).astype(np.uint8)[1 * samples[..., 0]]
