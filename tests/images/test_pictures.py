"""Ordinary images come back as a viewer shows them."""

import io
import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
from helpers import DATA, needs_data, photograph, psnr
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import lic_zoo
from lic_zoo._images.reading import read_picture
from lic_zoo._images.writing import save_image
from lic_zoo.errors import ImageError, LicWarning, UsageError

pytestmark = [
    pytest.mark.filterwarnings("ignore::lic_zoo.errors.LicWarning"),
    pytest.mark.usefixtures("lite_by_default"),
]


def through(source):
    return lic_zoo.decode(lic_zoo.encode(source, quality=100))


@pytest.fixture
def image():
    return Image.fromarray(photograph(40, 56))


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tiff", "bmp", "gif", "avif"])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_formats_come_back_without_a_warning(image, suffix, mode, tmp_path):
    image.convert(mode).save(path := tmp_path / f"a.{suffix}")
    with warnings.catch_warnings():
        warnings.simplefilter("error", LicWarning)
        decoded = through(path)
    assert psnr(decoded.convert("RGB"), Image.open(path).convert("RGB")) > 32
    assert decoded.mode == mode or suffix in ("webp", "avif")  # They store grey as colour.


@pytest.mark.parametrize(
    "mode", ["1", "I", "P", "PA", "CMYK", "YCbCr", "HSV", "RGBX", "RGBa", "La"]
)
def test_other_modes_are_converted(image, mode):
    plain = {"RGBa": "RGBA", "La": "LA"}.get(mode, mode)
    source = image.convert(plain)
    assert np.array_equal(read_picture(source.convert(mode)).rgb, source.convert("RGB"))


@pytest.mark.parametrize("suffix", ["png", "tiff", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(image, orientation, suffix, tmp_path):
    image.getexif()[0x0112] = orientation
    image.save(path := tmp_path / f"a.{suffix}", exif=image.getexif(), lossless=True)
    assert np.array_equal(read_picture(path).rgb, ImageOps.exif_transpose(image))


def test_16_bit_grey_is_read_in_full(tmp_path):
    levels = np.arange(256, dtype=np.uint16).reshape(16, 16) * 251
    for name in ("a.png", "a.tiff", "a.pgm"):
        Image.fromarray(levels).save(tmp_path / name)
        picture = read_picture(tmp_path / name)
        assert picture.grey
        assert np.array_equal(picture.samples()[:, :, 0], levels)


def png(depth, colour_type, row, key):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 2, 1, depth, colour_type, 0, 0, 0))
    body = chunk(b"tRNS", key) + chunk(b"IDAT", zlib.compress(b"\0" + row)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + head + body


@pytest.mark.parametrize(
    "data",
    [
        png(1, 0, b"\x80", b"\0\x01"),
        png(2, 0, b"\x90", b"\0\x02"),
        png(4, 0, b"\x76", b"\0\x07"),
        png(8, 0, b"\x07\x06", b"\0\x07"),
        png(16, 0, b"\x12\x34\x12\x35", b"\x12\x34"),
        png(16, 2, b"\x12\x34" * 5 + b"\x12\x35", b"\x12\x34" * 3),
    ],
    ids=["1", "2", "4", "8", "16", "16 RGB"],
)
def test_a_transparent_colour_becomes_alpha_at_every_depth(data, tmp_path):
    (tmp_path / "a.png").write_bytes(data)
    assert read_picture(tmp_path / "a.png").alpha.tolist() == [[0, 255]]


def test_colour_information_is_written_out_again(image, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 35000))
    chunks.add(b"cHRM", struct.pack(">8I", *range(10_000, 18_000, 1000)))
    image.save(tmp_path / "a.png", icc_profile=profile, pnginfo=chunks)
    decoded = through(tmp_path / "a.png")
    decoded.save(tmp_path / "b.png")
    assert Image.open(tmp_path / "b.png").info == Image.open(tmp_path / "a.png").info
    for suffix in ("jpg", "webp", "tiff"):
        save_image(decoded, tmp_path / f"c.{suffix}")
        assert Image.open(tmp_path / f"c.{suffix}").info["icc_profile"] == profile


def test_a_format_without_alpha_gets_white_and_one_without_gamma_is_refused(tmp_path):
    image = Image.fromarray(np.array([[[55, 255], [0, 0]]], np.uint8))
    image.info["gamma"] = 0.45455
    with pytest.warns(LicWarning, match="without alpha"):
        save_image(image, tmp_path / "a.bmp")
    assert np.asarray(Image.open(tmp_path / "a.bmp")).tolist() == [[55, 255]]
    image.info["gamma"] = 1.0
    with pytest.raises(UsageError, match=r"gamma.*Use PNG"):
        save_image(image, tmp_path / "b.bmp")


def test_all_losses_share_one_warning(image, tmp_path):
    image.save(tmp_path / "a.jpg", xmp=b"<x/>", comment="hello")
    with pytest.warns(LicWarning, match="XMP, a comment") as caught:
        picture = read_picture(tmp_path / "a.jpg")
    assert len(caught) == 1
    assert np.array_equal(picture.rgb, Image.open(tmp_path / "a.jpg").convert("RGB"))


def test_a_cut_image_is_refused(image, tmp_path):
    image.save(buffer := io.BytesIO(), "PNG")
    (tmp_path / "a.png").write_bytes(buffer.getvalue()[:500])
    with pytest.raises(ImageError, match=r"a\.png.*truncated"):
        lic_zoo.encode(tmp_path / "a.png")


@needs_data
def test_pngsuite():
    for path in sorted((DATA / "formats/pngsuite").glob("*.png")):
        original, decoded = Image.open(path), through(path)
        colour_type = path.read_bytes()[25]
        expected = ImageOps.exif_transpose(original)
        picture = read_picture(path)
        if path.read_bytes()[24] == 16:
            samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            shown = samples[..., -1] > 0 if picture.alpha is not None else ...
            assert np.array_equal(picture.samples()[shown], samples[shown]), path.name
            back = lic_zoo.decode(lic_zoo.encode(path, quality=100), as_array=True)
            assert psnr(np.atleast_3d(back)[shown] / 257, samples[shown] / 257) > 36, path.name
            continue
        shown = ... if picture.alpha is None else picture.alpha > 0
        colours = np.asarray(expected.convert("RGBA"))[..., :3]
        assert np.array_equal(picture.rgb[shown], colours[shown]), path.name
        assert psnr(np.asarray(decoded.convert("RGB"))[shown], picture.rgb[shown]) > 36, path.name
        assert decoded.mode.startswith("L") or colour_type not in (0, 4), path.name
        assert decoded.info.get("gamma") == original.info.get("gamma"), path.name
        assert decoded.has_transparency_data == original.has_transparency_data, path.name
        if decoded.has_transparency_data:
            assert np.array_equal(decoded.getchannel("A"), picture.alpha), path.name
            assert picture.alpha.min() == 0, path.name


@needs_data
def test_photographs_with_orientations_and_profiles():
    upright = read_picture(DATA / "formats/exif/Portrait_1.jpg").rgb
    for path in (DATA / "formats/exif").glob("*.jpg"):
        assert psnr(read_picture(path).rgb, upright) > 22, path.name
    for path in [*(DATA / "formats/icc").iterdir(), *(DATA / "formats/jpeg").iterdir()]:
        original, decoded = Image.open(path), through(path)
        profile = original.info.get("icc_profile")
        if original.mode == "CMYK" and profile:
            srgb = ImageCms.createProfile("sRGB")
            original = ImageCms.profileToProfile(
                original, io.BytesIO(profile), srgb, outputMode="RGB"
            )
            profile = None
        assert decoded.info.get("icc_profile") == profile, path.name
        assert psnr(decoded, original.convert(decoded.mode)) > 33, path.name
