import csv
import io
import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import photograph, psnr, run_python
from matplotlib.colors import to_rgb
from PIL import Image, ImageDraw
from toy_codec import Quantizer, quantizers

import lic_zoo
from lic_zoo._evaluation.published import catalogue, published
from lic_zoo._evaluation.results import STANDARD
from lic_zoo._reports.figures import line_styles
from lic_zoo._reports.tables import as_latex
from lic_zoo.errors import LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")


def test_the_published_curves_alone_give_the_known_bd_rates():
    names = ["MLIC++", "DCAE", "HPCM-Base"]
    made = lic_zoo.report(["tecnick", "clic"], only=names, anchor="VTM", metric="psnr")
    assert [result["anchor"] for result in made.bd_rates] == ["VTM-9.1"] * 3 + ["VTM-17.0"] * 3
    known = [-17.2, -20.1, -17.4, -13.1, -15.8, -14.0]
    assert [result["percent"] for result in made.bd_rates] == pytest.approx(known, abs=0.05)


def test_every_panel_has_curves_with_their_credit():
    for standard, metric in itertools.product(catalogue(), ["psnr", "ms-ssim", "ms-ssim-db"]):
        curves = published(["all"], standard, [metric])
        assert len(curves) > 1
        assert all("/" in c["source"] and "licence: " in c["source"] for c in curves)
        assert all(
            5 < db < 55 for curve in curves for _, db in STANDARD[metric].qualities(curve["points"])
        )


def test_the_two_means_of_ms_ssim_never_share_a_figure():
    made = lic_zoo.report("kodak", only=["DCAE", "ELIC"], anchor="VTM-9.1")
    found = {(result["curve"], result["metric"]) for result in made.bd_rates}
    assert found - {("DCAE", "psnr"), ("ELIC", "psnr")} == {
        ("DCAE", "ms-ssim-db"),
        ("ELIC", "ms-ssim"),
    }
    plain, of_db = (
        STANDARD[m].qualities(published(["VTM"], "kodak", [m])[0]["points"])
        for m in ("ms-ssim", "ms-ssim-db")
    )
    assert lic_zoo.bd_rate(plain, of_db).percent < -2
    with pytest.raises(UsageError, match="exists for --metric psnr and ms-ssim-db"):
        lic_zoo.report("kodak", published="DCAE", metric="ms-ssim")


@pytest.mark.parametrize(
    ("options", "inside"),
    [
        ({"only": ["DCAE", "VTM", "BPG"]}, True),
        ({"only": ["DCAE", "JPEG", "BPG", "WebP"], "ranges": {"psnr": (26, 38)}}, None),
        ({"published": "all"}, False),
    ],
)
def test_a_figure_is_fit_for_a_column(options, inside):
    (figure,) = lic_zoo.report("kodak", metric="psnr", **options).figures.values()
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert inside in (None, not figure.legends)
    box = (axes.get_legend() or figure.legends[0]).get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert figure.get_figwidth() == 3.25
    assert axes.bbox.height / figure.dpi > 2
    for line in axes.lines:
        rates = np.linspace(*line.get_xdata()[[0, -1]], 2000)
        path = axes.transData.transform(np.c_[rates, np.interp(rates, *line.get_data())])
        visible = path[(path[:, 1] > axes.bbox.y0) & (path[:, 0] < axes.bbox.x1)]
        assert axes.bbox.count_contains(visible)
        assert not box.count_contains(visible)
    assert len({line.get_color() for line in axes.lines}) == len(axes.lines)
    assert len({(line.get_marker(), line.get_fillstyle()) for line in axes.lines}) == len(
        axes.lines
    )


def test_colours_differ_in_greyscale():
    styles = line_styles("abcdefgh")
    greys = sorted(np.dot(to_rgb(styles[n]["color"]), [0.299, 0.587, 0.114]) for n in "abcdefgh")
    assert min(np.diff(greys)) > 0.07


def test_each_method_has_one_style_in_all_figures_and_a_true_label():
    made = lic_zoo.report(
        ["kodak", "clic"], published=["usual", "ELIC"], metric=["psnr", "ms-ssim"]
    )
    styles, labels = {}, {}
    for name, figure in made.figures.items():
        (axes,) = figure.axes
        labels[name] = [text.get_text() for text in (axes.get_legend() or figure.legends[0]).texts]
        for label, line in zip(labels[name], axes.lines, strict=True):
            style = line.get_color(), line.get_marker(), line.get_fillstyle()
            assert styles.setdefault(label.removesuffix(" (opt. MS-SSIM)"), style) == style
    assert len({style[0] for style in styles.values()}) == len(styles) > 8
    assert len({style[1:] for style in styles.values()}) == len(styles)
    assert "ELIC" in labels["kodak-psnr"]
    assert {"ELIC (opt. MS-SSIM)", "VTM-9.1"} <= {*labels["kodak-ms-ssim"]}
    (row,) = (line for line in made.tables["txt"].splitlines() if line.startswith("ELIC"))
    assert row.count("†") == 1
    assert "† A model that was trained for MS-SSIM." in made.notes


@pytest.fixture
def saved(cli):
    """Save results of two models on one set, in two files, and of one model on another set."""
    Image.fromarray(photograph()[::-1]).save("second.png")
    lic_zoo.evaluate("photo.png", {"a": quantizers()}, codecs="jpeg", json="a.json")
    lic_zoo.evaluate("photo.png", {"b": quantizers(2000)}, codecs="jpeg", json="b.json")
    lic_zoo.evaluate("second.png", {"a": quantizers(), "b": Quantizer(20, 900)}, json="second.json")
    Path("other.csv").write_text("bpp,psnr\n1,20\n9,45\n")
    return ["a.json", "b.json", "second.json"]


def test_report_joins_saved_results_by_their_images_without_torch(saved):
    options = ["--anchor", "a", "--rename", "b==B & co", "--curve", "other.csv@second.png"]
    options += ["--size", "3x2", "--out", "paper"]
    result = run_python("-X", "importtime", "-m", "lic_zoo", "report", *saved, *options)
    assert result.returncode == 0, result.stderr[-500:]
    assert " matplotlib\n" in result.stderr
    assert " torch\n" not in result.stderr
    with open("paper/bd-rates.csv", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[1:3] == [f"{n}.png PSNR BD-rate (%) against a" for n in ("photo", "second")]
    assert [row[0] for row in rows] == ["a", "JPEG", "'=B & co", "other"]
    direct = lic_zoo.evaluate("photo.png", {"a": quantizers(), "b": quantizers(2000)})
    assert float(rows[2][1]) == pytest.approx(direct.bd_rates[0]["percent"], abs=1e-3)
    assert (rows[1][2], rows[3][1]) == ("", "")
    assert "%\\*" in Path("paper/bd-rates.md").read_text("utf-8")
    assert Image.open("paper/second.png-psnr.png").size == (900, 600)
    assert Path("paper/photo.png-psnr.pdf").exists()


def test_the_table_has_sizes_and_times_and_ranges_go_to_their_figures(cli):
    results = lic_zoo.evaluate("photo.png", qualities=[30, 60])
    made = lic_zoo.report([results, "clic"], metric="psnr", ranges={"clic/bpp": (0.1, 0.5)})
    row = next(csv.DictReader(io.StringIO(made.tables["csv"])))
    assert float(row["Parameters (M)"]) == pytest.approx(3.46, abs=0.01)
    assert float(row["kMAC per pixel"]) == pytest.approx(30.6, rel=0.05)
    times = [point["decode_seconds"] for point in results.curves[0]["points"]]
    assert float(row["photo.png time (s) Decode"]) == pytest.approx(np.median(times), abs=1e-4)
    own, clic = (figure.axes[0] for figure in made.figures.values())
    assert clic.get_xlim() == (0.1, 0.5) != own.get_xlim()
    assert len(own.lines) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("kodak clic --curve other.csv", "other.csv@SET"),
        ("kodak --anchor VTN", "no curve 'VTN'"),
        ("tecnick --only AV1", "no curve 'AV1'"),
        ("other.csv --published DCAE", "whole of Kodak"),
        ("kodak --rename DCAE=MLIC++", "Two curves"),
        ("kodak --range psnr=40:30", "two increasing numbers"),
        ("kodak --range clic/psnr=30:40", "No figure has the axis"),
        ("kodak --size 0", "inches"),
        ("missing.json", "Cannot read missing.json"),
        ("bd-rates.csv --out . --force", "an input too"),
        ("other.csv --out .", "exists already"),
    ],
)
def test_a_report_that_cannot_be_made_writes_nothing(cli, arguments, message):
    for name in ("other.csv", "bd-rates.csv"):
        Path(name).write_text("bpp,psnr\n1,20\n9,45\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli("report", *arguments.split(), code=1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_with_any_label(tmp_path):
    labels = ["[x]", "*", "(a)", r"\bad{ #1 & 5% $_^~", "λ=0.01 Ballé ±Δ", 'a--b "c" <|>`\x1b\n']
    table = as_latex(["a", "b"], [[label, "−1%"] for label in labels], ["", "#"])
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{source}\n{table}\\end{{document}}", encoding="utf-8")
    subprocess.run(["pdflatex", "-interaction=batchmode", "t.tex"], cwd=tmp_path, check=True)


def test_compare_shows_one_region_at_a_matched_rate(cli):
    models = {"lite": "lite", "fixed": quantizers()}
    with pytest.warns(LicWarning, match="fixed cannot reach 1.2 bpp"):
        made = lic_zoo.compare("photo.png", models, bpp=1.2, codecs="webp", crop=32, at=(50, 20))
    lite, fixed, webp = made.rows
    assert [lite["bpp"], webp["bpp"]] == pytest.approx([1.2, 1.2], rel=0.03)
    assert fixed["setting"].startswith("model 3")
    labels = [text.get_text() for text in made.figure.texts]
    assert labels[2] == f"lite\n{lite['bpp']:.3f} bpp, {lite['psnr']:.2f} dB"
    assert labels[3].endswith("% bits)")
    decoded = np.asarray(lic_zoo.decode(lic_zoo.encode("photo.png", bpp=1.2)))
    for axes, image in zip(made.figure.axes[1:], [photograph(), decoded], strict=False):
        np.testing.assert_array_equal(axes.images[0].get_array(), image[20:52, 50:82])


def test_compare_finds_detail_and_matches_a_model_with_one_rate(cli):
    image = np.full((128, 128, 3), 90, np.uint8)
    image[80:112, 16:48] = photograph()[40:72, 60:92]
    Image.fromarray(image).save("patch.png")
    made = lic_zoo.compare("patch.png", Quantizer(20), codecs="jpeg", crop=33)
    assert made.figure.texts[1].get_text().endswith("crop at 16, 80")
    assert made.rows[1]["bpp"] == pytest.approx(made.rows[0]["bpp"], rel=0.03)


def test_the_compare_command_writes_a_figure_and_spares_its_input(cli):
    assert "AVIF" in cli("compare", "photo.png", "--bpp", 1.2, "-o", "crops.png").out
    assert Image.open("crops.png").width > 1000
    assert "an input too" in cli("compare", "photo.png", "-o", "photo.png", "--force", code=1).err
    np.testing.assert_array_equal(Image.open("photo.png"), photograph())
    assert "(0, 0) to (0, 0)" in cli("compare", "photo.png", "--at", "9,9", "--force", code=1).err


def test_compare_gives_the_file_of_encode_and_the_estimate_of_that_file(cli, lite):
    image = Image.new("RGB", (96, 48), "red")
    ImageDraw.Draw(image).multiline_text((2, 2), "Coloured text\nhas a ceiling\nin a model", "blue")
    image.save("text.png")
    (row,) = lic_zoo.compare("text.png", lite, bpp=3).rows
    data = lic_zoo.encode("text.png", model=lite, bpp=3)
    assert row["bytes"] == len(data)
    assert row["psnr"] == pytest.approx(psnr(lic_zoo.decode(data), image), abs=1e-3)
    assert "enhancement" in row["refiners"]
    photo, jxl = lic_zoo.compare("photo.png", lite, bpp=1.2, codecs="jxl").rows
    assert photo["estimated_bpp"] == pytest.approx(photo["bpp"], rel=0.08)
    assert jxl["bpp"] == pytest.approx(1.2, rel=0.03)
