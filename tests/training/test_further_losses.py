"""The losses that a recipe adds to the rate-distortion loss."""

import json
import math
from pathlib import Path

import pytest
import torch
from helpers import narrow, run_python
from runs import TORCHRUN, assert_same_weights, log, terminate_at, weights
from torch import nn

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._registry import registry
from lic_zoo.components import Gaussian
from lic_zoo.interfaces import Context, Loss

QUICK = {"steps": 4, "crop": 32, "batch_size": 2}


class Thumbnail(Loss):
    def __init__(self, layout):
        super().__init__()
        self.draw = nn.Conv2d(sum(layout.slices), 3, 1)

    def forward(self, batch):
        small = nn.functional.adaptive_avg_pool2d(batch.x, batch.y_hat.shape[2:])
        return (self.draw(batch.y_hat) - small).square().mean((1, 2, 3))


class CausalContextAdjustment(Loss):
    """CCA rewards the bits that the contexts save over a second entropy model, which lacks them."""

    def __init__(self, layout):
        super().__init__()
        self.opponent = nn.Conv2d(layout.hyper_channels, 2 * sum(layout.slices), 1)

    def opponent_loss(self, batch):
        mean, log_scale = self.opponent(batch.hyper).chunk(2, 1)
        likelihood = Gaussian().likelihood(batch.y_hat - mean, log_scale.exp(), ()).clamp_min(1e-9)
        return -likelihood.log2().sum((1, 2, 3)) / batch.x[0, 0].numel()

    def forward(self, batch):
        own = -batch.likelihoods["y"].log2().sum((1, 2, 3)) / batch.x[0, 0].numel()
        return own - self.opponent_loss(batch)


def state(out):
    return native.read_tensors(f"{out}/last.safetensors", trainer_state=True)


def schedule(path, *changes, **fields):
    stage = {"name": "only", "steps": 2, "learning_rate": 1e-3}
    path.write_text(json.dumps({"stages": [stage | change for change in changes], **fields}))
    return str(path)


def test_a_loss_is_weighted_by_stage_and_logged_by_name(folder, tmp_path):
    stages = schedule(tmp_path / "s.yaml", {"losses": {"b": 0}}, {"losses": {"a": 0.5}})
    losses = {"a": {"type": "mse", "weight": 0.25}, "b": "psnr-y"}
    options = {"lmbda": 0.01, "losses": losses, "schedule": stages}
    lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, **options, **QUICK)
    first, _, third, _ = log("step", tmp_path)
    assert "loss/b" not in first
    assert first["loss"] == pytest.approx(first["bpp"] + 0.26 * first["loss/a"])
    assert third["loss"] == pytest.approx(third["bpp"] + 0.51 * third["loss/a"] + third["loss/b"])
    last = log("validation", tmp_path)[-1]
    assert last["loss"] == pytest.approx(last["bpp"] + 0.51 * last["loss/a"] + last["loss/b"])


def test_a_metric_as_a_loss_follows_the_lambda_of_each_image(folder, tmp_path):
    """With the central λ as its weight, a second MSE is the same as twice the λ."""
    twice = {"lmbda": [0.002, 0.2]}
    added = {"lmbda": [0.001, 0.1], "losses.again": {"type": "mse", "weight": 0.01}}
    for name, changes in (("twice", twice), ("added", added)):
        lic_zoo.train(narrow("lite"), changes, data=folder, out=tmp_path / name, **QUICK)
    first, second = (log("step", tmp_path / name)[0]["loss"] for name in ("twice", "added"))
    assert first == pytest.approx(second)


def test_a_components_own_terms_are_logged_by_name(folder, tmp_path):
    @lic_zoo.register("context", "penalised")
    class Penalised(Context):
        def __init__(self, layout):
            super().__init__()
            self.size = nn.Parameter(torch.tensor(2.0))

        def width(self, index):
            return 1

        def forward(self, view):
            self.add_loss(self.size.square())
            return view.hyper[:, :1]

        def aux_loss(self):
            return 3 * self.size

    changes = {"entropy_model.contexts.own": "penalised"}
    model = lic_zoo.train(narrow("lite"), changes, data=folder, out=tmp_path, **QUICK)
    first, path = log("step", tmp_path)[0], "entropy_model.contexts.own_.context"
    assert first[f"aux/{path}"] == 6
    assert first[f"added/{path}"] >= 4
    assert model.get_submodule(path).size < 2


def test_a_losss_weights_learn_and_resume_but_stay_out_of_the_model(folder, tmp_path, monkeypatch):
    lic_zoo.register("loss", "thumbnail")(Thumbnail)
    losses = {"losses.small": "thumbnail", "losses.real": {"type": "adversarial", "channels": 2}}
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    model = lic_zoo.train(narrow("lite"), losses, data=folder, out=whole, **QUICK)
    terminate_at(2, monkeypatch)
    with pytest.raises(SystemExit):
        lic_zoo.train(narrow("lite"), losses, data=folder, out=parts, **QUICK)
    halfway = state(parts)
    lic_zoo.train(narrow("lite"), losses, data=folder, out=parts, resume=True, **QUICK)
    assert_same_weights(parts, whole)
    torch.testing.assert_close(state(parts), state(whole), rtol=0, atol=0)
    for name in ("losses.small.draw.weight", "losses.real.opponent.coarse.3.weight"):
        assert not halfway[name].equal(state(whole)[name])

    registry.entries().pop()  # The model needs no plugin for its losses.
    assert "thumbnail" not in lic_zoo.list_components("loss")
    assert weights(whole).keys() == lic_zoo.build_model(narrow("lite")).state_dict().keys()
    assert lic_zoo.load_model(whole / "last.safetensors").identity() == model.identity()


def test_an_opponent_and_the_model_each_follow_only_their_own_loss(folder, tmp_path):
    @lic_zoo.register("loss", "tug")
    class Tug(Loss):
        def __init__(self, layout):
            super().__init__()
            self.opponent = nn.Linear(1, 1, bias=False)
            nn.init.zeros_(self.opponent.weight)

        def forward(self, batch):  # It would push the opponent's weight up.
            return -100 * self.opponent(torch.ones(len(batch.x), 1))[:, 0]

        def opponent_loss(self, batch):  # It would push the reconstruction down.
            pull = self.opponent(torch.ones(len(batch.x), 1))[:, 0]
            return 0.5 * pull + 100 * batch.x_hat.mean()

        def opponent_optimizer(self, parameters):
            return torch.optim.SGD(parameters)

    stages = schedule(tmp_path / "s.yaml", {}, opponent_learning_rate=0.1)
    options = {"data": folder, "schedule": stages, **QUICK}
    lic_zoo.train(narrow("lite"), {"losses.tug": "tug"}, out=tmp_path / "with", **options)
    lic_zoo.train(narrow("lite"), out=tmp_path / "without", **options)
    assert state(tmp_path / "with")["losses.tug.opponent.weight"] == pytest.approx(-4 * 0.1 * 0.5)
    assert_same_weights(tmp_path / "with", tmp_path / "without")


def test_a_second_entropy_model_fits_in_one_class(folder, tmp_path):
    lic_zoo.register("loss", "cca")(CausalContextAdjustment)
    stages = schedule(tmp_path / "s.yaml", {"learning_rate": 1e-6}, opponent_learning_rate=3e-3)
    options = QUICK | {"steps": 16, "warm_start": "lite", "schedule": stages, "lmbda": 0.01}
    lic_zoo.train("lite", {"losses.cca": "cca"}, data=folder, out=tmp_path, **options)
    bits = [line["opponent/cca"] for line in log("step", tmp_path)]
    assert max(bits[-4:]) < min(bits[:2])


def test_a_loss_with_weights_may_cost_validation_loss(lite, folder, tmp_path):
    lic_zoo.register("loss", "thumbnail")(Thumbnail)
    losses = {"losses.small": {"type": "thumbnail", "weight": 1000}}
    model = lic_zoo.train(lite, losses, data=folder, out=tmp_path, learning_rate=0.01, **QUICK)
    first, *_, last = log("validation", tmp_path)
    assert last["loss"] > first["loss"]
    assert model.identity() == lic_zoo.load_model(tmp_path / "last.safetensors").identity()


def test_the_discriminator_beats_chance_and_the_latest_checkpoint_is_returned(folder, tmp_path):
    stages = schedule(tmp_path / "s.yaml", {"learning_rate": 1e-5}, opponent_learning_rate=2e-3)
    losses = {"losses.real": {"type": "adversarial", "channels": 8, "weight": 10}}
    options = QUICK | {"steps": 30, "warm_start": "lite", "schedule": stages, "lmbda": 0.001}
    options["freeze"] = ["transform.analysis", "entropy_model"]
    model = lic_zoo.train("lite", losses, data=folder, out=tmp_path, **options)
    assert max(line["opponent/real"] for line in log("step", tmp_path)[-5:]) < 0.9 * math.log(2)
    assert model.identity() == lic_zoo.load_model(tmp_path / "last.safetensors").identity()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"losses.a": "adversaril"}, "Did you mean 'adversarial'"),
        ({"losses.a": {"type": "mse", "weight": -1}}, "losses.a.weight is -1"),
        ({"losses.a": "ms-ssim"}, "at least 161"),
        ({"losses.a": "scalar"}, r"one value for each image, \(2,\), but returned \(\)"),
        ({"losses.b": "mse", "schedule": "s.yaml"}, "a loss 'a' that the recipe lacks"),
        ({"losses.a": "mse", "schedule": "overriding.yaml"}, "cannot override 'losses.a.weight'"),
    ],
)
def test_a_loss_that_cannot_work_is_named(changes, message, folder, tmp_path, monkeypatch):
    @lic_zoo.register("loss", "scalar")
    class Scalar(Thumbnail):
        def forward(self, batch):
            return super().forward(batch).mean()

    monkeypatch.chdir(tmp_path)
    schedule(Path("s.yaml"), {"losses": {"a": 1}})
    schedule(Path("overriding.yaml"), {"overrides": {"losses.a.weight": 2}})
    with pytest.raises(lic_zoo.LicError, match=message):
        lic_zoo.train(narrow("lite"), changes, data=folder, out="run", **QUICK)


@pytest.mark.slow
def test_two_processes_train_one_discriminator(train):
    Path("rank.py").write_text("""
import os, runpy, torch
from lic_zoo._training.trainer import Trainer

def run(self, original=Trainer.run):
    result = original(self)
    torch.save(self._losses["real"].state_dict(), "opponent" + os.environ["RANK"])
    return result

Trainer.run = run
runpy.run_module("lic_zoo", run_name="__main__")
""")
    options = ["--steps", 4, "--crop", 32, "--set", "losses.real=adversarial"]
    result = run_python(*TORCHRUN, "rank.py", *train.arguments("lite"), *options, timeout=300)
    assert result.returncode == 0, result.stderr
    first, second = (torch.load(f"opponent{rank}") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert state("run")["losses.real.opponent.coarse.3.weight/exp_avg"].any()


def test_a_loss_gets_float32_in_mixed_precision(folder, tmp_path):
    types = set()

    @lic_zoo.register("loss", "watching")
    class Watching(CausalContextAdjustment):
        def forward(self, batch):
            types.update(value.dtype for value in batch if isinstance(value, torch.Tensor))
            return super().forward(batch)

    changes = {"losses.a": "watching"}
    lic_zoo.train(narrow("lite"), changes, data=folder, out=tmp_path, amp=True, **QUICK)
    assert types == {torch.float32}


def test_the_quantiles_of_an_opponent_have_only_its_optimiser(folder, tmp_path):
    @lic_zoo.register("loss", "second_prior")
    class SecondPrior(Loss):
        def __init__(self, layout):
            super().__init__()
            self.opponent = nn.ParameterDict({"quantiles": torch.zeros(1)})

        def forward(self, batch):
            return 0 * batch.rate

        def opponent_loss(self, batch):
            return -self.opponent["quantiles"].expand(len(batch.x))

    stages = schedule(tmp_path / "s.yaml", {}, opponent_learning_rate=0.01)
    changes = {"losses.a": "second_prior", "schedule": stages}
    lic_zoo.train(narrow("lite"), changes, data=folder, out=tmp_path, **QUICK)
    assert state(tmp_path)["losses.a.opponent.quantiles"].item() == pytest.approx(0.04)


def test_the_best_of_a_stage_with_another_loss_does_not_return_on_resuming(
    folder, tmp_path, monkeypatch
):
    harmful = {"losses": {"a": 0}, "learning_rate": 0.02}
    stages = schedule(tmp_path / "s.yaml", {"learning_rate": 1e-6}, harmful)
    options = QUICK | {"data": folder, "out": tmp_path, "warm_start": "lite", "schedule": stages}
    terminate_at(3, monkeypatch)
    with pytest.raises(SystemExit):
        lic_zoo.train("lite", {"losses.a": "mse"}, **options)
    lic_zoo.train("lite", {"losses.a": "mse"}, resume=True, **options)
    assert native.read_header(tmp_path / "best.safetensors").training["position"]["step"] == 4
