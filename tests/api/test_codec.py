"""`encode` and `decode` with the shipped weights."""

import io
import itertools

import numpy as np
import pytest
import torch
from helpers import (
    DATA,
    SHIPPED,
    as_batch,
    largest_difference,
    lively,
    narrow,
    needs_data,
    photograph,
    psnr,
)
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._compression import compressor
from lic_zoo._network.estimate import bits
from lic_zoo.errors import CheckpointError, FormatError, ImageError, LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")


def payload_of(data):
    return Payload.unpack(Container.unpack(data, 10**9).payload)


def test_size_and_psnr_rise_with_quality():
    picture = photograph(192, 256)
    files = [lic_zoo.encode(picture, quality=quality) for quality in (1, 25, 50, 75, 100)]
    points = [(len(data), psnr(lic_zoo.decode(data), picture)) for data in files]
    assert all(a[0] < b[0] and a[1] < b[1] for a, b in itertools.pairwise(points))
    assert points[0][1] > 24
    assert points[-1][1] > 38
    assert lic_zoo.encode(picture) == files[2]


@pytest.mark.parametrize("quality", [15, 75])
def test_the_payload_is_within_one_percent_of_the_estimate(quality):
    model, x = (
        lic_zoo.build_model("lite", pretrained=True, refiners=[]),
        as_batch(photograph(512, 768)),
    )
    with torch.no_grad():
        estimate = bits(model(x, quality)["likelihoods"]).item() / 8
    assert len(model.compress(x, quality)["strings"][0][0]) == pytest.approx(estimate, rel=0.01)


@needs_data
@pytest.mark.filterwarnings("ignore::lic_zoo.errors.LicWarning")
def test_lite_beats_webp_on_kodak_by_ten_percent():
    from lic_zoo._evaluation.published import published

    paths, curve = sorted((DATA / "kodak").glob("*.png")), []
    for quality in (15, 35, 55, 75):
        files = [lic_zoo.encode(path, quality=quality) for path in paths]
        scores = [psnr(lic_zoo.decode(d), Image.open(p)) for d, p in zip(files, paths, strict=True)]
        curve.append((np.mean([len(data) for data in files]) * 8 / (768 * 512), np.mean(scores)))
    webp = [(p["bpp"], p["psnr"]) for p in published(["WebP"])[0]["points"]]
    assert lic_zoo.bd_rate(webp, curve).percent < -10


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from(["L", "LA", "RGB", "RGBA"]),
    st.integers(0, 9),
)
def test_any_size_and_mode_round_trips(height, width, mode, seed):
    image = Image.fromarray(photograph(height, width)).convert(mode.removesuffix("A"))
    if mode.endswith("A"):
        noise = np.random.default_rng(seed).integers(0, seed * 28 + 2, (height, width), np.uint8)
        image.putalpha(Image.fromarray(noise.cumsum(seed % 2, np.uint8)))
    decoded = lic_zoo.decode(lic_zoo.encode(image, quality=90))
    assert (decoded.size, decoded.mode) == (image.size, mode)
    shown = np.asarray(image.convert("RGBA"))[..., 3] > 0
    assert not shown.any() or psnr(np.asarray(decoded)[shown], np.asarray(image)[shown]) > 33
    if mode.endswith("A"):
        assert decoded.getchannel("A") == image.getchannel("A")


def test_every_form_of_one_image_gives_the_same_bytes(tmp_path):
    array = photograph()
    Image.fromarray(array).save(tmp_path / "a.png")
    tensor = torch.from_numpy(array).permute(2, 0, 1)
    forms = [tmp_path / "a.png", Image.fromarray(array), array / 255, tensor, tensor[None] / 255]
    forms.append(io.BytesIO((tmp_path / "a.png").read_bytes()))
    assert {lic_zoo.encode(form) for form in forms} == {lic_zoo.encode(array)}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros((3, 8, 8), np.uint8), "shape"),
        (np.zeros((0, 8), np.uint8), "shape"),
        (torch.zeros(2, 3, 8, 8), "shape"),
        (torch.zeros(8, 8, 3), "shape"),
        (np.zeros((8, 8), np.int64), "int64"),
        (np.full((8, 8), 255.0), "from 0 to 1"),
        (np.full((8, 8), np.nan), "from 0 to 1"),
        (b"bytes", "not bytes"),
        ("missing.png", "No such file"),
        (__file__, "not an image"),
    ],
)
def test_other_inputs_are_refused(source, message):
    with pytest.raises(ImageError, match=message):
        lic_zoo.encode(source)


@pytest.mark.parametrize(
    "arguments",
    [
        {"quality": 0},
        {"quality": float("nan")},
        {"quality": "high"},
        {"quality": True},
        {"quality": 50, "bpp": 1},
        {"bpp": -1},
        {"refine": -1},
        {"precision": "half"},
        {"model": "lite"},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(UsageError, match=next(iter(arguments))):
        lic_zoo.encode(photograph(), **arguments)


def test_the_pixel_limit_is_adjustable_and_pillows_is_left_alone():
    before, data = Image.MAX_IMAGE_PIXELS, lic_zoo.encode(photograph())
    with pytest.raises(ImageError, match="limit of 100"):
        lic_zoo.encode(photograph(), max_pixels=100)
    with pytest.raises(FormatError, match="limit of 100"):
        lic_zoo.decode(data, max_pixels=100)
    assert before == Image.MAX_IMAGE_PIXELS


def test_a_users_model_is_identified_again_after_its_weights_change():
    model = lic_zoo.load_model("lite")
    data = lic_zoo.encode(photograph(32, 32), model=model)
    next(model.g_s.parameters()).data += 1
    with pytest.raises(CheckpointError, match="other weights"):
        lic_zoo.decode(data, model=model)


def test_other_weights_are_refused():
    other = lively(narrow("lite"))
    with pytest.raises(CheckpointError, match="other weights"):
        lic_zoo.decode(lic_zoo.encode(photograph()), model=other)
    with pytest.raises(CheckpointError, match="do not ship"):
        lic_zoo.decode(lic_zoo.encode(photograph(), model=other))


@pytest.mark.parametrize("name", SHIPPED)
def test_transform_tiles_leave_no_seam(name, monkeypatch):
    picture, model = photograph(300, 420), lic_zoo.load_model(name)
    data = lic_zoo.encode(picture, model=model, quality=10)
    whole = lic_zoo.decode(data)
    monkeypatch.setattr(compressor, "TRANSFORM_TILE", 128)
    assert largest_difference(lic_zoo.decode(data), whole) <= 1
    assert psnr(lic_zoo.decode(lic_zoo.encode(picture, model=model, quality=10)), whole) > 50


def test_entropy_tiles_are_recorded_in_the_file(monkeypatch):
    picture = photograph(300, 420)
    whole = lic_zoo.encode(picture)
    with monkeypatch.context() as patch:
        patch.setattr(compressor, "ENTROPY_TILE", 16)
        tiled = lic_zoo.encode(picture)
    assert (payload_of(whole).tile, payload_of(tiled).tile) == (None, 16)
    assert len(tiled) < 1.1 * len(whole)
    assert psnr(lic_zoo.decode(tiled), picture) > psnr(lic_zoo.decode(whole), picture) - 0.1


@pytest.mark.parametrize("name", ["mlicv2", "dcae"])
def test_every_grid_survives_tiling(name, monkeypatch):
    for constant, side in {"TRANSFORM_TILE": 128, "ENTROPY_TILE": 8, "REFINED_TILE": 8}.items():
        monkeypatch.setattr(compressor, constant, side)
    model = lively(narrow(name), lmbda=0.01)
    encoded, symbols = [], compressor.Compressor.symbols
    monkeypatch.setattr(
        compressor.Compressor, "symbols", lambda *a: encoded.append(symbols(*a)) or encoded[-1]
    )
    for refine in (0, 1):
        data = lic_zoo.encode(photograph(130, 270), model=model, refine=refine, enhance=False)
        assert payload_of(data).tile == 8
        with torch.no_grad():  # The encoder's latent, synthesised in one piece.
            whole = model.synthesize(encoded[-1].y_hat, model.rate_settings(None))
        expected = (whole[0, :, :130, :270].clamp(0, 1) * 255).round().permute(1, 2, 0).numpy()
        assert expected.std() > 5
        assert largest_difference(lic_zoo.decode(data, model=model), expected) <= 1


def test_a_file_of_either_precision_decodes_in_the_other(monkeypatch):
    monkeypatch.setattr(compressor, "has_bfloat16", lambda device: True)
    picture = photograph(64, 96)
    plain, fast = (lic_zoo.encode(picture, precision=p) for p in ("float32", "bfloat16"))
    assert lic_zoo.decode(plain, precision="bfloat16") != lic_zoo.decode(plain)
    expected = psnr(lic_zoo.decode(plain), picture)
    assert psnr(lic_zoo.decode(plain, precision="bfloat16"), picture) > expected - 0.05
    assert psnr(lic_zoo.decode(fast), picture) > expected - 0.05


@pytest.mark.parametrize("bpp", [0.2, 0.61, 1.2])
def test_size_targets_are_met(bpp):
    assert 0.98 * bpp <= len(lic_zoo.encode(photograph(192, 256), bpp=bpp)) * 8 / (192 * 256) <= bpp


def test_size_targets_are_met_with_refinement():
    assert 0.98 <= len(lic_zoo.encode(photograph(), bpp=1, refine=20)) * 8 / (96 * 128) <= 1


@pytest.mark.parametrize("arguments", [{"quality": 50}, {"bpp": 0.5}])
def test_a_fixed_rate_model_refuses_quality_and_bpp(arguments):
    with pytest.raises(UsageError, match="fixed rate"):
        lic_zoo.encode(photograph(), model=lively(narrow("mlic")), **arguments)


def test_the_pillow_plugin_opens_and_saves(tmp_path):
    import lic_zoo.pillow

    image = Image.fromarray(photograph()).convert("RGBA")
    image.info["gamma"] = 0.5
    image.save(tmp_path / "a.lic", quality=60)
    data = (tmp_path / "a.lic").read_bytes()
    assert data == lic_zoo.encode(image, quality=60)
    with Image.open(tmp_path / "a.lic") as opened:
        assert (opened.format, opened.mode, opened.size, opened.info["gamma"]) == (
            "LIC",
            "RGBA",
            (128, 96),
            0.5,
        )
        assert opened.tobytes() == lic_zoo.decode(data).tobytes()
    with pytest.raises(FormatError, match="cut short") as caught:
        Image.open(io.BytesIO(data[:-9]))
    assert isinstance(caught.value, OSError)
    foreign = lic_zoo.encode(photograph(), model=lively(narrow("lite")))
    with pytest.raises(CheckpointError, match="do not ship") as caught:
        Image.open(io.BytesIO(foreign)).load()
    assert isinstance(caught.value, OSError)


def test_anything_that_reads_like_a_binary_file_is_taken(tmp_path):
    class OnlyReads:
        def __init__(self, data):
            self.read = io.BytesIO(data).read

    Image.fromarray(photograph()).save(tmp_path / "a.png")
    data = lic_zoo.encode(OnlyReads((tmp_path / "a.png").read_bytes()))
    assert data == lic_zoo.encode(photograph())
    assert lic_zoo.decode(OnlyReads(data)) == lic_zoo.decode(data)
    with pytest.raises(ImageError, match="binary mode"):
        lic_zoo.encode(io.StringIO("text"))


def test_tiles_can_be_turned_off(lite, monkeypatch):
    picture = photograph(200, 300)
    whole = lic_zoo.encode(picture)
    monkeypatch.setattr(compressor, "ENTROPY_TILE", 8)
    monkeypatch.setattr(compressor, "TRANSFORM_TILE", 64)
    assert lic_zoo.encode(picture) != whole
    assert lic_zoo.encode(picture, tiles=False) == whole


@pytest.mark.parametrize("side", [128, 8])
def test_a_preview_improves_with_each_slice(side, monkeypatch):
    monkeypatch.setattr(compressor, "ENTROPY_TILE", side)
    picture = photograph(128, 256)
    data = lic_zoo.encode(picture, quality=90)
    previews = [lic_zoo.decode(data, slices=count) for count in range(6)]
    scores = [psnr(preview, picture) for preview in previews]
    assert all(a < b for a, b in itertools.pairwise(scores))
    assert previews[-1] == lic_zoo.decode(data)
    with pytest.raises(UsageError, match="Give 0 to 5"):
        lic_zoo.decode(data, slices=6)


def test_an_untrained_model_says_so_and_names_the_trained_ones():
    with pytest.raises(UsageError, match=r"untrained.*trained weights: lite"):
        lic_zoo.encode(photograph(), model=lic_zoo.build_model(narrow("mlicv2+")))
    with pytest.warns(LicWarning, match=r"untrained.*trained weights: lite"):
        lic_zoo.encode(photograph(), model=lic_zoo.build_model(narrow("mlic")))
