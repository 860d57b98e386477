import inspect
import io
import json
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
import typer
from helpers import DATA, as_batch, lively, narrow, needs_compressai, needs_data, photograph, psnr
from PIL import Image

import lic_zoo
from lic_zoo._cli.main import app
from lic_zoo._evaluation.bd_rates import extra_bits
from lic_zoo._evaluation.image_sets import image_facts, recognise
from lic_zoo._evaluation.published import published
from lic_zoo._evaluation.results import PSNR, STANDARD
from lic_zoo._evaluation.settings import CompressAISetting, classic_settings
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import plain_picture
from lic_zoo.errors import LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")


def test_dcae_against_vtm_gives_the_papers_figure():
    vtm, dcae = (STANDARD[PSNR].qualities(c["points"]) for c in published(["VTM-9.1", "dcae"]))
    result = lic_zoo.bd_rate(vtm, dcae)
    assert (round(result.percent, 2), result.low_db, result.high_db) == (-16.98, 29.24, 37.87)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ([(3, 40), (4, 42)], "do not overlap"),
        ([(1, 36)], "at 36.00 dB"),
        ([(1.3, 34.99), (3, 40)], "overlap too little"),
        ([(1, 33), (2, 31)], "rising"),
    ],
)
def test_curves_without_a_bd_rate_are_an_error(test, message):
    with pytest.raises(UsageError, match=message):
        lic_zoo.bd_rate([(1, 30), (2, 35)], test)


def test_one_point_is_compared_with_the_curve_at_its_quality():
    curve = [(2 ** (db / 3 - 11), db) for db in (28, 31, 34, 37)]
    assert lic_zoo.bd_rate(curve, [(0.8, 33)]) == pytest.approx((-20, 33, 33))
    assert lic_zoo.bd_rate([(0.8, 33)], curve).percent == pytest.approx(25)


@pytest.mark.parametrize("dominated", [(0.6, 32), (0.6, 31.5), (0.5, 31), (0.5, 32)])
def test_a_tie_or_a_dip_is_dropped_with_a_warning(dominated):
    anchor, test = [(0.3, 29), (1.2, 36)], [(0.25, 29), (0.5, 32), (1, 36)]
    with pytest.warns(LicWarning, match=f"{dominated[0]} bpp at {dominated[1]}"):
        result = lic_zoo.bd_rate(anchor, [*test, dominated])
    assert result == lic_zoo.bd_rate(anchor, test)


def test_eval_reports_real_files(cli):
    Image.fromarray(photograph(176, 192)).save("large.png")
    out = cli("eval", ".", "--json", "r.json", "--plot", "r.svg", "--plot-bits", "bits.jpg").out
    assert "BD-rate against WebP, on PSNR, with PCHIP" in out
    results = json.loads(Path("r.json").read_text())
    assert [curve["name"] for curve in results["curves"]] == [
        "lite",
        "JPEG",
        "WebP",
        "AVIF 4:4:4",
        "JPEG XL",
    ]
    large, small = (
        r for r in results["images"] if (r["curve"], r["setting"]) == ("lite", "quality 55")
    )
    data = lic_zoo.encode("large.png", quality=55)
    assert large["bytes"] == len(data)
    assert large["psnr"] == pytest.approx(
        psnr(lic_zoo.decode(data), Image.open("large.png")), abs=1e-3
    )
    assert large["estimated_bpp"] == pytest.approx(large["bpp"], rel=0.06)
    assert 0.9 < large["ms_ssim"] < 1
    assert small["ms_ssim"] is None
    assert results["bd_rates"][0]["percent"] < 0 < results["bd_rates"][1]["percent"]
    assert results["curves"][0]["parameters"] == pytest.approx(3.46e6, rel=0.01)
    assert "<svg" in Path("r.svg").read_text()
    assert Image.open("bits.jpg").width > 1000


@pytest.mark.parametrize("name", ["eval", "report", "study", "compare"])
def test_a_commands_options_are_the_arguments_of_its_function(name):
    command = typer.main.get_command(app).commands[name]
    arguments = inspect.signature(getattr(lic_zoo, command.callback.__name__)).parameters
    converted = {"assignments", "no_refiners", "no_tiles"}
    assert {option.name for option in command.params} - converted <= arguments.keys()


def test_help_has_the_whole_text_of_a_docstrings_argument(cli):
    text = " ".join(cli("report", "--help").out.split())
    assert "as in vtm.json@kodak. Default: none. --published" in text


def test_checkpoints_form_one_curve_and_no_overlap_is_an_error(cli):
    for seed in (0, 1):
        lively(narrow("hyperprior"), seed).save(f"{seed}.safetensors")
    models = ["--model", "lite", "--model", "mine=0.safetensors,1.safetensors"]
    result = cli("eval", ".", *models, "--codecs", "none", "--json", "r.json", code=1)
    assert "error: mine against lite" in result.err
    assert [len(curve["points"]) for curve in json.loads(Path("r.json").read_text())["curves"]] == [
        4,
        2,
    ]


def test_bd_rate_on_ms_ssim(cli):
    Image.fromarray(photograph(176, 192)).save("photo.png")
    out = cli("eval", ".", "--metric", "ms-ssim", "--codecs", "jpeg", "--json", "r.json").out
    lite, jpeg = (
        [(point["bpp"], -10 * np.log10(1 - point["ms_ssim"])) for point in curve["points"]]
        for curve in json.loads(Path("r.json").read_text())["curves"]
    )
    assert "against JPEG, on MS-SSIM" in out
    assert f"{lic_zoo.bd_rate(jpeg, lite).percent:+.2f}%" in out


def test_published_curves_are_refused_for_other_images(cli):
    assert "Kodak" in cli("eval", ".", "--published", "AV1", code=1).err


@needs_data
def test_kodak_is_recognised_by_its_pixels():
    images = [image_facts(p) for p in (DATA / "kodak").glob("*.png")]
    assert recognise(images) == "kodak"
    assert recognise([images[1], *images[1:]]) is None


def test_evaluate_returns_what_the_json_holds(lite, folder, tmp_path):
    other = lic_zoo.build_model(
        "lite", {"entropy_model.quantizer.rate_weight": 0.3}, pretrained=True
    )
    results = lic_zoo.evaluate(
        folder, {"before": lite, "after": other}, crop=96, json=tmp_path / "r"
    )
    stored = json.loads((tmp_path / "r").read_text())
    assert (results.rows, results.curves) == (stored["images"], stored["curves"])
    assert json.loads(json.dumps(results.bd_rates)) == stored["bd_rates"]
    (result,) = results.bd_rates
    assert (result["curve"], result["anchor"]) == ("after", "before")
    assert f"{result['percent']:+.2f}%" in str(results)


def test_a_flat_image_is_left_out_of_the_means_by_name(cli):
    def curves():
        return [
            (point["bpp"], point["psnr"])
            for curve in json.loads(Path("r.json").read_text())["curves"]
            for point in curve["points"]
        ]

    cli("eval", ".", "--codecs", "jpeg", "--json", "r.json")
    alone = curves()
    Image.new("RGB", (64, 64), "grey").save("flat.png")
    result = cli("eval", ".", "--codecs", "jpeg", "--json", "r.json", "--force")
    assert "flat.png is left out of the means" in result.err
    assert "BD-rate" in result.out
    assert curves() == alone


def test_avif_keeps_all_its_chroma():
    stripes = np.tile(np.uint8([[255, 0, 0], [0, 0, 255]]), (64, 32, 1))
    (setting,) = classic_settings("avif:quality=92")
    assert psnr(setting.decode(setting.encode(Picture(stripes))), stripes) > 30


def test_a_row_names_its_refiners_and_one_flag_turns_them_off(cli):
    lively(narrow("hyperprior"), refiners=["mixture", "center_bin", "zero_mean"]).save(
        "model.safetensors"
    )
    rows = []
    for flags in ([], ["--no-refiners"]):
        options = "--codecs", "none", "--json", "r.json", "--force"
        out = cli("eval", ".", "--model", "model.safetensors", *options, *flags).out
        rows += json.loads(Path("r.json").read_text())["images"]
        assert ("mixture, center_bin, zero_mean" in out) == (not flags)
    assert rows[0]["bytes"] < rows[1]["bytes"]


@needs_compressai
def test_compressais_models_are_measured_from_their_strings(folder):
    from compressai.models import Cheng2020Anchor, ScaleHyperprior

    models = [ScaleHyperprior(8, 8), Cheng2020Anchor(6)]
    results = lic_zoo.evaluate(folder / "0.png", {"theirs": models}, crop=64)
    x = as_batch(plain_picture(folder / "0.png", 64).rgb).contiguous()
    for model, row in zip(models, results.rows, strict=True):
        assert model.training
        model.eval().update()
        assert row["bytes"] == sum(len(part[0]) for part in model.compress(x)["strings"])


@needs_compressai
def test_compressais_model_has_the_size_of_the_same_weights_as_a_recipe(folder, tmp_path):
    from compressai.models import ScaleHyperprior

    theirs = ScaleHyperprior(8, 12)
    torch.save(theirs.state_dict(), tmp_path / "theirs.pth")
    models = {"theirs": theirs, "ours": tmp_path / "theirs.pth"}
    first, second = lic_zoo.evaluate(folder / "0.png", models, crop=64).curves
    assert first["parameters"] == second["parameters"]
    assert first["macs_per_pixel"] == pytest.approx(second["macs_per_pixel"], rel=0.01)


@needs_compressai
def test_a_model_with_local_classes_can_resume_with_the_same_weights():
    from compressai.models import Cheng2020Attention

    def state(seed):
        torch.manual_seed(seed)
        return CompressAISetting("", "", Cheng2020Attention(6), None).state()

    assert state(0) == state(0) != state(1)


@needs_compressai
def test_a_family_of_compressais_is_one_curve(cli, monkeypatch):
    from compressai.models import FactorizedPrior
    from compressai.zoo import image_models

    asked = []

    def without_a_download(quality, metric, pretrained):
        asked.append((quality, metric, pretrained))
        return FactorizedPrior(4, 4 * quality)

    monkeypatch.setitem(image_models, "cheng2020-anchor", without_a_download)
    out = cli("eval", ".", "--model", "compressai:cheng2020-anchor", "--codecs", "none").out
    assert asked == [(quality, "mse", True) for quality in range(1, 7)]
    assert out.count("compressai:cheng2020-anchor  quality") == 6
    assert "Did you mean" in cli("eval", ".", "--model", "compressai:cheng2020", code=1).err


def test_a_missing_extra_names_the_command_that_installs_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "compressai.zoo", None)
    error = cli("eval", ".", "--model", "compressai:mbt2018", code=1).err
    assert "pip install" in error
    assert "[compressai]" in error


def test_extra_bits_compare_at_equal_quality_where_both_curves_reach():
    anchor = [(2 ** (db / 3 - 11), db) for db in (28, 31, 34, 37)]
    test = [(0.9 * 2 ** (db / 3 - 11), db) for db in (30, 35, 40)]
    percent = extra_bits(anchor, test, np.array([29, 30, 33.3, 37, 38]))
    assert percent == pytest.approx([np.nan, -10, -10, -10, np.nan], nan_ok=True)


OLD = [(0.1, 27), (0.25, 29.9), (0.45, 32.4), (0.75, 35), (1.2, 37.6), (1.9, 40.3)]
NEW = [(0.08, 27.4), (0.2, 30), (0.41, 32.5), (0.73, 35.1), (1.22, 37.7), (2, 40.4)]


def test_a_bd_rate_can_be_limited_to_a_range_of_the_anchors_rates(cli):
    assert round(lic_zoo.bd_rate(OLD, NEW).percent, 2) == -10.74
    assert round(lic_zoo.bd_rate(OLD, NEW, bpp_range=(0.4, 1.15)).percent, 2) == -5.94
    assert lic_zoo.bd_rate(OLD, NEW, bpp_range=(0.25, 9))[1:] == pytest.approx((29.9, 40.3))
    for ends, message in (
        ((3, 4), "spans 0.1 to 1.9 bpp"),
        ((1, 0.5), "two increasing"),
        (1, "two"),
    ):
        with pytest.raises(UsageError, match=message):
            lic_zoo.bd_rate(OLD, NEW, bpp_range=ends)
    lines = [f"{name},{b},{db}" for name, own in (("old", OLD), ("new", NEW)) for b, db in own]
    Path("both.csv").write_text("\n".join(["name,bpp,psnr", *lines]))
    options = "--curve", "both.csv", "--anchor", "old", "--bpp-range", "0.4:1.15"
    assert "−5.9%" in cli("report", *options).out
    assert "-5.94%" in cli("eval", "photo.png", "--codecs", "none", "--quality", 50, *options).out


def test_codecs_take_options_and_jpeg_xl_is_one_of_them(cli):
    codecs = [
        "avif:speed=4:quality=20/68",
        "AVIF:subsampling=4:2:0:quality=50",
        "jxl:distance=2/12",
    ]
    results = lic_zoo.evaluate("photo.png", qualities=50, codecs=codecs, anchor="avif 4:4:4")
    _, low, _, subsampled, jxl, _ = results.rows
    assert (low["curve"], subsampled["curve"]) == ("AVIF 4:4:4 (speed=4)", "AVIF 4:2:0")
    Image.open("photo.png").save(
        file := io.BytesIO(), "avif", quality=20, speed=4, subsampling="4:4:4"
    )
    assert low["bytes"] == len(file.getvalue())
    data = imagecodecs.jpegxl_encode(photograph(), distance=2, effort=7)
    assert (jxl["curve"], jxl["setting"], jxl["bytes"]) == ("JPEG XL", "distance 2", len(data))
    assert jxl["psnr"] == pytest.approx(
        psnr(imagecodecs.jpegxl_decode(data), photograph()), abs=1e-3
    )


@pytest.mark.parametrize(
    ("codecs", "message"),
    [
        ("avif:sped=4", "Did you mean 'speed'"),
        ("avif:quality=high", "invalid option"),
        ("avif:quality=500", "invalid option"),
        ("jpeg:quality=500", "invalid option"),
        ("jxl:distance=-1", "invalid option"),
        ("webp,webp:quality=3", "listed twice"),
    ],
)
def test_a_mistyped_codec_option_is_refused(cli, codecs, message):
    assert message in cli("eval", ".", "--codecs", codecs, code=1).err


@pytest.mark.parametrize("wrap", [torch.compile, torch.nn.DataParallel])
def test_a_wrapped_model_gives_the_same_figures(lite, folder, wrap):
    models = {"plain": lite, "wrapped": wrap(lite)}
    results = lic_zoo.evaluate(folder / "0.png", models, qualities=[30, 60], crop=64)
    sizes = [row["bytes"] for row in results.rows]
    assert sizes[:2] == sizes[2:]
    assert results.bd_rates[0]["percent"] == 0


def test_results_and_tables_name_the_quantizer(cli):
    options = "--quality", 50, "--codecs", "none", "--no-refiners", "--json", "r.json"
    out = cli("eval", ".", "--model", "mlicv2-small", "--model", "lite", *options).out
    rows = json.loads(Path("r.json").read_text())["images"]
    assert [row["quantizer"] for row in rows] == ["trellis", "rounding"]
    assert "trellis" in out
    assert "trellis" in cli("report", "r.json").out


def test_luma_psnr_is_the_mean_of_each_images_decibels(folder):
    results = lic_zoo.evaluate(folder, qualities=50, crop=64, metric=["psnr-y", "psnr-yuv"])
    each = [row["metrics"]["psnr-y"] for row in results.rows]
    assert all(row["psnr"] < row["metrics"]["psnr-y"] < 50 for row in results.rows)
    (point,) = results.curves[0]["points"]
    assert results.axes[0].qualities([point]) == [(point["bpp"], pytest.approx(np.mean(each)))]
