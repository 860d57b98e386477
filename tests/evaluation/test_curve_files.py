import json
from pathlib import Path

import pytest
from helpers import photograph
from PIL import Image
from toy_codec import quantizers

import lic_zoo
from lic_zoo._evaluation.curve_files import read_curves
from lic_zoo._evaluation.results import STANDARD
from lic_zoo.errors import UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")

PLAIN = "bpp,psnr,ms-ssim\n0.125,28.5,0.9\n1.25,37.25,0.99\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")
FIGURES = {"bpp": [0.125, 1.25], "psnr-rgb": [28.5, 37.25], "ms-ssim-rgb": [0.9, 0.99]}
RELEASED = Path(__file__).with_name("results-0.2.json")


def values(curve, metric):
    return STANDARD[metric].values(curve["points"])


def in_db(curve, metric):
    return STANDARD[metric].qualities(curve["points"])


def read(folder, content):
    (folder / "mine.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_curves(folder / "mine.txt").curves


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        SEMICOLONS,
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.upper().replace(",", " , ").replace("\n", "\r"),
        f"Débit, bpp et psnr;;\n;;\n{SEMICOLONS};;\n\n".encode("cp1252"),
        'MS_SSIM,QP,"PSNR (dB)",Rate [bpp]\n"0,99",22,"37,25","1,250"\n\n"0,9",42,28.5 dB,1.25E-1',
        "bpp,psnr,db-of-ms-ssim\n# a comment\n0.125,28.5,10\n1.25,37.25,20\n",
        json.dumps({"description": "no name", "results": FIGURES}),
    ],
)
def test_the_usual_variants_give_the_same_curve(tmp_path, content):
    (curve,) = read(tmp_path, content)
    assert curve["name"] == "mine"
    assert values(curve, "psnr") == [(0.125, 28.5), (1.25, 37.25)]
    assert values(curve, "ms-ssim") == [(0.125, 0.9), (1.25, 0.99)]


def test_a_column_of_names_gives_several_curves(tmp_path):
    curves = read(
        tmp_path, "Codec,bpp,psnr,ms-ssim-db\né,1,30,\n,2,33,15\ne\u0301,3,35,\nB,1,31,-\n"
    )
    assert [(c["name"], len(values(c, "psnr"))) for c in curves] == [("é", 3), ("B", 1)]
    assert (in_db(curves[0], "ms-ssim-db"), in_db(curves[0], "ms-ssim")) == ([(2, 15)], [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.1,30\n0.2,33\n", "no line is a header"),
        ("bpp,psnr-y\n0.1,30\n", "no line is a header"),
        ("bpp,psnr\n0,125,28,5\n", "line 2 has 4 cells.*decimal commas"),
        ("bpp,psnr,bpp,psnr\n1,30,1,31\n", "both give the bpp"),
        ("bpp,ms-ssim\n0.1,12.5\n", "line 2: .*two meanings"),
        ("bpp,MS-SSIM (dB)\n0.1,12.5\n", "line 1: .*two meanings"),
        ("bpp,psnr\n\n0.1,#DIV/0!\n", "line 3: the psnr is '#DIV/0!'"),
        ("bpp,psnr\n#DIV/0!,30\n1,31\n", "line 2: the bpp is '#DIV/0!'"),
        ("bpp,psnr\n,30\n", "line 2 has no bpp"),
        ("bpp,psnr\n12288,30\n", "at most 100"),
        ("qp,bpp,psnr\n22,1,30\nAverage,1,30\n", "line 3 is a summary"),
        ("image,bpp,psnr\na,1,30\nb,2,31\n", "'image' has several values"),
        (
            "qp,tool,bpp,psnr\n1,a,1,30\n2,a,2,33\n1,b,1.5,30\n2,b,3,33\n3,b,4,35\n",
            "'tool' divides",
        ),
        ("codec,speed,bpp,psnr\na,4,1,30\n,,2,33\n,6,1.5,30\n,,3,33\n", "'speed' divides"),
        ("name,bpp,psnr\nvtm,1,30\nVTM,2,31\n", "'VTM' is nearly 'vtm'"),
        ('{"results": {"bpp": [1, 2], "psnr": [30]}}', "bpp has 2, psnr has 1"),
        ('{"results": {"bpp": [1]', "not valid JSON"),
        ('{"curves": [{"name": "a", "points": [{"psnr": 30}]}]}', "points.0.bpp"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(UsageError, match=f"mine.txt.*{message}"):
        read(tmp_path, content)


def test_a_file_is_a_curve_an_anchor_and_a_plotted_line(cli):
    Path("vtm.json").write_text(json.dumps({"name": "VTM", "results": FIGURES}))
    Path("half.csv").write_text("bpp,psnr\n0.0625,28.5\n0.625,37.25\n")
    options = "--codecs", "none", "--quality", 30, "--anchor", "vtm", "--plot", "r.svg"
    out = cli("eval", ".", "--curve", "vtm.json", "--curve", "Mine=half.csv", *options).out
    assert "BD-rate against VTM" in out
    assert "Mine -50.00%" in " ".join(out.split())
    assert "<!-- Mine -->" in Path("r.svg").read_text()


def test_saved_results_are_curves_for_the_same_images_only(cli):
    Image.fromarray(photograph()[::-1]).save("other.png")
    lic_zoo.evaluate("photo.png", {"q": quantizers()}, codecs="jpeg", json="old.json")
    Path("photo.png").rename("moved.png")
    results = lic_zoo.evaluate("moved.png", {"q": quantizers()}, codecs="jpeg", curves="old.json")
    assert [curve["name"] for curve in results.curves] == ["q", "JPEG", "q (old)"]
    for image, crop in (("other.png", None), ("moved.png", 64)):
        with pytest.raises(UsageError, match="other images"):
            lic_zoo.evaluate(image, {"q": quantizers()}, crop=crop, curves="old.json")


def test_results_of_release_0_2_open_with_their_small_image_left_out_of_ms_ssim():
    rows = json.loads(RELEASED.read_text())["images"]
    large = [row for row in rows if row["ms_ssim"] and row["curve"] == "lite"]
    lite, jpeg = read_curves(RELEASED).curves
    assert values(lite, "ms-ssim") == [(row["bpp"], row["ms_ssim"]) for row in large]
    assert (jpeg["name"], len(in_db(jpeg, "psnr")), len(in_db(jpeg, "ms-ssim-db"))) == (
        "JPEG",
        6,
        6,
    )
    made = lic_zoo.report(RELEASED, anchor="lite", metric="psnr")
    assert made.bd_rates[0]["percent"] > 20


def test_results_of_release_0_3_open_with_the_same_bd_rates():
    file = RELEASED.with_name("results-0.3.json")
    before = {(r["curve"], r["metric"]): r for r in json.loads(file.read_text())["bd_rates"]}
    now = {(r["curve"], r["metric"]): r for r in lic_zoo.report(file).bd_rates}
    assert now.keys() == before.keys() >= {("toy", "absolute"), ("other", "psnr")}
    for key, result in before.items():
        assert now[key]["percent"] == pytest.approx(result["percent"])
    assert now["toy", "psnr"]["interval"] == pytest.approx(before["toy", "psnr"]["interval"])


def test_a_column_of_encoders_names_the_curves_and_one_of_widths_does_not_split_them(tmp_path):
    curves = read(tmp_path, "encoder,bpp,psnr\nVTM,0.1,27\nVTM,0.6,33\nJPEG,0.3,27\nJPEG,1,33\n")
    assert [curve["name"] for curve in curves] == ["VTM", "JPEG"]
    (curve,) = read(tmp_path, "N,bpp,psnr\n128,0.1,27\n128,0.3,30\n192,0.6,33\n192,1,36\n")
    assert len(curve["points"]) == 4


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        ("0.5;1,234.5", 1234.5),
        ("0.5;1,234", 1234),
        ("0.5;1.234", 1.234),
        ("0.5;1'234.5", 1234.5),
        ("0,5;1.234,5", 1234.5),
        ("0,5;1 234,5", 1234.5),
        ("0,5;1,234", 1.234),
    ],
)
def test_a_time_may_have_thousands_separators(tmp_path, cells, seconds):
    (curve,) = read(tmp_path, f"psnr;bpp;encoding_time\n30;{cells}\n")
    assert curve["points"][0]["encode_seconds"] == seconds


def test_a_column_of_another_metric_is_read_when_it_is_asked_for(cli):
    Path("luma.csv").write_text("name,bpp,PSNR_Y (dB)\na,1,30\na,2,33\nb,0.5,30\nb,1,33\n")
    (result,) = lic_zoo.report(curves="luma.csv", metric="psnr-y").bd_rates
    assert result["percent"] == pytest.approx(-50)
