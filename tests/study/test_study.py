import csv
import json
from pathlib import Path

import pytest
import yaml
from helpers import narrow, run_python
from PIL import Image
from runs import TORCHRUN, terminate_at

import lic_zoo
from lic_zoo._study import results_table, summary
from lic_zoo._study.spec import Job, jobs_of, read_study
from lic_zoo._training import trainer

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
  1e-3: {entropy_model.rate_weight: 0.4}
"""


@pytest.fixture
def arguments(cli, folder):
    Path("study.yaml").write_text(STUDY)
    return ["study", "study.yaml", "--data", folder, "--test", "photo.png", "--out", "out"]


def results():
    with open("out/results.csv", encoding="utf-8") as file:
        return {row["variant"]: row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_a_study_resumes_goes_past_a_failure_and_reports_real_files(cli, arguments, monkeypatch):
    with monkeypatch.context() as patch:
        terminate_at(1, patch)
        cli(*arguments, code=143)
    steps, step = [], trainer.Trainer._step
    monkeypatch.setattr(trainer.Trainer, "_step", lambda *a: steps.append(1) or step(*a))
    assert "Unknown context 'nonsense'" in cli(*arguments, code=1).out
    assert len(steps) == 5
    rows = results()
    assert [(label, row["seeds"]) for label, row in rows.items()] == [
        ("no", "2"),
        ("broken", "0"),
        ("1e-3", "1"),
    ]
    assert float(rows["no"]["bd_rate"]) == 0
    assert rows["no"]["spread"]
    assert int(rows["1e-3"]["parameters"]) == pytest.approx(3.46e6, rel=0.01)
    runs = {"no": next(Path("out").glob("no-*/seed-0")), "other": next(Path("out").glob("1e-3*/*"))}
    (direct,) = lic_zoo.evaluate("photo.png", runs, qualities=[30, 60]).bd_rates
    assert float(rows["1e-3"]["bd_rate"]) == pytest.approx(direct["percent"], abs=0.5)
    assert direct["percent"] > 1
    assert Image.open("out/results.png").width > 500
    cli(*arguments, code=1)
    assert [row.pop("reused_runs") for row in rows.values()] == ["0", "0", "0"]
    again = results()
    assert [row.pop("reused_runs") for row in again.values()] == ["2", "0", "1"]
    assert (len(steps), again) == (5, rows)


@pytest.mark.slow
def test_under_torchrun_the_processes_share_runs_over_lambda(arguments):
    Path("base.yaml").write_text(json.dumps(narrow("lite", lmbda=0.01)))
    study = {"base": "base.yaml", "steps": 2, "crop": 32, "lmbdas": [0.002, 0.05]}
    Path("study.yaml").write_text(yaml.safe_dump(study | {"variants": {"only": {}}}))
    result = run_python(*TORCHRUN, "-m", "lic_zoo", *arguments, timeout=300)
    assert result.stderr.count("Run 1 of 2") == result.stderr.count("Run 2 of 2") == 1
    assert result.stdout.count("BD-rates are against") == 1
    runs = sorted(Path("out").glob("only-*/*"))
    assert [lic_zoo.load_model(run).recipe["lmbda"] for run in runs] == [0.002, 0.05]
    assert results()["only"]["seeds"] == "1"


def test_the_spread_is_over_seeds_against_the_anchors_mean():
    def outcome(factor):
        points = [{"bpp": b * factor, "psnr": p, "ms_ssim": None} for b, p in ((1, 30), (2, 35))]
        return {"points": points, "rows": [], "parameters": 1, "macs": 1, "decode_seconds": 1}

    factors = {("a", 0): 0.99, ("a", 1): 1.01, ("b", 0): 0.88, ("b", 1): 0.92}
    outcomes = {Job(*key, None, None): outcome(factor) for key, factor in factors.items()}
    figures = [(line.bd_rate, line.seed_deviation) for line in summary.summarise(outcomes, "psnr")]
    assert figures == [pytest.approx((0, 2**0.5)), pytest.approx((-10, 8**0.5))]


@pytest.mark.parametrize(
    ("by_image", "by_seed", "within_noise"),
    [(0.001, 0.001, False), (0.05, 0.001, True), (0.001, 0.02, True)],
)
def test_a_difference_is_within_the_noise_of_the_images_or_of_the_seeds(
    by_image, by_seed, within_noise
):
    def outcome(factor, scatter):
        points = [
            {"bpp": b * factor, "estimated_bpp": b * factor**2, "psnr": p, "setting": str(p)}
            for b, p in ((1, 30), (2, 35))
        ]
        rows = [
            point | {"image": str(n), "bpp": point["bpp"] + scatter * (-1) ** n}
            for point in points
            for n in range(4)
        ]
        return {"points": points, "rows": rows, "parameters": 1, "macs": 1, "decode_seconds": 1}

    outcomes = {
        Job(label, seed, None, None): outcome(factor + by_seed * (-1) ** seed, scatter)
        for label, factor, scatter in (("a", 1, 0), ("b", 0.98, by_image))
        for seed in (0, 1)
    }
    _, line = summary.summarise(outcomes, "psnr")
    assert (line.bd_rate, line.estimated_bd_rate) == pytest.approx((-2, -3.96), abs=0.01)
    assert line.within_noise is within_noise
    one_seed = {job: outcome for job, outcome in outcomes.items() if job.seed == 0}
    assert summary.summarise(one_seed, "psnr")[1].within_noise is (
        True if by_image > 0.01 else None
    )


def test_labels_stay_text_in_every_format(tmp_path):
    labels = ["=1+1", "a|b *c* <i>", r"50% & $x_1$ \input{x}", '_two\nlines, "quoted"']
    curve = summary.Curve("", [{"bpp": 1, "psnr": 30, "ms_ssim": None}])
    lines = [summary.Line(label, 1, -1.5, curves=[curve]) for label in labels]
    results_table.write_results(lines, "psnr", "$", tmp_path)
    with open(tmp_path / "results.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    assert [row[:2] for row in rows] == [[text, "-1.5"] for text in ["'=1+1", *labels[1:]]]
    markdown, latex = ((tmp_path / f"results.{s}").read_text("utf-8") for s in ("md", "tex"))
    assert r"| a\|b \*c\* &lt;i&gt; " in markdown
    assert len(markdown.splitlines()) == 6
    assert r"50\% \& \$x\_1\$ \textbackslash{}input\{x\} " in latex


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
