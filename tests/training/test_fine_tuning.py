"""Runs that start from trained weights."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import as_batch, lively, narrow, photograph
from runs import log, weights

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._network.estimate import bits
from lic_zoo._training.config import Config
from lic_zoo._training.schedule import read_schedule
from lic_zoo.errors import UsageError

QUICK = {"steps": 2, "crop": 32, "batch_size": 2}


def quality_of(lmbda):
    return 1 + 99 * math.log(lmbda / 0.0007) / math.log(0.2 / 0.0007)


@pytest.mark.parametrize(
    ("fields", "quality", "for_mse"),
    [
        ({"lmbda": 0.0018}, None, 0.0018),
        ({"lmbda": [0.002, 0.01]}, 100, 0.01),
        ({"lmbda": 64, "metric": "ms-ssim"}, None, 0.05),
    ],
)
@torch.no_grad()
def test_a_warm_start_to_another_lambda_starts_where_its_source_is(
    lite, tmp_path, caplog, fields, quality, for_mse
):
    lic_zoo.build_model("lite", warm_start=lite, **fields).save(tmp_path / "new.safetensors")
    assert "The output is unchanged" in caplog.text
    model, x = lic_zoo.load_model(tmp_path / "new.safetensors"), as_batch(photograph(64, 64))
    ours, theirs = model(x, quality), lite(x, quality_of(for_mse))
    assert bits(ours["likelihoods"]) == pytest.approx(bits(theirs["likelihoods"]), rel=0.005)
    torch.testing.assert_close(ours["x_hat"], theirs["x_hat"], atol=0.01, rtol=0)
    decoded = model.decompress(**model.compress(x, quality))["x_hat"]
    torch.testing.assert_close(decoded, ours["x_hat"].clamp(0, 1), atol=0.01, rtol=0)
    assert model.rates.lmbda(model.rate_settings(quality)) == pytest.approx(np.max(fields["lmbda"]))


def test_weights_with_one_lambda_move_on_to_the_next_and_keep_their_identities_apart(lite):
    first = lic_zoo.build_model("lite", lmbda=0.013, warm_start=lite)
    second = lic_zoo.build_model("lite", lmbda=0.0018, warm_start=first)
    direct = lic_zoo.build_model("lite", lmbda=0.0018, warm_start=lite)
    assert second.rates.offset == pytest.approx(direct.rates.offset, abs=1e-5)
    assert first.identity() != second.identity()


@pytest.mark.parametrize("in_recipe", [False, True])
def test_another_metric_needs_its_own_lambda(folder, tmp_path, in_recipe):
    recipe, fields = {"extends": "lite"}, {}
    (recipe if in_recipe else fields)["metric"] = "ms-ssim"
    with pytest.raises(UsageError, match=r"Usual values are 2\.3 to 64"):
        lic_zoo.train(recipe, data=folder, out=tmp_path / "run", crop=176, **fields)
    assert not (tmp_path / "run").exists()


def test_a_run_that_does_harm_says_so_and_keeps_step_0(cli, folder, lite):
    arguments = ["--data", folder, "--out", "run", "--steps", 2, "--crop", 32, "--batch-size", 1]
    said = cli("train", "lite", "--warm-start", "lite", *arguments, "--learning-rate", 0.1)
    assert "the schedule is 'finetune'" in said.err
    assert "worse than at step 0" in said.out.splitlines()[-1]
    assert "the best checkpoint is step 0" in said.out
    assert [line["step"] for line in log("validation")] == [0, 1, 2]
    assert lic_zoo.load_model("run").identity() == lite.identity()


def test_weights_from_load_state_dict_are_a_warm_start(lite, folder, tmp_path, capsys):
    model = lic_zoo.build_model("lite")
    model.load_state_dict(lite.state_dict())
    lic_zoo.train(model, data=folder, out=tmp_path, **QUICK)
    assert "the schedule is 'finetune'" in capsys.readouterr().err
    assert log("validation", tmp_path)[0]["step"] == 0


def test_the_learning_rate_scales_every_stage_and_drop():
    schedule = read_schedule("mlicv2").adjusted(
        Config.of(model="", data="", out="", learning_rate=1e-5)
    )
    assert [s.learning_rate for s in schedule.stages] == pytest.approx([1e-5, 1e-5, 1e-4])
    assert schedule.stages[1].drops[1500000] == pytest.approx(3e-6)


@pytest.mark.parametrize("side", ["analysis", "synthesis"])
def test_freezing_one_side_and_the_entropy_model_keeps_that_side(folder, tmp_path, side):
    source = lively(narrow("lite")).eval()
    freeze = [f"transform.{side}", "entropy_model"]
    lic_zoo.train(source, data=folder, out=tmp_path, freeze=freeze, **QUICK)
    before = source.state_dict()
    changed = [name for name, t in weights(tmp_path).items() if not t.equal(before[name])]
    other = "synthesis" if side == "analysis" else "analysis"
    assert changed
    assert all(name.startswith(f"transform.{other}.") for name in changed)


def test_snapshots_and_the_callback(folder, tmp_path):
    records = []
    options = QUICK | {"steps": 5, "keep_every": 2, "callback": records.append}
    lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, **options)
    assert records == list(map(json.loads, Path(tmp_path, "log.jsonl").read_text().splitlines()))
    step = next(record for record in records if record["event"] == "step")
    assert all(step[key] > 0 for key in ("images_per_second", "gradient_norm"))
    assert "wait_seconds" in step
    snapshots = sorted(tmp_path.glob("step-*"))
    assert [native.read_header(p).training["position"]["step"] for p in snapshots] == [2, 4]
    assert len({lic_zoo.load_model(path).identity() for path in snapshots}) == 2


@pytest.mark.parametrize("value", [np.float64(0.5), np.int64(3), np.zeros(2)])
def test_numpy_values_beside_the_weights_are_passed_over(tmp_path, value):
    source = lively(narrow("lite"))
    torch.save({"state_dict": source.state_dict(), "loss": value}, tmp_path / "own.pth")
    model = lic_zoo.build_model(narrow("lite"), weights=tmp_path / "own.pth")
    assert model.identity() == source.identity()
