"""A run's folder under crashes, second runs and changed arguments."""

import errno
import os
import shutil
import threading
from pathlib import Path
from unittest import mock

import pytest
from helpers import narrow, run_python
from PIL import Image
from runs import assert_same_weights, log, terminate_at

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._training import processes, trainer
from lic_zoo.errors import UsageError

pytestmark = pytest.mark.slow

SHORT = "--steps 4 --crop 32"
QUICK = {"steps": 2, "crop": 32, "batch_size": 1}


def identities():
    return {native.read_header(path).identity for path in Path("run").glob("*.safetensors")}


@pytest.mark.parametrize("start", ["run", "run/last.safetensors"])
def test_a_run_that_replaces_its_own_source_keeps_it(train, monkeypatch, start):
    train("lite", SHORT)
    source = lic_zoo.load_model(start).identity().hex()
    monkeypatch.setattr(trainer.Trainer, "run", mock.Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        train("lite", f"{SHORT} --warm-start {start} --force")
    assert identities() == {source}


def test_a_graft_that_replaced_its_source_resumes_as_it_began(train, monkeypatch):
    train("lite", SHORT)
    options = f"{SHORT} --set entropy_model.contexts.new=checkerboard --warm-start run"
    train("lite", options, out="whole")
    terminate_at(2, monkeypatch)
    train("lite", f"{options} --force", code=143)
    train("lite", f"{options} --resume")
    assert_same_weights("run", "whole")


def test_a_failure_in_the_first_save_starts_again_and_loses_nothing(train):
    train("lite", SHORT)
    shutil.copytree("run", "whole")
    Path("run/last.safetensors").rename("run/.0123456789ab.partial")
    train("lite", f"{SHORT} --resume")
    assert_same_weights("run", "whole")
    assert not list(Path("run").glob("*.partial"))
    assert Path("run/earlier-best.safetensors").exists()


def test_a_second_run_in_one_folder_is_refused(folder, tmp_path):
    def second(record):
        with pytest.raises(UsageError, match="Another run is writing"):
            lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, force=True, **QUICK)

    lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, callback=second, **QUICK)
    assert len(log("step", tmp_path)) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_can_hold_a_run(folder, tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(code, os.strerror(code))))
    for _ in range(2):  # The second run finds the lock file of the first.
        lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, force=True, **QUICK)
    assert len(log("step", tmp_path)) == 2


def test_no_file_of_a_run_holds_a_path_of_the_machine(train, tmp_path, monkeypatch):
    train("lite", SHORT, out="first")
    train("lite", f"{SHORT} --seed 1", out="other/first")
    stage = {"name": "a", "steps": 4, "learning_rate": 1e-3}
    (tmp_path / "own.yaml").write_text(str({"stages": [stage]}).replace("0.001", "1e-3"))
    options = f"{SHORT} --warm-start {tmp_path / 'first'} --schedule {tmp_path / 'own.yaml'}"
    terminate_at(2, monkeypatch)
    train("lite", options, code=143)
    assert not [p for p in Path("run").iterdir() if tmp_path.name.encode() in p.read_bytes()]
    other = options.replace(f"{tmp_path}/first", "other/first")
    assert "another warm start" in train("lite", f"{other} --resume", code=1).err
    assert "Finished at step 4" in train("lite", f"{options} --resume").out


def test_resuming_on_wholly_different_images_is_refused(train, folder, monkeypatch):
    terminate_at(2, monkeypatch)
    train("lite", SHORT, code=143)
    before = Path("run/last.safetensors").read_bytes()
    shutil.rmtree("data")
    shutil.copytree(folder, "data")
    assert "--warm-start run" in train("lite", f"{SHORT} --resume", code=1).err
    assert Path("run/last.safetensors").read_bytes() == before


def test_resuming_names_what_changed_and_passes_over_blank_lines(train, monkeypatch):
    terminate_at(2, monkeypatch)
    train("lite", SHORT, code=143)
    said = train("lite", f"{SHORT} --resume --batch-size 1", code=1).err
    assert "another batch size (2, and now 1)" in said
    Path("run/log.jsonl").write_text(Path("run/log.jsonl").read_text().replace("\n", "\n\n"))
    train("lite", f"{SHORT} --resume")
    assert [line["step"] for line in log("step")] == [1, 2, 3, 4]


def test_the_held_out_image_stays_when_images_are_added(train, monkeypatch):
    terminate_at(2, monkeypatch)
    train("lite", f"{SHORT} --save-every 1", code=143)
    before = native.read_header("run/last.safetensors").training
    for name in ("00", "01"):
        Image.effect_mandelbrot((64, 64), (-2, -1, 1, 1), 50).save(f"data/{name}.png")
    train("lite", f"{SHORT} --resume")
    after = native.read_header("run/last.safetensors").training
    assert after["held_out"] == before["held_out"]
    assert after["pictures"] != before["pictures"]


def test_best_is_scored_again_on_other_validation_images(train, monkeypatch):
    Path("easy").mkdir()
    Image.new("RGB", (64, 64), "grey").save("easy/flat.png")
    terminate_at(2, monkeypatch)
    train("lite", f"{SHORT} --save-every 1 --validation easy", code=143)
    train("lite", f"{SHORT} --save-every 1 --resume")
    easy = min(line["loss"] for line in log("validation")[:2])
    hard = min(line["loss"] for line in log("validation")[2:])
    assert easy < native.read_header("run/last.safetensors").training["position"]["best"] <= hard


def test_train_leaves_the_process_as_it_was(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "ctypes", allocator := mock.Mock())
    lic_zoo.train(narrow("lite"), data=folder, out=tmp_path, workers=2, **QUICK)
    assert not allocator.mock_calls
    assert not [thread for thread in threading.enumerate() if "lic_zoo" in thread.name]


def test_a_script_needs_no_main_guard_where_processes_are_spawned(folder, tmp_path):
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, lic_zoo
multiprocessing.set_start_method("spawn", force=True)
print("started")
lic_zoo.train({narrow("lite")!r}, data={str(folder)!r}, out="run", workers=1, **{QUICK!r})
""")
    result = run_python("script.py", cwd=tmp_path, timeout=300)
    assert (result.returncode, result.stdout) == (0, "started\n"), result.stderr
