"""The way from samples to the model: outliers, invisible samples and equal channels."""

import contextlib
import io
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import photograph, psnr, run_python, screenshot
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import lic_zoo
import lic_zoo.pillow
from lic_zoo._bitstream.container import Container
from lic_zoo._images.reading import plain_picture, read_picture
from lic_zoo.errors import ImageError

pytestmark = pytest.mark.usefixtures("lite_by_default")

SCENE = photograph(96, 96)[..., 1].astype(np.int32) * 2 + 1000
CHANCE = np.random.default_rng(0).random(SCENE.shape)
NOISE = np.random.default_rng(1).integers(0, 65536, SCENE.shape)
COLUMNS = np.indices(SCENE.shape)[1]
OUTLIERS = {
    "a hot column": (COLUMNS == 40, 60_000 + NOISE % 400),
    "30% hot columns": (COLUMNS % 10 < 3, 60_000 + NOISE % 400),
    "two markers": (COLUMNS % 48 < 10, np.where(COLUMNS < 48, 65535, 30_000)),
    "mostly missing": (COLUMNS < 70, 65535),
    "scattered markers": (CHANCE < 0.25, 0),
    "a marker nearby": (COLUMNS < 30, 1900),
    "25% noise": (CHANCE < 0.25, NOISE),
}


def through(samples, **options):
    return lic_zoo.decode(lic_zoo.encode(samples, **options), as_array=True)


@pytest.mark.parametrize("name", OUTLIERS)
def test_outliers_are_exact_and_cost_the_real_data_under_1_db(name):
    where, values = OUTLIERS[name]
    samples = np.where(where, values, SCENE).astype(np.uint16)
    clean, decoded = through(SCENE.astype(np.uint16), quality=70), through(samples, quality=70)
    far = where & (np.abs(samples - SCENE.mean()) > 500)
    assert np.array_equal(decoded[far], samples[far])
    assert psnr(decoded[~where], SCENE[~where]) > psnr(clean[~where], SCENE[~where]) - 1


@pytest.mark.parametrize("power", [1, 2.2, 4])
def test_the_highlights_of_a_linear_photograph_are_not_outliers(power):
    linear = np.rint((photograph(256, 256) / 255) ** power * 65535).astype(np.uint16)
    assert read_picture(linear).real is None


def test_a_marker_does_not_widen_the_range_of_a_mask():
    mask = np.where(CHANCE < 0.2, 65535, np.where(SCENE > 1200, 2000, 1000)).astype(np.uint16)
    assert read_picture(mask).depth.high <= 2000
    assert np.array_equal(through(mask), mask)


def test_bright_objects_on_a_dark_background_are_not_outliers():
    objects = np.choose(COLUMNS // 32, [30, 1040, 1740]) + NOISE % 40
    assert read_picture(objects.astype(np.uint16)).real is None


def test_the_ink_of_a_scanned_page_is_not_outliers():
    page = Image.fromarray(screenshot()).convert("L").resize((720, 480), Image.Resampling.BICUBIC)
    scan = np.asarray(page) * 200.0 + np.random.default_rng(0).normal(4000, 300, (480, 720))
    assert read_picture(scan.astype(np.uint16)).real is None


def test_evaluation_sees_only_the_real_data():
    where, values = OUTLIERS["two markers"]
    picture = plain_picture(np.where(where, values, SCENE).astype(np.uint16))
    assert np.array_equal(picture.real[..., 0], ~where)
    assert (picture.rgb[~where].min(), picture.rgb[~where].max()) == (0, 255)
    assert picture.real_share == pytest.approx(1 - where.mean())
    assert np.array_equal((picture.at_real_samples(~picture.rgb) == picture.rgb)[..., 0], where)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_equal_channels_stay_equal(dtype):
    grey = photograph()[..., [1, 1, 1]].astype(dtype) * (np.iinfo(dtype).max // 255)
    decoded = through(grey, quality=20)
    assert decoded.shape == grey.shape
    assert not np.ptp(decoded, axis=2).any()
    assert Image.open(io.BytesIO(lic_zoo.encode(grey))).mode == "RGB"


def test_a_signed_image_is_decompressed_to_a_tiff(cli):
    tifffile.imwrite("dem.tif", heights := (SCENE - 1200).astype(np.int16))
    assert not cli("compress", "dem.tif", "photo.png", "-o", "coded", "--quality", 90).err
    cli("decompress", "coded", "-o", "back")
    assert sorted(path.name for path in Path("back").iterdir()) == ["dem.tif", "photo.png"]
    for decoded in (tifffile.imread("back/dem.tif"), Image.open("coded/dem.lic")):
        assert psnr(np.asarray(decoded) / 2, heights / 2) > 38


def test_converted_samples_are_not_called_lossless(cli):
    inks = np.zeros((64, 64, 4), np.uint8)
    inks[..., 3], inks[:32, :, :3] = 255, 128  # Two blacks, which are the same in RGB.
    tifffile.imwrite("inks.tif", inks, photometric="separated")
    tifffile.imwrite("plain.tif", inks[..., :3])
    assert "lossless" not in cli("compress", "inks.tif").out
    assert "lossless" in cli("compress", "plain.tif").out


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux's memory figures")
def test_decoding_a_flat_deep_image_takes_under_three_times_its_size(tmp_path):
    Image.new("RGB", (4096, 4096), "teal").save(webp := io.BytesIO(), "WEBP", lossless=True)
    depth = {"depth": bytes([16, 0, 0, 0, 255, 255])}
    file = Container(None, 4096, 4096, webp.getvalue()[20:], extras=depth)
    (path := tmp_path / "flat.lic").write_bytes(file.pack())
    script = f"""
import re
from lic_zoo import decode
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
before = peak()
size = decode({str(path)!r}, as_array=True).nbytes
print((peak() - before) / size)
"""
    assert float(run_python("-c", script).stdout) < 3


def tiff(samples):
    channels = samples.shape[2]
    tifffile.imwrite(
        buffer := io.BytesIO(),
        samples if channels > 1 else samples[..., 0],
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=None if channels % 2 else ["unassalpha"],
    )
    return buffer.getvalue()


def by_pillow(name, **options):
    def write(samples):
        image = Image.fromarray(samples if samples.shape[2] > 1 else samples[..., 0])
        image.save(buffer := io.BytesIO(), name, **options)
        return buffer.getvalue()

    return write


def pnm(samples):
    height, width, channels = samples.shape
    header = f"P{5 + channels // 3} {width} {height} {np.iinfo(samples.dtype).max}\n"
    return header.encode() + samples.astype(samples.dtype.newbyteorder(">")).tobytes()


ANY = (1, 2, 3, 4)
WRITERS = {  # Each format's lossless writer, with the types and channel counts that it takes.
    "array": (None, "u1 u2 i1 i2 f4", ANY),
    "TIFF": (tiff, "u1 u2 i1 i2 f4", ANY),
    "PNG": (imagecodecs.png_encode, "u1 u2", ANY),
    "JPEG 2000": (
        lambda samples: imagecodecs.jpeg2k_encode(samples, reversible=True, planar=False),
        "u1 u2 i1 i2",
        ANY,
    ),
    "JPEG XL": (
        lambda samples: imagecodecs.jpegxl_encode(samples, lossless=True, effort=1, planar=False),
        "u1 u2 f4",
        ANY,
    ),
    "AVIF": (lambda samples: imagecodecs.avif_encode(samples, 100, speed=10), "u1", (1, 3, 4)),
    "WebP": (by_pillow("WEBP", lossless=True, exact=True), "u1", (3, 4)),
    "PNM": (pnm, "u1 u2", (1, 3)),
    "BMP": (by_pillow("BMP"), "u1", (1, 3)),
    "GIF": (by_pillow("GIF"), "u1", (1,)),
    "PCX": (by_pillow("PCX"), "u1", (1, 3)),
    "QOI": (by_pillow("QOI"), "u1", (3, 4)),
    "TGA": (by_pillow("TGA"), "u1", ANY),
}


@pytest.mark.filterwarnings("ignore::lic_zoo.errors.LicWarning")
@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_any_image_comes_back_near_its_source_and_hides_nothing(name, seed):
    write, types, counts = WRITERS[name]
    random = np.random.default_rng(seed)
    dtype, channels = np.dtype(random.choice(types.split())), random.choice(counts)
    lowest, highest = (
        (0, 65535) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    colours = 1 if channels < 3 else 3
    scene = photograph(32, 40)[..., :colours] / 255
    scene = np.round(3 * scene) / 3 if random.random() < 0.4 else scene  # These are often lossless.
    span = random.choice([999, 4095, 60_000]) if dtype.itemsize > 1 else 255
    image = np.rint(lowest + random.integers(highest - lowest - span + 1) + span * scene)
    if span == 999:
        image[random.random(image.shape) < random.choice([0.002, 0.2])] = random.choice(
            [lowest, highest]
        )
    visible = np.ones(image.shape[:2], bool)
    if channels > colours:
        alpha = random.choice([0, highest // 3, highest], (4, 5)).repeat(8, 0).repeat(8, 1)
        image, visible = np.dstack([image, alpha]), alpha > 0

    def encode(under):
        stored = image.copy()
        stored[~visible, :colours] = under
        stored = (stored / 65535 if dtype.kind == "f" else stored).astype(dtype)
        return lic_zoo.encode(io.BytesIO(write(stored)) if write else stored, quality=90)

    is_refused = dtype.kind == "i" and channels > colours
    with pytest.raises(ImageError, match="signed") if is_refused else contextlib.nullcontext():
        data = encode(lowest)
    if is_refused:
        return
    if not visible.all():
        assert encode(random.integers(lowest, highest, ((~visible).sum(), colours))) == data
    decoded = np.atleast_3d(lic_zoo.decode(data, as_array=True)).astype(float)
    assert decoded.shape == image.shape
    assert np.array_equal(decoded[..., colours:], image[..., colours:])
    errors = (decoded - image)[visible, :colours]
    assert np.sqrt(np.mean(errors**2)) < 0.03 * span
    assert Container.unpack(data, 10**9).identity or not errors.any()
