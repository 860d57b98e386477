"""Each listed format gives all of its samples, or is refused. Any other format is refused by name.

These tests need no PyTorch, so `pytest --noconftest` runs them on other versions of the libraries.
"""

import io
import struct
import sys
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from lic_zoo._images.reading import picture_size, plain_picture, read_picture
from lic_zoo._images.writing import picture_bytes
from lic_zoo.errors import ImageError, LicWarning, UsageError

pytestmark = [
    pytest.mark.filterwarnings("error::lic_zoo.errors.LicWarning"),
    pytest.mark.usefixtures("lite_by_default"),
]

ROWS, COLUMNS = np.indices((48, 64))
RGB = np.dstack([4 * COLUMNS, 5 * ROWS, 2 * ROWS + 2 * COLUMNS]).astype(np.uint8)
GREY = np.ascontiguousarray(RGB[..., 2])
DEEP = RGB.astype(np.uint16) * 4 + 3


def read(data, **options):
    return read_picture(io.BytesIO(data), **options)


def samples(data, **options):
    return read(data, **options).samples().squeeze()


def saved(name, pixels=RGB, **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), name, **options)
    return buffer.getvalue()


def tiff(pixels=RGB, **tags):
    tifffile.imwrite(buffer := io.BytesIO(), pixels, **tags)
    return buffer.getvalue()


def error(found, expected):
    assert found.shape == expected.shape
    return np.abs(found.astype(float) - expected).max()


def lossless_avif(pixels, **options):
    return bytes(imagecodecs.avif_encode(pixels, 100, speed=10, **options))


def jxl(pixels, **options):
    return bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, effort=1, **options))


WHOLE = {
    "PNG": lambda: saved("PNG"),
    "WebP": lambda: saved("WEBP", lossless=True),
    "AVIF": lambda: lossless_avif(RGB),
    "JPEG XL": lambda: jxl(RGB),
    "JPEG XL in boxes": lambda: jxl(RGB, usecontainer=True),
    "JPEG 2000": lambda: bytes(imagecodecs.jpeg2k_encode(RGB, reversible=True)),
    "TIFF": tiff,
    "TIFF in strips": lambda: tiff(compression="lzw", rowsperstrip=8),
    "TIFF in tiles": lambda: tiff(compression="zlib", tile=(16, 16)),
    "PNM": lambda: saved("PPM"),
    **{name: lambda name=name: saved(name) for name in ("BMP", "PCX", "QOI", "TGA")},
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_is_read_whole_without_a_warning_and_half_of_it_is_refused(name, tmp_path):
    (path := tmp_path / "image").write_bytes(data := WHOLE[name]())
    assert error(read_picture(path).samples(), RGB) <= (name == "AVIF")
    assert picture_size(path) == (64, 48)
    with pytest.raises(ImageError, match="truncated" if "TIFF" in name else "truncated|damaged"):
        read(data[: len(data) // 2])
    with pytest.raises(ImageError, match="limit of 100"):
        read(data, max_pixels=100)


def test_an_unlisted_format_is_refused_by_name():
    cards = ["SIMPLE  = T", "BITPIX  = 16", "NAXIS   = 2", "NAXIS1  = 64", "NAXIS2  = 48", "END"]
    fits = "".join(card.ljust(80) for card in cards).ljust(2880).encode() + bytes(8640)
    for name, data in {"FITS": fits, "ICO": saved("ICO"), "DDS": saved("DDS")}.items():
        for source in (io.BytesIO(data), Image.open(io.BytesIO(data))):
            with pytest.raises(ImageError, match=f"the format {name}. Convert it to PNG"):
                read_picture(source)
    with pytest.raises(ImageError, match="not an image in one of the formats PNG, JPEG"):
        read(b"Some notes.")


def with_subifd():
    with tifffile.TiffWriter(buffer := io.BytesIO()) as file:
        file.write(GREY, subifds=1, metadata=None)
        file.write(~GREY, metadata=None)
    return buffer.getvalue()


def metamorph_stack():
    """One page, whose private tags count the planes that follow its data."""
    planes = (33629, "2I", 2, (1, 1) * 2)
    data = tiff(GREY, extratags=[(33628, "I", 2, (0, 0)), planes], metadata=None)
    return data + bytes(~GREY)


def without_its_second_page():
    data = tiff(np.stack([GREY, ~GREY]), compression="zlib", metadata=None)
    return data[: tifffile.TiffFile(io.BytesIO(data)).pages[1].offset]


STACK = np.stack([GREY, ~GREY])
SURPLUS = {
    "MetaMorph stack": ("frames", metamorph_stack),
    "ImageJ stack": ("frames", lambda: tiff(STACK, imagej=True, truncate=True)),
    "tifffile stack": ("frames", lambda: tiff(STACK, truncate=True)),
    "volume": ("frames", lambda: tiff(STACK, volumetric=True, tile=(2, 16, 16))),
    "SubIFD": ("frames", with_subifd),
    "lost page": ("frames", without_its_second_page),
    "layers": ("frames", lambda: tiff(GREY, extratags=[(37724, 7, 8, b"Adobe Ph")])),
    "two PGMs": ("frames", lambda: saved("PPM", GREY) + saved("PPM", ~GREY)),
    "GeoTIFF": ("coordinates", lambda: tiff(GREY, extratags=[(33922, "d", 6, (0,) * 6)])),
}


@pytest.mark.parametrize("name", SURPLUS)
def test_more_than_one_image_is_refused_unless_discarded(name):
    kind, write = SURPLUS[name]
    with pytest.raises(ImageError, match=f"--discard {kind}"):
        read(write(), discard="bands")
    assert np.array_equal(samples(write(), discard=kind), GREY)


def test_any_frame_of_an_animated_avif_is_read():
    data = saved("AVIF", save_all=True, append_images=[Image.fromarray(~RGB)] * 2, quality=100)
    assert error(samples(data, discard="frames"), RGB) < 8
    (image := Image.open(io.BytesIO(data))).seek(1)
    assert error(read_picture(image, discard="frames").samples(), ~RGB) < 8


@pytest.mark.parametrize("factor", [1, 256, 257])
def test_a_tiffs_palette_may_have_8_or_16_bits(factor):
    table = np.random.default_rng(0).integers(0, 256, (3, 256))
    data = tiff(GREY, photometric="palette", colormap=(table * factor).astype(np.uint16))
    assert np.array_equal(samples(data), table.T[GREY])


def with_property(data, box):
    """Add an essential property to the only image of an AVIF file."""
    data = bytearray(data)

    def grow(name, amount):
        start = data.index(name) - 4
        (length,) = struct.unpack_from(">I", data, start)
        struct.pack_into(">I", data, start, length + amount)
        return start + length

    count = data.index(b"ipma") + 14
    data[count] += 1
    data.insert(grow(b"ipma", 1), 0x80 | data[count])
    end = grow(b"ipco", len(box))
    data[end:end] = box
    for name in (b"iprp", b"meta"):
        grow(name, len(box) + 1)
    offset = data.index(b"iloc") + 18
    struct.pack_into(">I", data, offset, data.index(b"mdat") + 4)
    return bytes(data)


def test_an_avifs_crop_is_applied():
    crop = struct.pack(">I4s8i", 40, b"clap", 40, 1, 32, 1, -8, 1, 4, 1)
    whole = lossless_avif(RGB)
    assert np.array_equal(samples(with_property(whole, crop)), samples(whole)[12:44, 4:44])


def test_an_avifs_depth_does_not_depend_on_its_optional_box():
    picture = read(lossless_avif(DEEP, bitspersample=10).replace(b"pixi", b"free"))
    assert picture.depth.bits == 10
    assert error(picture.samples() / 65535 * 1023, DEEP) < 1.1


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_has_every_depth_and_channel_count(bits, channels):
    levels = np.dstack([RGB, GREY | 128])[:37, :51, -channels:] / 255
    stored = np.rint(levels * (2**bits - 1)).astype(np.uint16 if bits > 8 else np.uint8)
    found = read(lossless_avif(stored, bitspersample=bits)).samples()
    assert error(found / np.iinfo(found.dtype).max, levels) < 0.005


@pytest.mark.parametrize("orientation", [3, 5, 6])
@pytest.mark.parametrize("name", ["AVIF", "HEIF"])
def test_avif_and_heic_are_turned_once(name, orientation):
    (image := Image.fromarray(RGB)).getexif()[274] = orientation
    options = {"exif": image.getexif().tobytes(), "quality": 100}
    if name == "HEIF":
        module = pytest.importorskip("pillow_heif", reason="needs the extra 'heif'")
        module.encode("RGB", image.size, image.tobytes(), buffer := io.BytesIO(), **options)
    else:
        image.save(buffer := io.BytesIO(), name, **options)
    assert error(samples(buffer.getvalue()), np.asarray(ImageOps.exif_transpose(image))) < 12


def test_a_damaged_avif_is_called_that():
    with pytest.raises(ImageError, match="damaged or unsupported AVIF"):
        read(lossless_avif(RGB).replace(b"ispe", b"free"))


@pytest.mark.parametrize("bits", [4, 8, 10, 16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_jpeg_xl_has_its_own_depth(bits, channels):
    levels = np.dstack([RGB, GREY | 128])[:37, :, -channels:] / 255
    stored = np.rint(levels * (2**bits - 1)).astype(np.uint16 if bits > 8 else np.uint8)
    found = read(jxl(stored, bitspersample=bits, planar=False)).samples()
    white = np.iinfo(stored.dtype).max
    assert error(found, stored / (2**bits - 1) * white) <= 0.5


def test_jpeg_xl_keeps_its_colour_space_or_is_refused():
    assert read(jxl((RGB / 255).astype(np.float32))).tags["cICP"] == bytes([1, 8, 0, 1])
    with pytest.raises(ImageError, match=r"an animation.*djxl"):
        read(jxl(np.stack([RGB, ~RGB])))
    with pytest.raises(ImageError, match="bands other than"):
        read(jxl(np.stack([GREY] * 5), planar=True, photometric="gray"))


def test_the_profile_of_jpeg_2000_is_kept_and_not_also_applied():
    profile = bytes(imagecodecs.cms_profile("adobergb"))
    data = bytearray(WHOLE["JPEG 2000"]())
    box = struct.pack(">I4s3B", 11 + len(profile), b"colr", 2, 0, 0) + profile
    header, start = data.index(b"jp2h") - 4, data.index(b"colr") - 4
    struct.pack_into(">I", data, header, data[header + 3] + len(box) - 15)
    data[start : start + 15] = box
    picture = read(data)
    assert picture.tags == {"icc": profile}
    assert np.array_equal(picture.samples(), RGB)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("big", [False, True])
def test_every_kind_of_tiff_is_turned_upright(order, big):
    data = tiff(byteorder=order, bigtiff=big, extratags=[(274, "H", 1, 6)])
    assert np.array_equal(samples(data), np.rot90(RGB, -1))


def test_exif_cannot_overwrite_the_layout_of_a_tiff():
    exif = Image.Exif()
    exif.update({256: 64, 257: 48, 258: (4, 4, 4), 262: 6, 271: "Maker", 274: 6})
    picture = read(saved("JPEG", exif=exif), metadata=True)
    back = Image.open(io.BytesIO(picture_bytes(picture, Path("a.tif"), "TIFF")))
    assert np.array_equal(back, picture.rgb)
    assert (back.size, back.getexif()[271]) == ((48, 64), "Maker")


@pytest.mark.parametrize("dtype", [np.int8, np.int16])
@pytest.mark.parametrize("form", ["TIFF", "JPEG 2000", "array"])
def test_signed_samples_stay_signed(dtype, form):
    signed = (GREY.astype(int) - 110).astype(dtype)
    coded = tiff(signed) if form == "TIFF" else imagecodecs.jpeg2k_encode(signed, reversible=True)
    picture = read_picture(signed) if form == "array" else read(coded)
    back = tifffile.imread(io.BytesIO(picture_bytes(picture, Path("-"))))
    assert (back.dtype, back.tolist()) == (dtype, signed.tolist())
    with pytest.raises(UsageError, match=r"signed.*as TIFF"):
        picture_bytes(picture, Path("a.png"), "PNG")


@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_narrow_float_array_is_read_like_a_tiff(offset):
    floats = (offset + (ROWS * 64 + COLUMNS) / 3072 * 0.01).astype(np.float32)
    with pytest.warns(LicWarning, match="beyond 16 bits"):
        expected = samples(tiff(floats))
    assert np.array_equal(read_picture(floats).samples().squeeze(), expected)
    assert len(np.unique(expected)) > 650


def test_floats_that_are_8_bit_levels_stay_those_levels():
    assert np.array_equal(plain_picture((RGB // 32 / 255).astype(np.float32)).rgb, RGB // 32)


@pytest.mark.parametrize("pixels", [RGB, GREY.astype(np.uint16) * 257], ids=["8", "16"])
@pytest.mark.parametrize("dpi", [(300, 300), (96, 48)])
@pytest.mark.parametrize("name", ["PNG", "TIFF"])
def test_the_resolution_and_the_shape_of_pixels_are_kept(name, dpi, pixels):
    picture = read(saved(name, pixels, dpi=dpi))
    for output in ("PNG", "TIFF"):
        back = Image.open(io.BytesIO(picture_bytes(picture, Path("a"), output)))
        assert tuple(map(float, back.info["dpi"])) == pytest.approx(dpi, abs=0.03)


def test_the_shape_of_pixels_turns_with_the_image():
    exif = Image.Exif()
    exif[274] = 6
    picture = read(saved("JPEG", dpi=(200, 100), exif=exif))
    back = Image.open(io.BytesIO(picture_bytes(picture, Path("a"), "JPEG")))
    assert back.info["dpi"] == (100, 200)
    with pytest.raises(UsageError, match="not square"):
        picture_bytes(picture, Path("a"), "WEBP")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P1\n# a comment\n3 1\n101", [0, 255, 0]),
        (b"P4 3 1\n\xa0", [0, 255, 0]),
        (b"P2\r\n3 1\r\n15\r\n0 5 15\r\n", [0, 85, 255]),
        (b"P5 3 1 1023\n\0\0\x01\x55\x03\xff\n", [0, 21845, 65535]),
        (b"P5 4 1 255\n\nP5 ", [10, 80, 53, 32]),
        (b"P6 1 1 1023\n\0\0\x01\x55\x03\xff", [0, 21845, 65535]),
        (b"Pf 2 1 -1.0\n" + struct.pack("<2f", 0, 1), [0, 65535]),
    ],
)
def test_the_pnm_family(data, expected):
    assert samples(data).tolist() == expected


def test_a_tag_that_the_user_removed_from_a_pil_image_stays_removed():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif[271] = "Maker"
    for name in ("JPEG", "PNG", "AVIF", "WEBP"):
        image = Image.open(io.BytesIO(saved(name, exif=exif.tobytes(), icc_profile=profile)))
        assert read_picture(image, metadata=True).tags.keys() == {"exif", "icc"}
        del image.info["exif"], image.info["icc_profile"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert read_picture(image, metadata=True).tags == {}, name


def test_jpeg_and_8_bit_png_need_only_pillow(monkeypatch):
    for name in ("imagecodecs", "tifffile"):
        monkeypatch.setitem(sys.modules, name, None)
    assert np.array_equal(samples(saved("PNG")), RGB)
    assert error(samples(saved("JPEG", quality=95)), RGB) < 12
