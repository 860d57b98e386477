import functools
import inspect
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from helpers import as_batch, narrow, photograph, run_python
from PIL import Image
from runs import TORCHRUN, assert_same_weights, log, terminate_at, weights

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._network.estimate import TrainingEstimate, bits
from lic_zoo._recipe.schema import resolve
from lic_zoo._training.schedule import read_schedule
from lic_zoo.components import LappedTransform, MeanSquaredError


@pytest.mark.parametrize(
    ("name", "stages"),
    [("mlic++", ["full"]), ("dcae", ["full"]), ("mlicv2", ["hyperprior", "full", "skip"])],
)
def test_the_papers_schedules_run_through_all_their_stages(train, name, stages):
    train(name, f"--steps {5 * len(stages) - 2 * ('skip' in stages)} --lambda 0.013 --batch-size 1")
    steps = log("step")
    assert list(dict.fromkeys(line["stage"] for line in steps)) == stages
    assert {line["crop"] for line in steps} == ({256} if name == "dcae" else {256, 512})
    assert len({line["learning_rate"] for line in steps if line["stage"] == "full"}) > 1
    for file in ("run/last.safetensors", "run/best.safetensors"):
        model = lic_zoo.load_model(file)
        assert model.recipe["lmbda"] == 0.013
        assert model.recipe["entropy_model"]["contexts"]
    recorded = native.read_header("run/last.safetensors").training
    assert (recorded["position"]["step"], recorded["plan"]["seed"]) == (len(steps), 0)
    if name == "mlicv2":
        assert weights()["entropy_model.skip.networks.0.0.4.weight"].any()


def test_the_drops_fall_at_the_papers_steps():
    stage = read_schedule("mlic++").stages[0]
    rates = [
        stage.learning_rate_at(step / 2e6) for step in (1_499_999, 1_500_000, 1_800_000, 1_999_999)
    ]
    assert rates == [1e-4, 3e-5, 1e-5, 1e-6]
    assert [stage.crop_at(step / 2e6) for step in (1_199_999, 1_200_000)] == [256, 512]


@pytest.mark.parametrize(
    ("name", "stop"), [("mlicv2", 2), ("mlicv2", 4), ("mlicv2", 5), ("lite", 3)]
)
def test_sigterm_saves_and_the_resumed_run_ends_the_same(train, name, stop, monkeypatch):
    options = "--steps 8 --crop 64 --lambda 0.002:0.05"
    train(name, options, out="whole")
    terminate_at(stop, monkeypatch)
    assert f"step {stop}" in train(name, options, code=143).out
    train(name, options + " --resume --workers 1")
    assert_same_weights("run", "whole")
    assert log("step") == log("step", "whole")


def test_weights_that_a_later_stage_sets_aside_survive_a_resume(train, monkeypatch):
    stage = {"name": "a", "steps": 2, "learning_rate": 1e-3, "crop": 64}
    stages = [stage, {**stage, "overrides": {"entropy_model.residual": None}}, stage]
    Path("aside.yaml").write_text(json.dumps({"stages": stages}))
    options = "--schedule aside.yaml --lambda 0.01"
    train("mlic", options, out="whole")
    terminate_at(3, monkeypatch)
    train("mlic", options, code=143)
    train("mlic", options + " --resume")
    assert_same_weights("run", "whole")


@pytest.mark.slow
def test_a_killed_run_resumes_from_its_last_save(train):
    options = ["--steps", "60", "--crop", "32", "--save-every", "7"]
    train("lite", " ".join(options), out="whole")
    process = subprocess.Popen(
        [sys.executable, "-m", "lic_zoo", *train.arguments("lite"), *options]
    )
    while process.poll() is None and not Path("run/last.safetensors").exists():
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    train("lite", " ".join([*options, "--resume"]))
    assert_same_weights("run", "whole")


def test_two_ranks_end_with_equal_weights_and_one_checkpoint(train):
    Path("rank.py").write_text("""
import os, pathlib, runpy, torch
from lic_zoo._training.trainer import Trainer

def run(self, original=Trainer.run):
    result = original(self)
    tensors = [torch.ones(n, 2) * n for n in (3, 1, 2)]
    own = {tensors[i]: 2 * tensors[i] for i in self._group.own_indexes(tensors)}
    assert [t.sum() for t in self._group.exchange(own, tensors).values()] == [36, 4, 16]
    pathlib.Path("identity" + os.environ["RANK"]).write_text(self._full_model.identity().hex())
    return result

Trainer.run = run
runpy.run_module("lic_zoo", run_name="__main__")
""")
    arguments = [*train.arguments("lite"), "--steps", 4, "--crop", 32]
    result = run_python(*TORCHRUN, "rank.py", *arguments, timeout=300)
    assert result.returncode == 0, result.stderr
    assert "warning:" not in result.stderr
    saved = lic_zoo.load_model("run/last.safetensors").identity().hex()
    assert Path("identity0").read_text() == Path("identity1").read_text() == saved
    assert [line["step"] for line in log("step")] == [1, 2, 3, 4]


@pytest.mark.slow
def test_the_log_of_several_processes_has_the_means_of_the_whole_batch(train):
    """Rank 0 always gets the lower qualities, so its own crops would score several dB less."""
    arguments = ["train", "lite", *train.arguments("lite")[2:], "--warm-start", "lite"]
    arguments += ["--steps", 8, "--crop", 64, "--learning-rate", 1e-9]
    train.cli(*arguments, "--out", "one")
    assert run_python(*TORCHRUN, "-m", "lic_zoo", *arguments, timeout=300).returncode == 0
    one, two = (sum(line["psnr"] for line in log("step", out)) / 8 for out in ("one", "run"))
    assert two == pytest.approx(one, abs=1.5)


def test_a_schedule_in_minutes_ends_in_time_unless_steps_are_given(train):
    stage = {"name": "a", "steps": 10**6, "learning_rate": 1e-3, "crop": 32}
    Path("timed.yaml").write_text(json.dumps({"minutes": 0.002, "stages": [stage]}))
    train("lite", "--schedule timed.yaml")
    assert native.read_header("run/last.safetensors").training["position"]["seconds"] >= 0.12
    train("lite", "--schedule timed.yaml --steps 3 --force")
    assert len(log("step")) == 3


def test_a_misspelt_option_is_named():
    with pytest.raises(lic_zoo.LicError, match="Did you mean 'batch_size'"):
        lic_zoo.train("lite", data="data", out="run", batchsize=2)


def test_a_schedule_is_found_beside_its_recipe_or_where_it_is_typed(train, cli):
    Path("mine").mkdir()
    Path("mine/recipe.yaml").write_text(yaml.safe_dump(narrow("lite", schedule="plan.yaml")))
    for path, name in (("mine/plan.yaml", "beside"), ("plan.yaml", "typed")):
        stage = {"name": name, "steps": 1, "learning_rate": 1e-3, "crop": 32}
        Path(path).write_text(yaml.safe_dump({"batch_size": 1, "stages": [stage]}))
    for name, options in (("beside", []), ("typed", ["--schedule", "plan.yaml"])):
        cli("train", "mine/recipe.yaml", "--data", "data", "--out", name, *options)
        assert [line["stage"] for line in log("step", name)] == [name]


def test_warm_start_with_a_frozen_part(train):
    train("lite", "--steps 2 --crop 32", out="first")
    train("lite", "--steps 2 --crop 32 --warm-start first/last.safetensors --freeze transform")
    changed = {
        name.split(".")[0] for name, t in weights().items() if not t.equal(weights("first")[name])
    }
    assert changed == {"entropy_model"}


def test_ms_ssim_mixed_precision_tensorboard_and_a_time_budget(train):
    train("lite", "--minutes 0.005 --crop 176 --metric ms-ssim --lambda 8.73 --amp --tensorboard")
    assert {line["stage"] for line in log("step")} == {"joint", "symbols"}
    assert lic_zoo.load_model("run/last.safetensors").recipe["metric"] == "ms-ssim"
    assert list(Path("run/tensorboard").iterdir())


def test_a_step_that_is_not_finite_is_skipped(train, monkeypatch):
    factors, distortion = iter([1, torch.nan]), MeanSquaredError.forward
    monkeypatch.setattr(MeanSquaredError, "forward", lambda *a: distortion(*a) * next(factors, 1))
    train("lite", "--steps 4 --crop 32")
    assert [(line["step"], line["loss"]) for line in log("skipped")] == [(2, None)]
    assert all(tensor.isfinite().all() for tensor in weights().values())


def test_bad_pictures_are_counted(train):
    Path("data/a.png").write_text("text")
    Path("data/b.jpg").write_bytes(Path("data/0.jpg").read_bytes()[:2000])
    Image.new("RGB", (8, 80)).save("data/c.png")
    said = train("lite", "--steps 12 --crop 32").err
    assert "1 unreadable, 1 too small" in said
    assert "1 more that failed to decode" in said


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dcae", "", "the authors use 0.0018"),
        ("lite", "--metric ms-ssim --crop 128", "at least 161"),
        ("lite", "--crop 600", "4 too small"),
        ("lite", "--freeze transfrom", "Did you mean 'transform'"),
        ("lite", "--freeze *", "every part is frozen"),
        ("lite", "--steps 1", "has 2 stages"),
        ("lite", "--data data=0.5 --data data=0.6", "add up to 1.1"),
        ("lite", "--validation nowhere", "not a folder"),
        ("lite", "--validation data", "is also a validation image"),
        ("lite", "--workers -1", "workers is -1"),
        ("lite", "--schedule lit", "Did you mean 'lite'"),
    ],
)
def test_what_cannot_work_fails_before_the_first_step(train, name, options, message):
    assert message in train(name, options, code=1).err
    assert not Path("run").exists()


def test_an_existing_run_is_protected(train):
    train("lite", "--steps 2 --crop 32")
    assert "--resume" in train("lite", "--steps 2 --crop 32", code=1).err
    assert "another seed" in train("lite", "--steps 2 --crop 32 --seed 1 --resume", code=1).err
    train("lite", "--steps 3 --crop 32 --force")
    assert len(log("step")) == 3


@pytest.mark.parametrize("swapped", [False, True])
def test_the_trainer_lowers_the_loss(folder, tmp_path, swapped):
    recipe = narrow("lite")
    recipe["transform"]["latent_channels"] = 192
    options = {"data": folder, "out": tmp_path, "crop": 96, "batch_size": 2, "force": True}
    if swapped:
        recipe = {"extends": "lite", "entropy_model": "hyperprior-small"}
        options |= {"warm_start": "lite", "freeze": "transform"}
    losses = []
    for steps in (2, 60):
        lic_zoo.train(recipe, steps=steps, **options)
        losses.append(log("validation", tmp_path)[-1]["loss"])
    assert losses[1] < 0.99 * losses[0]


@pytest.mark.parametrize("draws", [2, 4, 8])
def test_more_draws_of_noise_keep_the_mean_rate_and_steady_its_gradient(draws):
    model = lic_zoo.build_model("lite", pretrained=True).train()
    rate = model.rate_settings(50)
    y = model.analyze(as_batch(photograph(64, 64)), rate)
    torch.manual_seed(0)

    def rates(draws, count):
        relaxed = functools.partial(TrainingEstimate, noise_draws=draws)
        _, estimate = model.quantize(model.to_latents(y, rate), rate, relaxed, skip=False)
        return [bits(estimate.likelihoods()) for _ in range(count)]

    def unsteadiness(draws):
        found = [torch.autograd.grad(one, y, retain_graph=True)[0] for one in rates(draws, 3)]
        return torch.stack(found).var(0).sum()

    with torch.no_grad():
        single, averaged = (torch.cat(rates(number, 200)) for number in (1, draws))
    assert abs(averaged.mean() - single.mean()) < 4 * single.std() / 200**0.5
    assert unsteadiness(draws) < 0.5 * unsteadiness(1) / draws  # Half that of independent draws.


def test_a_schedules_draws_of_noise_reach_the_loss(folder, tmp_path):
    rates = []
    for draws in (1, 4):
        stage = {"name": "only", "steps": 1, "learning_rate": 1e-4, "crop": 32}
        path, out = tmp_path / "short.yaml", tmp_path / str(draws)
        path.write_text(yaml.safe_dump({"noise_draws": draws, "stages": [stage]}))
        lic_zoo.train(narrow("lite"), data=folder, out=out, schedule=str(path), batch_size=2)
        rates.append(log("step", out)[0]["bpp"])
    assert rates[0] != rates[1]
    assert rates[0] == pytest.approx(rates[1], rel=0.05)


def test_a_frozen_transform_is_neither_differentiated_nor_run_backwards(folder, tmp_path):
    calls = []

    @lic_zoo.register("transform", "watched")
    class Watched(LappedTransform):
        def analyze(self, x, rate):
            y = super().analyze(x, rate)
            calls.append(("analyze", y.requires_grad))
            return y

        def synthesize(self, y_hat, rate):
            calls.append(("synthesize", torch.is_grad_enabled()))
            return super().synthesize(y_hat, rate)

    recipe = narrow("lite")
    recipe["transform"]["type"] = "watched"
    options = {"steps": 3, "crop": 32, "freeze": "transform"}
    options["callback"] = lambda record: record["event"] == "data" and calls.clear()
    lic_zoo.train(recipe, data=folder, out=tmp_path, **options)
    assert calls == [("analyze", False)] * 4 + [("synthesize", False)]  # The last two validate.


def test_train_takes_a_model_and_returns_the_best_one(lite, folder, tmp_path, capsys):
    model = lic_zoo.build_model(
        "lite", {"entropy_model.contexts.new": "checkerboard"}, warm_start=lite
    )
    before = model.identity()
    trained = lic_zoo.train(
        model, data=folder, out=tmp_path, steps=3, crop=32, freeze=["transform"]
    )
    assert "the schedule is 'entropy'" in capsys.readouterr().err
    last = lic_zoo.load_model(tmp_path / "last.safetensors")
    assert model.identity() == before != last.identity()
    first_loss, last_loss = (line["loss"] for line in log("validation", tmp_path))
    assert trained.identity() == (last.identity() if last_loss < first_loss else before)
    assert trained.identity() == lic_zoo.load_model(tmp_path).identity()
    assert not trained.training
    torch.testing.assert_close(last.transform.state_dict(), lite.transform.state_dict())


@pytest.mark.parametrize("function", ["train", "evaluate"])
def test_python_has_every_option_of_the_command(function):
    from lic_zoo._cli import evaluate, train

    command = {"train": train.train, "evaluate": evaluate.evaluate}[function]
    spelt_otherwise = {"recipe", "folder", "assignments", "compiled", "no_refiners", "no_tiles"}
    spelt_otherwise |= {"context"}  # Typer passes it, and it is no option.
    as_fields = {"lmbda", "metric", "schedule"} if function == "train" else set()
    ours = set(inspect.signature(getattr(lic_zoo, function)).parameters)
    assert set(inspect.signature(command).parameters) - ours <= spelt_otherwise | as_fields


def test_a_notebook_gets_a_progress_bar(folder, tmp_path, monkeypatch, capsys):
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, steps=2, crop=32)
    assert "Training: 100%" in capsys.readouterr().err


def test_the_papers_batch_sizes():
    sizes = {
        name: read_schedule(resolve(name).schedule).batch_size
        for name in ("mlic", "mlic+", "mlic++")
    }
    assert sizes == {"mlic": 8, "mlic+": 8, "mlic++": 32}
