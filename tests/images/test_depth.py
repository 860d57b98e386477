"""Samples of more than 8 bits keep their range and their values."""

import dataclasses
import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import largest_difference, photograph, psnr
from PIL import Image, ImageCms

import lic_zoo
import lic_zoo.pillow
from lic_zoo._bitstream.container import Container
from lic_zoo._images.parts import _deflate
from lic_zoo._images.reading import plain_picture, read_picture
from lic_zoo.errors import FormatError, ImageError, LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")

LEVELS = photograph(48, 56)
SCAN = (LEVELS.astype(np.uint16) * 7 + np.arange(56, dtype=np.uint16)[:, None] % 7) + 300
GREY = np.ascontiguousarray(SCAN[..., 1])
ALPHA = np.linspace(1, 65535, GREY.size).astype(np.uint16).reshape(GREY.shape)


def score(decoded, original):
    """Return the PSNR over the range that the scan uses."""
    return psnr(np.asarray(decoded) / 7, original / 7)


def test_a_dark_scan_comes_back_with_16_bits(cli):
    Image.fromarray(GREY).save("scan.png")
    result = cli("compress", "scan.png", "--quality", 90)
    assert not result.err
    assert "lossless" not in result.out
    assert f"from {GREY.min()} to {GREY.max()}" in cli("info", "scan.lic").out
    cli("decompress", "scan.lic", "-o", "back.png")
    for decoded in (Image.open("back.png"), lic_zoo.decode("scan.lic"), Image.open("scan.lic")):
        assert decoded.mode == "I;16"
        assert score(decoded, GREY) > 38
        assert len(np.unique(decoded)) > 256


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_colour_and_alpha_are_written_with_16_bits(cli, suffix, channels):
    samples = np.dstack([SCAN[..., :channels], ALPHA])
    Path("a.png").write_bytes(imagecodecs.png_encode(samples))
    assert not cli("compress", "a.png", "--quality", 90).err
    assert not cli("decompress", "a.lic", "-o", f"b.{suffix}").err
    back = tifffile.imread("b.tif") if suffix == "tif" else imagecodecs.imread("b.png")
    assert np.array_equal(back, lic_zoo.decode("a.lic", as_array=True))
    assert score(back[..., :-1], samples[..., :-1]) > 36
    assert np.array_equal(back[..., -1], ALPHA)


def test_deep_colour_is_rounded_to_8_bits_only_if_it_survives_that(cli):
    for name, samples in {
        "dark": LEVELS.astype(np.uint16) * 4,
        "wide": SCAN * np.uint16(30),
    }.items():
        Path(f"{name}.lic").write_bytes(lic_zoo.encode(samples))
    with pytest.raises(UsageError, match=r"a few levels.*as_array"):
        lic_zoo.decode("dark.lic")
    assert "a few levels" in cli("decompress", "dark.lic", "-o", "dark.jpg", code=1).err
    assert "holds 8" in cli("decompress", "wide.lic", "-o", "wide.webp").err
    with pytest.warns(LicWarning, match="as_array"):
        image = lic_zoo.decode("wide.lic")
    assert np.array_equal(image, np.rint(lic_zoo.decode("wide.lic", as_array=True) / 257))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_deep_file_keeps_its_profile_and_is_turned_upright(cli, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tags = {"iccprofile": profile, "extratags": [(274, "H", 1, 6)], "metadata": None}
    tifffile.imwrite("a.tif", SCAN, photometric="rgb", compression="lzw", **tags)
    cli("compress", "a.tif", "--quality", 90)
    cli("decompress", "a.lic", "-o", f"b.{suffix}")
    back = read_picture(f"b.{suffix}")
    assert back.tags == {"icc": profile}
    assert score(back.samples(), np.rot90(SCAN, -1)) > 36


def tiff(samples, photometric="rgb", **tags):
    tifffile.imwrite(
        buffer := io.BytesIO(), samples, photometric=photometric, metadata=None, **tags
    )
    return buffer.getvalue()


def heif(samples):
    module = pytest.importorskip("pillow_heif", reason="needs the extra 'heif'")
    image = module.from_bytes("RGB;16", samples.shape[1::-1], samples.tobytes())
    image.save(buffer := io.BytesIO(), quality=-1, chroma=444, matrix_coefficients=0)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("write", "tolerance"),
    [
        (imagecodecs.png_encode, 0),
        (lambda samples: imagecodecs.jpeg2k_encode(samples, reversible=True), 0),
        (lambda samples: b"P6 56 48 65535\n" + samples.astype(">u2").tobytes(), 0),
        (lambda s: ("P3 56 48 65535 # text\n" + " ".join(map(str, s.ravel()))).encode(), 0),
        (lambda s: imagecodecs.avif_encode(s >> 4, 100, bitspersample=12, speed=10), 32),
        (heif, 96),
        (tiff, 0),
    ],
    ids=["PNG", "JPEG 2000", "PPM", "ASCII PPM", "AVIF", "HEIC", "TIFF"],
)
@pytest.mark.filterwarnings("ignore:.*a comment")
def test_deep_colour_is_read_in_full(write, tolerance, tmp_path):
    (path := tmp_path / "a").write_bytes(write(SCAN))
    assert largest_difference(read_picture(path).samples(), SCAN) <= tolerance
    opener = pytest.importorskip("pillow_heif").HeifImageFile if write is heif else Image.open
    with opener(path) as image:
        for _ in ("opened", "loaded"):
            assert largest_difference(read_picture(image).samples(), SCAN) <= tolerance
            image.load()
        image.putpixel((0, 0), (255, 0, 255))  # An edited image is coded as the user sees it.
        assert np.array_equal(read_picture(image).samples(), image)


@pytest.mark.filterwarnings("error::lic_zoo.errors.LicWarning")
def test_deep_cmyk_keeps_its_levels():
    inks = np.dstack([~SCAN, np.full(GREY.shape, 13107, np.uint16)])  # 20% black
    picture = read_picture(io.BytesIO(tiff(inks, "separated")))
    assert largest_difference(picture.samples(), np.rint(0.8 * SCAN)) <= 1
    assert picture.alpha is None


def cmyk_profile():
    """Return an ICC profile in which each ink darkens the paper and shifts its hue."""
    inks = np.indices((2, 2, 2, 2)).reshape(4, -1).T
    lab = [100, 0, 0] + inks @ [[-15, -8, -12], [-20, 15, 0], [-5, 0, 20], [-50, 0, 0]]
    grid = ((lab + np.array([0, 128, 128])) * [652.8, 256, 256]).astype(">u2").tobytes()
    line, matrix = b"\0\0\xff\xff", (np.eye(3) * 65536).astype(">i4").tobytes()
    table = b"mft2\0\0\0\0\4\3\2\0" + matrix + b"\0\2\0\2" + 4 * line + grid + 3 * line
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


def test_deep_cmyk_goes_through_its_profile():
    inks = np.dstack([LEVELS, LEVELS[::-1, :, 0]])

    def read(samples, **tags):
        return read_picture(io.BytesIO(tiff(samples, "separated", **tags))).samples()

    deep, expected = (read(s, iccprofile=cmyk_profile()) for s in (inks * np.uint16(257), inks))
    assert psnr(deep / 257, expected) > 40 > 20 > psnr(read(inks), expected)
    assert len(np.unique(deep)) > 256


def test_a_depth_that_cannot_be_read_is_refused():
    Image.fromarray(LEVELS).save(buffer := io.BytesIO(), "SGI", bpc=2)
    with pytest.raises(ImageError, match="does not read the format SGI"):
        lic_zoo.encode(buffer)
    assert np.array_equal(read_picture(Image.open(buffer).convert("RGB")).rgb, LEVELS)


def test_floats_that_16_bits_would_flatten_are_refused():
    with pytest.raises(ImageError, match="fewer than 256 levels"):
        lic_zoo.encode(io.BytesIO(tiff(LEVELS / np.float32(1e6))))
    exact = read_picture(io.BytesIO(tiff(LEVELS / np.float32(65535))))
    assert np.array_equal(exact.samples(), LEVELS)


def test_every_form_of_a_deep_image_gives_the_same_bytes():
    opened = Image.open(io.BytesIO(imagecodecs.png_encode(GREY)))
    forms = [GREY, GREY.astype(">u2"), GREY / 65535, Image.fromarray(GREY), opened]
    assert len({lic_zoo.encode(form) for form in forms}) == 1


def test_signed_samples_stay_signed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", signed := GREY.astype(np.int16) - 1000, metadata=None)
    assert (
        score(lic_zoo.decode(lic_zoo.encode(tmp_path / "a.tif", quality=90), as_array=True), signed)
        > 38
    )


@pytest.mark.parametrize("place", [np.s_[5, 7], np.s_[:9]], ids=["hot pixel", "missing data"])
def test_far_values_are_exact_and_leave_the_rest_its_levels(place):
    samples = GREY.copy()
    samples[place] = 65535
    decoded = np.asarray(lic_zoo.decode(lic_zoo.encode(samples, quality=90)))
    assert (decoded[place] == 65535).all()
    assert score(decoded, samples) > 38


@pytest.mark.parametrize("values", [[40_000], [1000, 1003, 1200], range(7, 400, 21)])
def test_a_lossless_file_has_every_16_bit_value(values):
    samples = np.array(values, np.uint16)[np.indices((40, 40)).sum(0) // 4 % len(values)]
    data = lic_zoo.encode(samples, quality=100)
    is_lossless = Container.unpack(data, 10**9).identity is None
    assert is_lossless == (len(values) < 4) == np.array_equal(lic_zoo.decode(data), samples)


def test_training_and_evaluation_stretch_the_same_range(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    expected = np.rint((GREY - GREY.min()) / np.ptp(GREY) * 255)
    assert largest_difference(plain_picture(tmp_path / "a.png").rgb[..., 0], expected) <= 1


def test_a_damaged_depth_part_is_refused():
    file = Container.unpack(lic_zoo.encode(GREY), 10**9)
    sound = file.extras["depth"]
    bomb = sound + _deflate(bytes(2 * GREY.size + 2))
    for part in (b"", sound[:5], b"\x08" + sound[1:], sound[:2] + struct.pack("<HH", 9, 8), bomb):
        with pytest.raises(FormatError, match="damaged"):
            lic_zoo.decode(dataclasses.replace(file, extras={"depth": part}).pack())
