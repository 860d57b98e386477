"""Runs that are pre-empted, replaced, resumed with other pictures or mistyped."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest
import torch
from helpers import as_batch, lively, narrow, photograph
from runs import TORCHRUN, assert_same_weights, log, terminate_at, weights

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._training import processes, trainer
from lic_zoo._training.objective import Objective
from lic_zoo._training.plan import Plan
from lic_zoo._training.schedule import read_schedule


def test_mixed_precision_leaves_the_loss_and_its_gradient_true():
    model = lic_zoo.build_model("lite", pretrained=True, metric="ms-ssim").train()
    x, rate, found = as_batch(photograph(176, 176)), model.rate_settings(80), []
    metric = model.new_metric()
    metric.register_forward_hook(lambda _, inputs, output: found.append((inputs[0], output)))
    model.new_metric = lambda: metric
    gradients = []
    for amp in (False, True):
        torch.manual_seed(0)
        plan = Plan(recipe=model.recipe, schedule=read_schedule("dcae"), amp=amp)
        loss, score = Objective(model, {}, plan, plan.schedule.stages[0])(x, rate)
        gradients.append(torch.autograd.grad(loss, found[-1][0])[0].flatten())
        assert score["bpp"].dtype == loss.dtype == torch.float32
    assert found[1][1].item() == pytest.approx(found[0][1].item(), rel=0.05)
    assert torch.cosine_similarity(*gradients, dim=0) > 0.8


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.slow
def test_sigterm_to_every_process_under_torchrun_resumes_to_the_same_weights(train):
    def start(out):
        options = ["--steps", "16", "--crop", "32", "--workers", "1", "--resume"]
        command = [sys.executable, *TORCHRUN, "-m", "lic_zoo", *train.arguments("lite", out)]
        return subprocess.Popen([*command, *options], start_new_session=True)

    assert start("whole").wait(300) == 0
    launcher, record = start("run"), Path("run/log.jsonl")
    while launcher.poll() is None and not (record.exists() and '"step": 3' in record.read_text()):
        time.sleep(0.01)
    family = [launcher, *psutil.Process(launcher.pid).children(recursive=True)]
    assert len(family) >= 3, "the launcher and two ranks"
    for group in {os.getpgid(process.pid) for process in family}:
        os.killpg(group, signal.SIGTERM)
    launcher.wait(300)
    assert 3 <= native.read_header("run/last.safetensors").training["position"]["step"] < 16
    assert start("run").wait(300) == 0
    assert_same_weights("run", "whole")


def test_a_resumed_run_warns_of_other_pictures(train, monkeypatch):
    terminate_at(2, monkeypatch)
    train("lite", "--steps 6 --crop 32", code=143)
    shutil.copytree("run", "other")
    assert "have changed since" not in train("lite", "--steps 6 --crop 32 --resume").err
    Path("data/1.jpg").unlink()
    assert "have changed since" in train("lite", "--steps 6 --crop 32 --resume", out="other").err


def test_no_file_stays_mapped_after_a_resume(train, monkeypatch):
    terminate_at(2, monkeypatch)
    train("lite", "--steps 6 --crop 32", code=143)
    write, mapped = native.write, []

    def watched(path, *arguments):
        mapped.extend(m.path for m in psutil.Process().memory_maps() if os.getcwd() in m.path)
        write(path, *arguments)

    if not hasattr(psutil.Process, "memory_maps"):
        pytest.skip("this system does not list a process's maps")
    monkeypatch.setattr(native, "write", watched)
    train("lite", "--steps 6 --crop 32 --resume")
    assert not mapped


def test_a_skip_stage_never_replaces_the_best_codec_by_a_worse_one(train):
    harmful = "--set entropy_model.skip.type=guided --set entropy_model.skip.threshold=0.12"
    harmful += " --set entropy_model.skip.correction=free"
    stage = {"name": "skip", "steps": 12, "learning_rate": 0.05, "objective": "skip", "crop": 64}
    Path("skip.yaml").write_text(json.dumps({"batch_size": 2, "stages": [stage]}))
    arguments = ["train", "lite", *train.arguments("lite")[2:], "--warm-start", "lite"]
    train.cli(*arguments, *harmful.split(), "--schedule", "skip.yaml")
    first, last = (line["loss"] for line in log("validation"))
    assert first < last
    assert native.read_header("run/best.safetensors").training["position"]["step"] == 0


def test_compiling_again_after_a_resume_does_not_use_up_a_time_budget(train, monkeypatch):
    now = [0]

    def compiled(objective, **options):
        delays = iter([1000])

        def timed(*inputs):
            now[0] += next(delays, 10)
            return objective(*inputs)

        return timed

    monkeypatch.setattr(torch, "compile", compiled)
    monkeypatch.setattr(trainer, "time", mock.Mock(monotonic=lambda: now[0]))
    stage = {"name": "a", "steps": 1, "learning_rate": 1e-3, "crop": 32}
    Path("s.yaml").write_text(json.dumps({"minutes": 1, "stages": [stage]}))
    terminate_at(2, monkeypatch)
    train("lite", "--schedule s.yaml --compile", code=143)
    train("lite", "--schedule s.yaml --compile --resume")
    assert len(log("step")) == 8  # Two steps that compile, and six of ten seconds.


def test_an_interrupted_forced_run_leaves_nothing_of_the_old_one(train, monkeypatch):
    train("lite", "--steps 2 --crop 32 --tensorboard")
    monkeypatch.setattr(trainer.Trainer, "_next_batch", mock.Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        train("lite", "--steps 2 --crop 32 --force")
    assert [path.name for path in Path("run").rglob("[!.]*") if path.is_file()] == ["log.jsonl"]
    assert not log("step")


def test_a_warm_start_from_a_whole_model_leaves_out_the_stage_without_contexts(train):
    lively(narrow("mlicv2")).save("whole.safetensors")
    said = train(
        "mlicv2",
        "--steps 3 --crop 64 --lambda 0.01 --schedule mlicv2 --warm-start whole.safetensors",
    ).err
    assert "The stage 'hyperprior' is left out" in said
    assert [line["stage"] for line in log("step")] == ["full", "full", "skip"]


@pytest.mark.parametrize(
    ("part", "tensors"),
    [
        ("entropy_model.parameters", "entropy_model.head."),
        ("entropy_model.contexts.local", "entropy_model.contexts.local_."),
        ("entropy_model.contexts.local.wrapper", "entropy_model.contexts.local_.wrapper."),
    ],
)
def test_freeze_takes_the_recipes_names(train, part, tensors):
    source = lively(narrow("mlicv2"))
    source.save("start.safetensors")
    options = f"--steps 2 --crop 64 --lambda 0.01 --schedule dcae --freeze {part}"
    train("mlicv2", f"{options} --warm-start start.safetensors")
    before, after = dict(source.named_parameters()), weights()
    same = {name for name, tensor in before.items() if tensor.equal(after[name])}
    frozen = {name for name in before if name.startswith(tensors)}
    assert frozen
    assert frozen <= same
    assert "entropy_model.contexts.channel_.context.networks.1.0.weight" not in same


@pytest.mark.parametrize("schedule", ["entropy", "lite", "mlic++"])
def test_a_new_skip_predictor_is_trained(train, schedule):
    train("lite", f"--set entropy_model.skip=guided --schedule {schedule} --steps 3 --crop 32")
    assert log("step")[-1]["stage"] == "skip"
    assert weights()["entropy_model.skip.networks.0.0.4.weight"].any()


def test_a_new_part_that_no_stage_trains_is_refused_unless_it_is_frozen(train):
    stage = {"name": "a", "steps": 1, "learning_rate": 1e-3, "crop": 32}
    Path("s.yaml").write_text(json.dumps({"stages": [stage]}))
    options = "--set entropy_model.skip=guided --schedule s.yaml"
    assert "trains entropy_model.skip, which" in train("lite", options, code=1).err
    train("lite", f"{options} --freeze entropy_model.skip")


def test_a_misspelt_part_under_adam_is_an_error(train):
    stage = {"name": "a", "steps": 1, "learning_rate": 1e-3, "crop": 32}
    Path("s.yaml").write_text(json.dumps({"adam": {"entropy_model.prior": 2}, "stages": [stage]}))
    assert "Did you mean 'entropy_model.priors'" in train("lite", "--schedule s.yaml", code=1).err


@pytest.mark.parametrize("has_nccl", [True, False])
def test_gloo_stands_in_for_nccl(has_nccl, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    with mock.patch.object(processes, "dist") as dist, mock.patch.object(processes, "atexit"):
        dist.is_initialized.return_value = False
        dist.is_nccl_available.return_value = has_nccl
        processes.init_process_group(torch.device("cuda", 0))
    assert dist.init_process_group.call_args.args == ("nccl" if has_nccl else "gloo",)


@pytest.mark.parametrize("native", [True, False])
def test_emulated_mixed_precision_is_said(folder, tmp_path, monkeypatch, capsys, native):
    monkeypatch.setattr("lic_zoo._training.api.has_bfloat16", lambda device: native)
    monkeypatch.setattr(trainer.Trainer, "_next_batch", mock.Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, amp=True, crop=32)
    assert ("is emulated" in capsys.readouterr().err) != native
