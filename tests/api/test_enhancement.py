"""Image refiners, and the enhancement layer that lifts the models' ceiling."""

import dataclasses
import itertools
import runpy

import numpy as np
import pytest
import torch
from helpers import SHIPPED, as_batch, lively, narrow, photograph, psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw

import lic_zoo
from lic_zoo import testing
from lic_zoo._bitstream import dct_layer
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._bitstream.sections import image_section_limit
from lic_zoo.errors import ComponentError, FormatError
from lic_zoo.interfaces import DctLayer, ImageRefiner, Metric


def caption():
    image = Image.fromarray(photograph(48, 64))
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 20, 64, 48), (0, 70, 200))
    draw.text((1, 22), "3868.06 due", "red")
    draw.text((1, 34), "2026-08-19", "lime")
    return np.array(image)


def stripes():
    picture = photograph(64, 64)
    picture[8:56, 8:56] = 255 * (np.indices((48, 48)).sum(0) % 3 == 0)[..., None]
    return picture


def bars():
    colours = np.array(list(itertools.product([255, 0], repeat=3)), np.uint8)
    return colours.repeat(9, 0)[None].repeat(32, 0)


def noise():
    return np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8)


def sections(data):
    return dict(Payload.unpack(Container.unpack(data, 10**9).payload).image_sections)


@pytest.mark.parametrize("name", [SHIPPED[0], pytest.param(SHIPPED[1], marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [caption, stripes, bars, noise])
def test_psnr_rises_with_quality_to_36_db(name, make):
    model, picture = lic_zoo.load_model(name), make()
    files = [lic_zoo.encode(picture, model=model, quality=q) for q in (1, 20, 40, 60, 80, 100)]
    scores = [psnr(lic_zoo.decode(data), picture) for data in files]
    assert all(a < b for a, b in itertools.pairwise(scores))
    assert scores[-1] > 36


@pytest.mark.parametrize("version", ["ms-ssim"])
def test_the_weights_for_other_metrics_reach_36_db(version):
    """Their PSNR need not rise at every step, because it is not what they optimise."""
    model = lic_zoo.load_model(f"mlicv2-small@{version}")
    for picture in (caption(), stripes(), bars(), noise()):
        data = lic_zoo.encode(picture, model=model, quality=100)
        assert psnr(lic_zoo.decode(data), picture) > 36


@pytest.mark.parametrize("quality", [50, 100])
def test_grey_stripes_stay_grey(lite, quality):
    def colour(**options):
        data = lic_zoo.encode(stripes(), model=lite, quality=quality, **options)
        return np.ptp(np.asarray(lic_zoo.decode(data))[8:56, 8:56], axis=2).mean()

    assert colour() < 2 < 10 < colour(enhance=False)


def test_it_adds_nothing_where_it_does_not_pay(lite):
    plain = lic_zoo.encode(photograph(), model=lite, quality=30, enhance=False)
    assert lic_zoo.encode(photograph(), model=lite, quality=30) == plain


def test_a_grey_file_corrects_one_plane(lite):
    grey = noise()[..., 0]
    data = lic_zoo.encode(grey, model=lite, quality=100)
    assert psnr(lic_zoo.decode(data), grey) > 40
    assert len(sections(data)["enhancement"]) < grey.size


def test_a_models_own_figures_leave_it_out_unless_asked(lite, cli):
    x = as_batch(caption())
    own, asked = (
        lite.decompress(**lite.compress(x, 100, enhance=e))["x_hat"] for e in (None, True)
    )
    assert psnr(255 * own, 255 * x) < 30 < 36 < psnr(255 * asked, 255 * x)
    Image.fromarray(caption()).save("a.png")
    (own,), (asked,) = (
        lic_zoo.evaluate("a.png", lite, qualities=100, enhance=e).rows for e in (None, True)
    )
    assert (own["refiners"], asked["refiners"]) == ([], ["enhancement"])
    assert own["psnr"] < 30 < 36 < asked["psnr"]
    cli("compress", "a.png", "--model", "lite")
    assert "enhancement:" in cli("info", "a.lic").out
    cli("compress", "a.png", "--model", "lite", "--no-enhance", "--force")
    assert "enhancement:" not in cli("info", "a.lic").out


def test_it_needs_a_known_lambda():
    for fields, expected in [({"lmbda": 0.1}, ["enhancement"]), ({}, [])]:
        model = lively(narrow("factorized"), **fields)
        assert list(sections(lic_zoo.encode(photograph(), model=model))) == expected


class Blurred(Metric):
    """Ignores fine detail, and does not say how its λ relates to that of MSE."""

    def forward(self, x_hat, x):
        return torch.nn.functional.avg_pool2d(x_hat - x, 16).square().mean((1, 2, 3))


def lite_for(metric):
    """Return `lite`'s weights as if they had been trained for another metric."""
    lic_zoo.register("metric", "blurred")(Blurred)
    model = lic_zoo.build_model("lite", pretrained=True)
    model.resolved.metric = {"type": metric}
    model.resolved.lmbda = tuple(1280 * lmbda for lmbda in model.resolved.lmbda)
    return model


@pytest.mark.parametrize("metric", ["ms-ssim", "blurred"])
def test_other_metrics_have_no_ceiling_and_spend_nothing_on_psnr_below_it(metric):
    model = lite_for(metric)
    data = lic_zoo.encode(caption(), model=model, quality=100)
    assert psnr(lic_zoo.decode(data, model=model), caption()) > 36
    for quality in (30, 60):
        assert not sections(lic_zoo.encode(photograph(), model=model, quality=quality))


def test_a_size_target_and_refinement_work_below_the_metrics_smallest_size():
    data = lic_zoo.encode(caption(), model=lite_for("ms-ssim"), bpp=6, refine=2)
    assert sections(data)
    assert 0.98 * 6 <= len(data) * 8 / (48 * 64) <= 6


def test_a_size_target_counts_it(lite):
    data = lic_zoo.encode(caption(), model=lite, bpp=4)
    assert sections(data)
    assert 0.98 * 4 <= len(data) * 8 / (48 * 64) <= 4


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 4), st.sampled_from([0.25, 3, 20]))
def test_the_error_follows_the_step_at_any_shape(height, width, channels, step):
    original, decoded = np.random.default_rng(0).random((2, height, width, channels), np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dct_layer, "_STRIP_BLOCKS", 6)
        section = DctLayer.encode(original, decoded, step, 0)
        result = DctLayer.apply(decoded, section)
    assert 255 * np.sqrt(np.square(result - original).mean()) < 0.64 * step
    assert len(section) <= image_section_limit(original.size)


def test_a_damaged_section_is_refused(lite):
    file = Container.unpack(lic_zoo.encode(noise(), model=lite, quality=90), 10**9)
    payload = Payload.unpack(file.payload)
    ((name, data),) = payload.image_sections
    for changed, message in [
        ([(name, data[:-40])], "damaged"),
        ([(name, data[:3])], "cut short"),
        ([(name, bytes(2) + data[2:])], "step"),
        ([(name, data + bytes(image_section_limit(noise().size)))], "too long"),
        ([(name, data)] * 17, "17 sections"),
        ([("mixture", data)], "not an image refiner"),
        ([("absent", data)], "needs the image refiner 'absent'"),
    ]:
        packed = dataclasses.replace(payload, image_sections=tuple(changed)).pack()
        with pytest.raises(FormatError, match=message):
            lic_zoo.decode(dataclasses.replace(file, payload=packed).pack())


def test_the_template_is_a_filter_that_reaches_the_decoder(cli, lite):
    cli("new-plugin", "my-filter", "--kind", "image-refiner")
    cls = runpy.run_path("my-filter/src/my_filter/__init__.py")["MyFilterRefiner"]
    lic_zoo.register("refiner", "my-filter")(cls)
    cli("check", "my-filter")
    model = lic_zoo.build_model("lite", pretrained=True, refiners=["my-filter"])
    picture = stripes()
    data, plain = (lic_zoo.encode(picture, model=m, enhance=False) for m in (model, lite))
    assert list(sections(data)) == ["my-filter"]
    assert psnr(lic_zoo.decode(data), picture) > psnr(lic_zoo.decode(plain), picture)
    assert list(sections(lic_zoo.encode(picture, model=model))) == ["my-filter", "enhancement"]


class Brighter(ImageRefiner):
    def fit(self, original, decoded, lmbda):
        return b"\x40"

    def apply(self, decoded, section):
        return decoded + section[0] / 255


class Remembers(Brighter):
    original = None

    def fit(self, original, decoded, lmbda):
        self.original = original
        return b"\0"

    def apply(self, decoded, section):
        return decoded if self.original is None else self.original


class Thresholds(Brighter):
    def apply(self, decoded, section):
        return np.floor(decoded * 64) / 64


def test_a_section_that_does_not_pay_is_dropped():
    lic_zoo.register("refiner", "brighter")(Brighter)
    model = lic_zoo.build_model("lite", pretrained=True, refiners=["brighter"])
    assert not sections(lic_zoo.encode(photograph(32, 32), model=model, enhance=False))


@pytest.mark.parametrize(
    ("cls", "advice"),
    [(Brighter, "IndexError"), (Remembers, "in the section"), (Thresholds, "continuous")],
)
def test_check_finds_a_broken_image_refiner(cls, advice):
    lic_zoo.register("refiner", "broken")(cls)
    with pytest.raises(ComponentError, match=advice):
        testing.check("broken", rules=["image_sections"])
