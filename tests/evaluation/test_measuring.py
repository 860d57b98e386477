"""What `evaluate` measures, keeps and refuses."""

import gc
import importlib
import io
import json
import math
import os
import sys
import types
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from helpers import photograph, psnr
from PIL import Image
from toy_codec import Quantizer, quantizers

import lic_zoo
from lic_zoo._evaluation import image_sets, measuring
from lic_zoo._evaluation.image_sets import ImageFacts, recognise, resembles
from lic_zoo._registry import registry
from lic_zoo.errors import LicWarning, UsageError
from lic_zoo.interfaces import Metric

pytestmark = pytest.mark.usefixtures("lite_by_default")


@pytest.fixture
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    Path("images").mkdir()
    Image.fromarray(photograph(64, 64)).save("images/a.png")
    Image.fromarray(photograph(64, 128)).save("images/b.png")
    return Path("images")


@pytest.fixture
def measured(monkeypatch):
    """List each measurement's setting, and interrupt the fifth."""
    calls, measure = [], measuring.measure

    def counting(setting, *arguments):
        calls.append(setting.name)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return measure(setting, *arguments)

    monkeypatch.setattr(measuring, "measure", counting)
    return calls


def points(results, number=0):
    return [(point["bpp"], point["psnr"]) for point in results.curves[number]["points"]]


@pytest.mark.parametrize("base", [object, torch.nn.Module])
def test_an_object_without_parameters_is_measured(images, base):
    codec = type("Codec", (Quantizer, base), {"__init__": base.__init__, "step": 9, "padding": 0})
    (row,) = lic_zoo.evaluate(images / "a.png", codec()).rows
    assert row["psnr"] == pytest.approx(10 * math.log10(255**2 * 12 / 80), abs=0.3)


def test_one_point_gets_a_figure_against_a_curve(images):
    results = lic_zoo.evaluate(images / "a.png", {"curve": quantizers(), "one": Quantizer(20, 500)})
    (result,) = results.bd_rates
    assert result["percent"] == pytest.approx(100 * 500 / results.rows[1]["bytes"])
    assert "one point, at" in str(results)


def test_images_too_small_for_ms_ssim_count_in_neither_mean(images):
    Image.fromarray(photograph(168, 168)).save("images/large.png")
    models = {"a": quantizers()[1:], "b": quantizers(300)[1:]}
    (alone,) = lic_zoo.evaluate(images / "large.png", models, metric="ms-ssim").bd_rates
    with pytest.warns(LicWarning, match="[ab].png is left out of the means. It is too small"):
        assert lic_zoo.evaluate(images, models, metric="ms-ssim").bd_rates == [alone]
    by_psnr = lic_zoo.evaluate(images, models, json="r.json")
    assert "a.png" in by_psnr.notes[0]
    (later,) = lic_zoo.report("r.json", metric="ms-ssim").bd_rates
    assert later["percent"] == pytest.approx(alone["percent"])
    assert by_psnr.bd_rates[0]["percent"] > 2 * alone["percent"]


def test_the_two_means_of_ms_ssim_differ(images):
    Image.fromarray(photograph(168, 168)).save("sharp.png")
    Image.fromarray(photograph(168, 168) // 4).save("dim.png")
    results = lic_zoo.evaluate(["sharp.png", "dim.png"], Quantizer(20), metric="ms-ssim-db")
    plain = np.array([row["ms_ssim"] for row in results.rows])
    (point,) = results.curves[0]["points"]
    assert point["ms_ssim"] == pytest.approx(plain.mean())
    assert point["ms_ssim_db"] == pytest.approx(-10 * np.log10(1 - plain).mean())
    assert point["ms_ssim_db"] > -10 * np.log10(1 - point["ms_ssim"]) + 0.01


def test_a_grey_image_is_coded_as_grey(images):
    grey = Image.fromarray(photograph(64, 64)).convert("L")
    grey.save("grey.png")
    rows = lic_zoo.evaluate("grey.png", qualities=50, codecs="jpeg").rows
    grey.save(jpeg := io.BytesIO(), "JPEG", quality=10)
    assert rows[1]["bytes"] == len(jpeg.getvalue())
    decoded = lic_zoo.decode(lic_zoo.encode(grey, quality=50))
    assert rows[0]["psnr"] == pytest.approx(psnr(decoded, grey), abs=1e-3)


def test_any_registered_metric_is_measured_compared_and_reported(images):
    @lic_zoo.register("metric", "absolute")
    class Absolute(Metric):
        def forward(self, x_hat, x):
            return 255 * (x_hat - x).abs().mean((1, 2, 3))

    models = {"a": quantizers(), "b": quantizers(100)}
    results = lic_zoo.evaluate(images, models, metric=["psnr", "absolute"], json="r.json")
    assert results.rows[1]["metrics"]["absolute"] == pytest.approx(20 / 4, rel=0.1)
    by_psnr, by_own = results.bd_rates
    assert by_own["percent"] == pytest.approx(by_psnr["percent"], abs=0.2)
    assert "ABSOLUTE" in str(results).splitlines()[0]
    assert list(lic_zoo.report("r.json").figures) == ["images-psnr", "images-absolute"]


def test_a_codec_that_fails_on_one_image_is_reported_and_the_rest_is_kept(cli):
    Image.fromarray(photograph(2, 16_400)).save("wide.png")
    result = cli("eval", ".", "--quality", 30, "--codecs", "webp,jpeg", "--json", "r.json", code=1)
    assert result.err.count("error: WebP failed on wide.png") == 1
    saved = json.loads(Path("r.json").read_text())
    assert {row["curve"] for row in saved["images"] if row["image"] == "wide.png"} == {
        "lite",
        "JPEG",
    }
    own = [row["bpp"] for row in saved["images"] if row["image"] == "photo.png"]
    assert [point["bpp"] for curve in saved["curves"] for point in curve["points"]] == own
    assert "the means leave out wide.png" in cli("report", "r.json").err


def test_beside_a_curve_file_a_failure_costs_only_its_own_points(images):
    class Narrow(Quantizer):
        def compress(self, x):
            assert x.shape[3] <= 64
            return super().compress(x)

    Path("other.csv").write_text("bpp,psnr\n1,20\n9,45\n")
    models = {"sound": quantizers(), "narrow": Narrow(20)}
    with pytest.warns(LicWarning, match="narrow failed on .*b.png: AssertionError"):
        results = lic_zoo.evaluate(images, models, curves="other.csv")
    assert [curve["name"] for curve in results.curves] == ["sound", "other"]
    assert points(results) == points(lic_zoo.evaluate(images, {"sound": quantizers()}))


@pytest.mark.parametrize("outputs", [{}, {"json": "r.json", "save_images": "decoded"}])
def test_an_interrupted_evaluation_goes_on(images, measured, outputs):
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(images, {"q": quantizers()}, **outputs)
    results = lic_zoo.evaluate(images, {"q": quantizers()}, **outputs)
    assert len(measured) == 5 + 2
    assert not [*Path().rglob("*.row"), *Path().rglob("*.partial")]
    assert points(results) == points(lic_zoo.evaluate(images, {"q": quantizers()}))


def test_a_changed_image_or_codec_is_measured_again(images, measured):
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(images, {"q": quantizers()})
    Image.fromarray(photograph(64, 128)[::-1]).save("images/b.png")
    lic_zoo.evaluate(images, {"q": [*quantizers()[:2], Quantizer(50)]})
    assert len(measured) == 5 + 1 + 3


class Listed(torch.nn.Module):
    """A module whose only setting is inside a list."""

    def __init__(self, step):
        super().__init__()
        self.steps, self.unused = [step], torch.nn.Parameter(torch.ones(3))

    def compress(self, x):
        return Quantizer(*self.steps).compress(x)

    def decompress(self, strings, shape):
        return Quantizer(*self.steps).decompress(strings, shape)


def test_a_module_is_measured_again_after_a_change_to_any_attribute(images, measured):
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(images, {"q": [Listed(10), Listed(20), Listed(40)]})
    resumed = lic_zoo.evaluate(images, {"q": [Listed(10), Listed(20), Listed(50)]})
    assert len(measured) == 5 + 3
    fresh = lic_zoo.evaluate(images, {"q": [Quantizer(10), Quantizer(20), Quantizer(50)]})
    assert points(resumed) == points(fresh)


def test_one_or_several_values_may_come_from_numpy_or_a_glob(images):
    results = lic_zoo.evaluate(images.glob("*.png"), qualities=np.int64(50), json="r.json")
    assert [row["setting"] for row in results.rows] == ["quality 50"] * 2
    assert list(lic_zoo.report(Path().glob("*.json"), metric={"psnr"}).figures) == ["images-psnr"]


@pytest.mark.parametrize(("changed", "again"), [(False, 1), (True, 5)])
def test_our_models_go_on_only_with_the_same_weights(images, measured, changed, again):
    model = lic_zoo.build_model("lite", pretrained=True)
    arguments = {"pictures": images / "a.png", "qualities": [10, 20, 30, 40, 50]}
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(models=model, **arguments)
    with torch.no_grad():
        next(model.parameters()).add_(1e-3 * changed)
    lic_zoo.evaluate(models=model, **arguments)
    assert len(measured) == 5 + again


def test_decoded_images_are_saved_apart_and_never_measured(images):
    Image.fromarray(photograph(64, 64)[::-1]).save("images/a.bmp")
    models, folder = {"../x": Quantizer(20), "X": Quantizer(40)}, images / "decoded"
    rows = lic_zoo.evaluate(images, models, save_images=folder).rows
    assert len(list(folder.rglob("*.png"))) == len(rows) == 6
    for row in rows:
        found = psnr(Image.open(row["decoded"]), Image.open(row["image"]))
        assert found == pytest.approx(row["psnr"], abs=1e-3)
    with pytest.raises(UsageError, match="exists already"):
        lic_zoo.evaluate(images, models, save_images=folder)
    assert len(lic_zoo.evaluate(images, models, save_images=folder, force=True).rows) == 6


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"plot": "images/../images/a.png"}, "an input too"),
        ({"plot_bits": "link.png"}, "an input too"),
        ({"json": "other.csv", "curves": "other.csv"}, "an input too"),
        ({"json": "other.csv", "weights": "other.csv"}, "an input too"),
        ({"json": "out.png", "plot": "./out.png"}, "Two outputs"),
        ({"json": "out", "plot": "out/plot.png"}, "Two outputs"),
        ({"json": "out", "save_images": "out"}, "Two outputs"),
        ({"json": "other.csv/out.json"}, "Cannot write"),
        ({"json": "new/" + 300 * "x"}, "Cannot write"),
        ({"save_images": "other.csv"}, "Cannot write"),
        ({"save_images": "."}, "contains the original images"),
    ],
)
def test_harmful_outputs_are_refused_before_any_work(images, measured, outputs, message):
    os.link("images/a.png", "link.png")
    Path("other.csv").write_text("bpp,psnr\n1,20\n9,45\n")
    with pytest.raises(UsageError, match=message):
        lic_zoo.evaluate(images, Quantizer(20), force=True, **outputs)
    assert not measured


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names of any bytes")
def test_odd_names_and_labels_stay_text(cli):
    folder = Path(os.fsdecode(b"caf\xe9\x1b[2J"))
    folder.mkdir()
    Path("photo.png").rename(folder / "photo.png")
    Image.new("RGB", (32, 32)).save(folder / os.fsdecode(b"\xff\x07.png"))
    options = "--quality", 30, "--codecs", "jpeg", "--plot", "r.svg", "--json", "r.json"
    first = cli("eval", folder, "--model", "_$\\x\x1b[31m\x00$=lite", *options)
    second = cli("report", "r.json", "--out", "paper")
    texts = [first.out, first.err, second.out, *map(Path.read_text, Path("paper").glob("*.[tmc]*"))]
    assert all(line.isprintable() for text in texts for line in text.splitlines())
    assert r"caf\xe9\x1b[2J/\xff\x07.png is left out" in first.err
    assert r"_$\x\x1b[31m\x00$" in Path("r.svg").read_text()
    ElementTree.parse("r.svg")


def facts(sizes, **changes):
    plain = {"checksum": 0, "digest": "", "grey": False, "flat": False, "cropped": False}
    return [ImageFacts(Path(), size, **plain | changes) for size in sizes]


def test_sizes_suggest_tecnick_and_clic_only_whole_and_prove_nothing():
    tecnick, clic = [(1200, 1200)] * 100, [(2048, 1100)] * 40 + [(1_339_931, 1)]
    assert (resembles(facts(tecnick)), resembles(facts(clic))) == ("tecnick", "clic")
    assert recognise(facts(tecnick)) is recognise(facts(clic)) is None
    others = [facts(tecnick[:40]), facts(tecnick, cropped=True), facts(tecnick, grey=True)]
    others += [facts([*tecnick[1:], (1200, 800)]), facts(clic[:1] * 41), facts([(768, 512)] * 24)]
    assert not any(map(resembles, others))


def test_a_named_set_gets_its_own_curves_and_no_others(images, monkeypatch):
    monkeypatch.setattr(image_sets, "resembles", lambda facts: "clic" if len(facts) == 2 else None)
    unnamed = lic_zoo.evaluate(images, {"q": quantizers()}, published="usual")
    assert (len(unnamed.curves), unnamed.test_set["name"]) == (1, "images")
    assert "--test-set clic" in unnamed.notes[0]
    with pytest.raises(UsageError, match="2 images are not Tecnick, which is 100 images"):
        lic_zoo.evaluate(images, Quantizer(20), test_set="tecnick")
    results = lic_zoo.evaluate(
        images, {"q": quantizers()}, published="DCAE", anchor="vtm", test_set="CLIC"
    )
    assert [c["name"] for c in results.curves[1:]] == ["DCAE (published)", "VTM-17.0 (published)"]
    assert results.bd_rates[-1]["percent"] == pytest.approx(-15.8, abs=0.1)
    with pytest.raises(UsageError, match="no published curve 'AV1' on CLIC"):
        lic_zoo.evaluate(images, Quantizer(20), published="AV1", test_set="clic")
    Image.fromarray(photograph(64, 64) // 20 * 20).save("images/a.png")
    with pytest.warns(LicWarning, match="codes it exactly"):
        assert (
            len(lic_zoo.evaluate(images, Quantizer(20), published="DCAE", test_set="clic").curves)
            == 1
        )


def test_a_resumed_evaluation_measures_again_after_an_edit_to_a_helper(
    images, measured, monkeypatch
):
    Path("my_helper.py").write_text("PADDING = 0\n")
    Path("my_codec.py").write_text(
        "from toy_codec import Quantizer\n"
        "class Mine(Quantizer):\n"
        "    def compress(self, x):\n"
        "        from my_helper import PADDING\n"
        "        return Quantizer(self.step, PADDING).compress(x)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    models = {"q": [importlib.import_module("my_codec").Mine(step) for step in (10, 20, 40)]}
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(images, models)
    Path("my_helper.py").write_text("PADDING = 1000\n")
    del sys.modules["my_helper"]
    resumed = lic_zoo.evaluate(images, models)
    del sys.modules["my_helper"], sys.modules["my_codec"]
    assert points(resumed) == points(lic_zoo.evaluate(images, {"q": quantizers(1000)}))


def test_a_codecs_one_off_cost_is_not_timed(images, monkeypatch):
    clock = [0.0]

    class Slow(Quantizer):
        def decompress(self, *arguments):
            clock[0] += 1 if hasattr(self, "ready") else 100
            self.ready = True
            clock[0] += any(each is sys.modules for each in gc.get_objects())  # A slow collection.
            return super().decompress(*arguments)

    monkeypatch.setattr(measuring, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    assert [row["decode_seconds"] for row in lic_zoo.evaluate(images, Slow(20)).rows] == [1, 1]


class LargestError(Metric):
    """A metric of whole sets: the largest mean error of any image's row of pixels."""

    per_image, scale, label = False, "lower", "Worst row"

    def forward(self, x_hat, x):
        raise UsageError("It is no loss.")

    def measure(self, x_hat, x):
        return 255 * (x_hat - x).abs().mean((1, 3)).T

    def summarize(self, values):
        return values.max().item()


def test_a_metric_of_whole_sets_resumes_and_is_reported_without_its_plugin(images, measured):
    before = list(registry.entries())
    lic_zoo.register("metric", "worst")(LargestError)
    models = {"a": quantizers(), "b": quantizers(100)}
    options = {"metric": ["worst", "psnr"], "json": "r.json", "save_images": "decoded"}
    with pytest.raises(KeyboardInterrupt):
        lic_zoo.evaluate(images, models, **options)
    results = lic_zoo.evaluate(images, models, **options)
    assert len(measured) == 12 + 1
    assert all(row["metrics"] == {"worst": None} for row in results.rows)
    rows = [row for row in results.rows if row["curve"] == "a" and "model 2" in row["setting"]]
    errors = [np.abs(np.int16(Image.open(r["image"])) - Image.open(r["decoded"])) for r in rows]
    expected = max(error.mean((1, 2)).max() for error in errors)
    assert results.curves[0]["points"][1]["metrics"]["worst"] == pytest.approx(expected)
    by_set, by_psnr = results.bd_rates
    negated = ([(p["bpp"], -p["metrics"]["worst"]) for p in c["points"]] for c in results.curves)
    assert by_set["percent"] == lic_zoo.bd_rate(*negated).percent > 1
    assert by_set["interval"] is None is not by_psnr["interval"]
    registry.entries()[:] = before
    made = lic_zoo.report("r.json", metric="worst")
    assert made.bd_rates[0]["percent"] == by_set["percent"]
    assert made.figures["images-worst"].axes[0].get_ylabel() == "Worst row (lower is better)"


def test_a_deep_image_is_measured_on_its_real_data(images):
    scene = 1000 + 4 * photograph(64, 64)[..., 1].astype(np.uint16)
    Image.fromarray(scene[:, 16:]).save("plain.png")
    scene[:, :16] = 65535
    Image.fromarray(scene).save("marked.png")
    plain, marked = lic_zoo.evaluate(["plain.png", "marked.png"], Quantizer(20)).rows
    assert marked["psnr"] == pytest.approx(plain["psnr"], abs=0.01)
