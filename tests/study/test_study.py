import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import narrow, run_python
from PIL import Image
from runs import TORCHRUN, terminate_at

import lic_zoo
from lic_zoo._evaluation.results import PSNR, STANDARD, Results, mean_curves
from lic_zoo._study.study import Job, jobs_of, joined, read_study
from lic_zoo._training import trainer
from lic_zoo._training.schedule import read_schedule
from lic_zoo.errors import UsageError

STUDY = """
base: lite
warm_start: lite
freeze: [transform]
steps: 2
crop: 32
batch_size: 1
qualities: [30, 60]
seeds: [0]
more_seeds: {no: [1]}
variants:
  no:
  broken: {entropy_model.contexts.new: nonsense}
  1e-3: {entropy_model.quantizer.rate_weight: 0.4}
"""


@pytest.fixture
def arguments(cli, folder):
    Path("study.yaml").write_text(STUDY)
    return ["study", "study.yaml", "--data", folder, "--test", "photo.png", "--out", "out"]


def saved():
    return json.loads(Path("out/results.json").read_text("utf-8"))


@pytest.mark.slow
def test_a_study_resumes_goes_past_a_failure_and_reports_real_files(cli, arguments, monkeypatch):
    with monkeypatch.context() as patch:
        terminate_at(1, patch)
        cli(*arguments, code=143)
    steps, batch = [], trainer.Trainer._next_batch
    monkeypatch.setattr(trainer.Trainer, "_next_batch", lambda *a: steps.append(1) or batch(*a))
    assert "Unknown context 'nonsense'" in cli(*arguments, code=1).out
    assert len(steps) == 5
    first = saved()
    assert [(c["name"], len(c["seeds"])) for c in first["curves"]] == [("no", 2), ("1e-3", 1)]
    assert [failure["curve"] for failure in first["failures"]] == ["broken"]
    assert first["curves"][1]["parameters"] == pytest.approx(3.46e6, rel=0.01)
    runs = {"no": next(Path("out").glob("no-*/seed-0")), "other": next(Path("out").glob("1e-3*/*"))}
    (direct,) = lic_zoo.evaluate("photo.png", runs, qualities=[30, 60]).bd_rates
    (result,) = first["bd_rates"]
    assert result["percent"] == pytest.approx(direct["percent"], abs=0.5)
    assert direct["percent"] > 1
    assert f"{result['percent']:+.2f}%" in cli("report", "out", "--out", "paper").out
    assert Path("out/results.csv").read_bytes() == Path("paper/bd-rates.csv").read_bytes()
    assert Image.open("out/results.png").width > 500
    cli(*arguments, code=1)
    again = saved()
    assert [c.pop("reused_runs") for c in (*first["curves"], *again["curves"])] == [0, 0, 2, 1]
    assert (len(steps), again) == (5, first)


def test_a_variant_that_fell_back_to_its_starting_weights_is_named(arguments, folder):
    variants = "learning_rate: 10\nvariants:\n  control:\n  twin:\n"
    Path("study.yaml").write_text(STUDY.partition("more_seeds")[0] + variants)
    results = lic_zoo.study("study.yaml", data=folder, test="photo.png", out="out")
    for text in (str(results), str(lic_zoo.report("out")), Path("out/results.txt").read_text()):
        assert "did not improve 1 of the runs of twin" in text


SCRIPT = """
import lic_zoo
from lic_zoo.components import CheckerboardContext
from lic_zoo.interfaces import Metric

@lic_zoo.register("context", "mine")
class Mine(CheckerboardContext):
    pass

@lic_zoo.register("metric", "absolute")
class Absolute(Metric):
    def forward(self, x_hat, x):
        return (x_hat - x).abs().mean((1, 2, 3))

for _ in range(2):
    results = lic_zoo.study(
        "study.yaml", data="mix", test="mix/test", out="out", metric=["absolute", "psnr"]
    )
    print("reused", [curve["reused_runs"] for curve in results.curves])
"""


@pytest.mark.slow
def test_a_script_goes_from_its_own_components_to_a_report_and_spares_the_test_images(cli, folder):
    shutil.copytree(folder, "mix")
    Path("mix/test").mkdir()
    for name in ("mix/test/photo.png", "mix/copy.png"):
        shutil.copy("photo.png", name)
    variants = "variants:\n  control:\n  mine: {entropy_model.contexts.new: mine}\n"
    Path("study.yaml").write_text(STUDY.partition("more_seeds")[0] + variants)
    Path("script.py").write_text(SCRIPT)
    result = run_python("script.py", timeout=300)
    assert "reused [0, 0]\nreused [1, 1]" in result.stdout, result.stderr
    assert "3 training images" in result.stderr
    made = lic_zoo.report("out")
    assert {(r["curve"], r["metric"]) for r in made.bd_rates} == {
        ("mine", "psnr"),
        ("mine", "absolute"),
    }


def test_a_study_of_release_0_3_opens_with_the_figures_of_its_table():
    folder = Path(__file__).with_name("study-0.3")
    with open(folder / "results.csv", encoding="utf-8") as file:
        control, other = csv.DictReader(file)
    (result,) = lic_zoo.report(folder, metric="psnr").bd_rates
    assert (result["anchor"], result["curve"]) == ("control", "Other Weight")
    assert result["within_noise"] is (other["within_noise"] == "yes")
    found = result["percent"], *result["interval"], result["estimated_percent"]
    keys = "bd_rate", "interval_low", "interval_high", "estimated_bd_rate"
    assert found == pytest.approx([float(other[key]) for key in keys], abs=1e-4)
    assert result["anchor_seed_deviation"] == pytest.approx(float(control["spread"]), abs=1e-4)


@pytest.mark.slow
def test_under_torchrun_the_processes_share_runs_over_lambda(arguments):
    Path("base.yaml").write_text(json.dumps(narrow("lite", lmbda=0.01)))
    study = {"base": "base.yaml", "steps": 2, "crop": 32, "lmbdas": [0.002, 0.05]}
    Path("study.yaml").write_text(yaml.safe_dump(study | {"variants": {"only": {}}}))
    result = run_python(*TORCHRUN, "-m", "lic_zoo", *arguments, timeout=300)
    assert result.stderr.count("Run 1 of 2") == result.stderr.count("Run 2 of 2") == 1
    assert result.stdout.count("BD-rate against") == 1
    runs = sorted(Path("out").glob("only-*/*"))
    assert [lic_zoo.load_model(run).recipe["lmbda"] for run in runs] == [0.002, 0.05]
    assert [len(points) for points in saved()["curves"][0]["seeds"]] == [2]


def outcome(factor, scatter=0.0, qualities=(30, 35)):
    """Return the results of a run whose rates are `factor` times the usual ones."""
    rows = [
        {"curve": "model", "setting": str(bpp), "image": str(n), "psnr": psnr}
        | {"bpp": bpp * factor + scatter * (-1) ** n, "estimated_bpp": bpp * factor**2}
        for bpp, psnr in enumerate(qualities, 1)
        for n in range(4)
    ]
    facts = {"test_set": {"name": "$"}, "metrics": [PSNR], "axes": [STANDARD[PSNR]]}
    return Results(rows, mean_curves(rows), **facts)


def test_the_spread_is_over_seeds_against_the_anchors_mean():
    factors = {("a", 0): 0.99, ("a", 1): 1.01, ("b", 0): 0.88, ("b", 1): 0.92}
    results = joined({Job(*key, None, None): outcome(factor) for key, factor in factors.items()})
    (result,) = results.bd_rates
    figures = [result[key] for key in ("percent", "seed_deviation", "anchor_seed_deviation")]
    assert figures == pytest.approx([-10, 8**0.5, 2**0.5])
    assert "WITHIN NOISE" in str(results)


@pytest.mark.parametrize(
    ("by_image", "by_seed", "within_noise"),
    [(0.001, 0.001, False), (0.05, 0.001, True), (0.001, 0.02, True)],
)
def test_a_difference_is_within_the_noise_of_the_images_or_of_the_seeds(
    by_image, by_seed, within_noise
):
    outcomes = {
        Job(label, seed, None, None): outcome(factor + by_seed * (-1) ** seed, scatter)
        for label, factor, scatter in (("a", 1, 0), ("b", 0.98, by_image))
        for seed in (0, 1)
    }
    (result,) = joined(outcomes).bd_rates
    assert (result["percent"], result["estimated_percent"]) == pytest.approx((-2, -3.96), abs=0.01)
    assert result["within_noise"] is within_noise
    (result,) = joined({job: each for job, each in outcomes.items() if job.seed == 0}).bd_rates
    assert result["within_noise"] is (True if by_image > 0.01 else None)


def test_a_failed_anchor_gives_no_results():
    with pytest.raises(UsageError, match=r"the anchor 'a' failed.*No memory"):
        joined({Job("a", 0, None, None): "No memory.", Job("b", 0, None, None): outcome(1)})


def test_the_plot_of_differences_marks_what_was_measured_and_shows_the_seeds():
    factors = {("a", 0): 1, ("b", 0): 0.97, ("b", 1): 0.99}
    runs = {Job(*key, None, None): outcome(f, 0, (30, 33.3, 35)) for key, f in factors.items()}
    (figure,) = lic_zoo.report(joined(runs)).figures.values()
    _, line = figure.axes[1].lines
    marked = line.get_xydata()[line.get_markevery()]
    np.testing.assert_allclose(marked, [(30, -2), (33.3, -2), (35, -2)])
    (band,) = figure.axes[1].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-3, -1))


def test_labels_stay_text_in_every_format():
    labels = ["=1+1", "a|b *c* <i>", r"50% & $x_1$ \input{x}", '_two\nlines, "quoted"']
    made = lic_zoo.report(joined({Job(label, 0, None, None): outcome(1) for label in labels}))
    rows = list(csv.reader(io.StringIO(made.tables["csv"], newline="")))[1:]
    assert [row[:2] for row in rows] == [[text, "0.0"] for text in ["'=1+1", *labels[1:]]]
    assert r"| a\|b \*c\* &lt;i&gt; " in made.tables["md"]
    assert len(made.tables["md"].splitlines()) == 7
    assert r"50\% \& \$x\_1\$ \textbackslash{}input\{x\} " in made.tables["tex"]
    for figure in made.figures.values():
        figure.savefig(io.BytesIO(), format="png")


def test_labels_get_folders_of_their_own_inside_the_output():
    folders = [Job(label, 0, None, None).folder for label in ("../a", "A", "a", "/", "")]
    assert len({str(folder).lower() for folder in folders}) == 5
    assert all(len(folder.parts) == 2 and ".." not in folder.parts for folder in folders)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("seeds: [0]", "sedes: [0]"), "Did you mean 'seeds'"),
        (("{no: [1]}", "{on: [1]}"), "'on' is not a variant"),
        (("base: lite", "base: mlic"), "at least two values under lmbdas"),
        (("[30, 60]", "[30]"), "at least two qualities"),
    ],
)
def test_a_study_that_cannot_work_is_refused_before_any_run(cli, arguments, change, message):
    Path("study.yaml").write_text(STUDY.replace(*change))
    assert message in cli(*arguments, code=1).err
    assert not Path("out").exists()


def test_the_committed_study_has_seven_models_and_two_second_seeds():
    study = read_study(Path(__file__).parents[2] / "recipes/studies/entropy-models.yaml")
    assert (len(study.variants), len(jobs_of(study))) == (7, 9)
    assert study.steps >= 1500
    assert read_schedule(study.schedule).optimizer == "soap"
