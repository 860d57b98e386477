"""Pages, frames and bands are dropped only on request, and invisible colours cost nothing."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import photograph, psnr, screenshot
from PIL import Image

import lic_zoo
from lic_zoo._images.reading import picture_size, read_picture
from lic_zoo.errors import ImageError, LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")

RGB = photograph(32, 40)
FIRST, SECOND = Image.fromarray(RGB), Image.fromarray(255 - RGB)


@pytest.mark.filterwarnings("ignore::lic_zoo.errors.LicWarning")
@pytest.mark.parametrize("suffix", ["tif", "gif", "png", "webp", "avif", "mpo"])
def test_further_frames_are_refused_unless_discarded(cli, suffix):
    FIRST.save(name := f"a.{suffix}", save_all=True, append_images=[SECOND], quality=95)
    assert "--discard frames" in cli("compress", name, "--discard", "bands", code=1).err
    assert not Path("a.lic").exists()
    with Image.open(name) as image:
        with pytest.raises(ImageError, match=r"it has 2 (pages|frames)"):
            lic_zoo.encode(image)
        image.seek(1)
        assert psnr(read_picture(image, discard="frames").rgb, SECOND) > 30
    cli("compress", name, "--discard", "bands,frames", "--quality", 90)
    assert psnr(lic_zoo.decode("a.lic"), FIRST) > 30


@pytest.mark.parametrize(("photometric", "shown"), [("minisblack", 1), ("rgb", 3)])
def test_further_bands_are_refused_unless_discarded(photometric, shown, tmp_path):
    bands, extra = np.dstack([RGB, RGB[..., :2]]), ["unspecified"] * (5 - shown)
    tags = {"photometric": photometric, "planarconfig": "contig", "metadata": None}
    tifffile.imwrite(path := tmp_path / "a.tif", bands, extrasamples=extra, **tags)
    with pytest.raises(ImageError, match=f"5 bands.*keep {shown}.*--discard bands"):
        lic_zoo.encode(path, discard=["frames"])
    assert np.array_equal(read_picture(path, discard=["bands"]).samples(), RGB[..., :shown])
    with pytest.raises(UsageError, match="Did you mean 'bands'"):
        lic_zoo.encode(path, discard=["band"])


@pytest.mark.filterwarnings("error")
def test_previews_and_overviews_are_not_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for step in (4, 1, 2):
            file.write(RGB[::step, ::step], subfiletype=int(step > 1), metadata=None)
    assert np.array_equal(read_picture(tmp_path / "a.tif").rgb, RGB)
    assert picture_size(tmp_path / "a.tif") == FIRST.size
    FIRST.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[FIRST.reduce(4)])
    assert psnr(read_picture(tmp_path / "a.jpg").rgb, RGB) > 30


def test_a_tiffs_transparency_mask_is_refused_unless_discarded(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(RGB, metadata=None)
        mask = np.tri(*RGB.shape[:2], dtype=bool)
        file.write(mask, subfiletype=4, photometric="mask", metadata=None)
    with pytest.raises(ImageError, match=r"transparency mask.*--discard bands"):
        read_picture(tmp_path / "a.tif")
    assert np.array_equal(read_picture(tmp_path / "a.tif", discard="bands").samples(), RGB)


def test_a_gain_map_is_not_a_frame(tmp_path):
    FIRST.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[SECOND.convert("L")])
    with pytest.warns(LicWarning, match="gain map"):
        assert psnr(read_picture(tmp_path / "a.jpg").rgb, RGB) > 30


@pytest.mark.parametrize("visible", [photograph(96, 96), screenshot(96, 96)], ids=["photo", "text"])
def test_colours_under_alpha_0_cost_little(visible):
    shown = (np.hypot(*(np.indices((96, 96)) - 48)) < 30)[..., None]
    noise = np.random.default_rng(0).integers(0, 256, visible.shape, np.uint8)
    alpha = shown * np.uint8(255)
    cut_out, flat = (
        np.dstack([np.where(shown, visible, under), alpha]) for under in (noise, 0 * noise)
    )
    data = lic_zoo.encode(cut_out, quality=80)
    assert len(data) <= 1.3 * len(lic_zoo.encode(flat, quality=80))
    assert len(data) < len(lic_zoo.encode(cut_out[..., :3], quality=80)) / 2
    assert psnr(np.asarray(lic_zoo.decode(data))[shown[..., 0]], cut_out[shown[..., 0]]) > 35


def test_reading_in_threads_leaves_the_warning_filters_alone(monkeypatch):
    FIRST.save(buffer := io.BytesIO(), "PNG", exif=b"Exif\0\0II*\0\x08\0\0\0\x09\0\1")
    data = buffer.getvalue()
    damaged = data[:33] + b"\0\0\0\1gAMA\1\0\0\0\0" + data[33:]
    lic_zoo.encode(RGB)
    with warnings.catch_warnings(), monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("ignore")
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, lambda *_, **__: pytest.fail("A filter was changed."))
        files = set(pool.map(lambda d: lic_zoo.encode(io.BytesIO(d)), [data, damaged] * 3))
    assert files == {lic_zoo.encode(RGB)}


def test_pillows_save_all_takes_one_image_only():
    import lic_zoo.pillow

    FIRST.save(buffer := io.BytesIO(), "LIC", save_all=True)
    assert buffer.getvalue() == lic_zoo.encode(FIRST)
    with pytest.raises(UsageError, match="holds one image"):
        FIRST.save(io.BytesIO(), "LIC", save_all=True, append_images=[SECOND])
