"""TIFF's tags for depth, sign, polarity, planes, extra bands and subfiles."""

import itertools

import numpy as np
import pytest
import tifffile
from helpers import largest_difference, photograph, psnr
from PIL import Image

from lic_zoo._images.picture import to_8_bits
from lic_zoo._images.reading import read_picture
from lic_zoo.errors import ImageError

pytestmark = pytest.mark.filterwarnings("ignore::lic_zoo.errors.LicWarning")

RGB = photograph(20, 24)
GREY = RGB[..., 1]
ALPHA = np.linspace(128, 255, GREY.size).astype(np.uint8).reshape(GREY.shape)
TYPES = ["u1", "<u2", ">u2", "i1", "<i2", ">i2", "<f4", ">f4"]
COMPRESSIONS = [None, "zlib", "lzw"]


def stored(levels, dtype):
    """Spread levels from 0 to 255 over the whole range of a type."""
    if np.dtype(dtype).kind == "f":
        return (levels / 255).astype(dtype)
    limits = np.iinfo(dtype)
    return (levels.astype(int) * ((limits.max - limits.min) // 255) + limits.min).astype(dtype)


def through(path, samples, **tags):
    """Return the samples that are read, scaled to 8 bits."""
    tifffile.imwrite(path, samples, metadata=None, byteorder=samples.dtype.str[0], **tags)
    found = read_picture(path, discard="bands").samples()
    if found.dtype.kind == "i":
        found = (found.astype(int) - np.iinfo(found.dtype).min).astype(f"u{found.itemsize}")
    return to_8_bits(found)


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("polarity", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("dtype", TYPES)
def test_grey_is_right(dtype, polarity, compression, tmp_path):
    samples = stored(GREY if polarity == "minisblack" else 255 - GREY, dtype)
    found = through(tmp_path / "a.tif", samples, photometric=polarity, compression=compression)
    assert np.array_equal(found, GREY[..., None])


LAYOUTS = {
    "rgb": ("rgb", [*RGB.transpose(2, 0, 1)], ()),
    "rgba": ("rgb", [*RGB.transpose(2, 0, 1), ALPHA], ("unassalpha",)),
    "premultiplied": (
        "rgb",
        [*np.rint(RGB.transpose(2, 0, 1) * (ALPHA / 255)), ALPHA],
        ("assocalpha",),
    ),
    "infrared": ("rgb", [*RGB.transpose(2, 0, 1), ALPHA], ("unspecified",)),
    "cmyk": ("separated", [*(255 - RGB).transpose(2, 0, 1), 0 * GREY], ()),
    "grey and alpha": ("minisblack", [GREY, ALPHA], ("unassalpha",)),
}


@pytest.mark.parametrize(
    ("layout", "dtype", "planes", "compression"),
    list(itertools.product(LAYOUTS, TYPES[:5], ["contig", "separate"], COMPRESSIONS)),
)
def test_several_bands_are_right(layout, dtype, planes, compression, tmp_path):
    photometric, bands, extra = LAYOUTS[layout]
    samples = stored(np.stack(bands, axis=0 if planes == "separate" else 2), dtype)
    tags = {"planarconfig": planes, "extrasamples": extra, "compression": compression}
    if "i" in dtype and layout not in ("rgb", "infrared"):
        with pytest.raises(ImageError, match="signed"):
            through(tmp_path / "a.tif", samples, photometric=photometric, **tags)
        return
    found = through(tmp_path / "a.tif", samples, photometric=photometric, **tags)
    expected = GREY[..., None] if photometric == "minisblack" else RGB
    count = expected.shape[2]
    assert largest_difference(found[..., :count], expected) <= 2 * (layout == "premultiplied")
    if extra in ((), ("unspecified",)):
        assert found.shape[2] == count
    else:
        assert np.array_equal(found[..., count], ALPHA)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("1", "raw"), ("P", "tiff_lzw"), ("RGB", "jpeg"), ("YCbCr", "jpeg")],
)
@pytest.mark.parametrize("big", [False, True])
def test_faxes_palettes_and_jpeg_are_read_and_turned_once(mode, compression, big, tmp_path):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / "a.tif", compression=compression, tiffinfo={274: 6}, big_tiff=big)
    for source in (tmp_path / "a.tif", Image.open(tmp_path / "a.tif")):
        assert psnr(read_picture(source).rgb, np.rot90(image.convert("RGB"), -1)) > 33
