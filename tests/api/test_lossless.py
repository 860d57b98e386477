"""By default, an image is stored losslessly if that is no larger than the lossy file."""

import io
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, as_batch, needs_data, photograph, screenshot
from PIL import Image

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._images import parts
from lic_zoo._images.reading import plain_picture
from lic_zoo.errors import FormatError

pytestmark = pytest.mark.usefixtures("lite_by_default")

ICON = Path(__file__).parents[1] / "images/faults/icon.png"
CONTAINER_BYTES = 4  # The .lic container is at most this much larger than WebP's.


def webp_size(pixels):
    Image.fromarray(np.asarray(pixels)).save(buffer := io.BytesIO(), "WEBP", lossless=True)
    return len(buffer.getvalue())


def is_lossless(data):
    return Container.unpack(data, 10**9).identity is None


def test_the_icon_comes_back_exactly(cli):
    cli("compress", ICON, "--quality", 100, "-o", "icon.lic")
    assert "lossless" in cli("info", "icon.lic").out
    cli("decompress", "icon.lic")
    assert np.array_equal(Image.open("icon.png").convert("RGBA"), Image.open(ICON).convert("RGBA"))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_a_screenshot_is_exact_and_no_larger_than_webp(mode):
    image = Image.fromarray(screenshot()).convert(mode)
    if mode.endswith("A"):
        image.putalpha(image.getchannel(0).point(lambda level: max(level, 1)))
    image.info["gamma"] = 0.5
    data = lic_zoo.encode(image, quality=90)
    decoded = lic_zoo.decode(data)
    assert (decoded.mode, decoded.tobytes(), decoded.info) == (mode, image.tobytes(), image.info)
    assert mode.endswith("A") or len(data) <= webp_size(image) + CONTAINER_BYTES


def test_the_smaller_file_wins_at_each_quality_and_target(lite):
    picture = screenshot()
    picture[-56:, -56:] = photograph(56, 56)
    for quality, expected in ((1, False), (100, True)):
        data = lic_zoo.encode(picture, quality=quality)
        assert is_lossless(data) == expected
        assert len(data) <= len(lic_zoo.encode(picture, model=lite, quality=quality))
    bpp = len(data) * 24 / picture.size
    assert lic_zoo.encode(picture, bpp=2 * bpp) == data
    assert not is_lossless(lic_zoo.encode(picture, bpp=0.8 * bpp))


def test_a_named_model_eval_and_compress_give_the_models_own_figures(lite, cli):
    own = lic_zoo.encode(ICON, model=lite, quality=100)
    assert not is_lossless(own)
    cli("compress", ICON, "--quality", 100, "--model", "lite", "-o", "a.lic")
    assert Path("a.lic").read_bytes() == own
    assert "lossy" in cli("info", "a.lic").out
    assert lic_zoo.evaluate(ICON, qualities=100).rows[0]["psnr"] < 60
    x = as_batch(screenshot())
    assert not lite.decompress(**lite.compress(x, 100))["x_hat"].equal(x)


def test_photographs_are_not_even_tried(monkeypatch):
    monkeypatch.setattr(parts, "_webp", lambda *_, **__: pytest.fail("It was tried."))
    for pixels in (photograph(256, 256), photograph(256, 256)[..., 1]):
        assert Container.unpack(lic_zoo.encode(pixels, quality=75), 10**9).identity


def test_a_lossless_part_that_does_not_fit_is_refused():
    file = Container.unpack(lic_zoo.encode(ICON, quality=100), 10**9)
    for change in ({"width": file.width + 1}, {"payload": file.payload[:8]}, {"payload": b""}):
        with pytest.raises(FormatError, match="lossless part"):
            lic_zoo.decode(Container(**vars(file) | change).pack())


@needs_data
def test_the_cheap_test_misses_no_real_screenshot_that_would_fit(monkeypatch):
    monkeypatch.setattr(parts, "_SLOWEST_UP_TO", 0)
    for path in sorted((DATA / "screens").rglob("*.png"))[::12]:
        picture = plain_picture(path, 384)
        assert parts.pack_lossless(picture, webp_size(picture.rgb)) is not None, path.name
