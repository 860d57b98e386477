"""A study trains again exactly what has changed."""

import csv
import importlib
import json
import shutil
import sys
from pathlib import Path

import pytest
import safetensors.torch
from helpers import lively, narrow
from PIL import Image

import lic_zoo
from lic_zoo._checkpoints import native
from lic_zoo._study import runs
from lic_zoo._study.source_code import source_digest

IDEAS = '''
from lic_zoo import register
from lic_zoo.components import CheckerboardContext
from idea_helpers import boosted

SIZES = {"a": 1}
SIZES["a"] = 2

@register("context", "first_idea")
class First(CheckerboardContext):
    """One."""

    def forward(self, view):
        return boosted(super().forward(view)) * SIZES["a"]  # Twice.

@register("context", "second_idea")
class Second(CheckerboardContext):
    def forward(self, view):
        return super().forward(view) + 1
'''
HELPERS = "def boosted(x):\n    return 3 * x\n\ndef unused():\n    return 5\n"


@pytest.fixture
def ideas(tmp_path, monkeypatch):
    (tmp_path / "ideas.py").write_text(IDEAS)
    (tmp_path / "idea_helpers.py").write_text(HELPERS)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("ideas")
    del sys.modules["ideas"], sys.modules["idea_helpers"]


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("ideas.py", "+ 1", "+ 2", [False, True]),
        ("ideas.py", '["a"] = 2', '["a"] = 4', [True, False]),
        ("ideas.py", "One.", "Other words.", [False, False]),
        ("ideas.py", "Twice.", "Doubled.", [False, False]),
        ("idea_helpers.py", "3 * x", "4 * x", [True, False]),
        ("idea_helpers.py", "5", "6", [False, False]),
    ],
)
def test_a_digest_follows_the_code_that_a_class_uses(ideas, tmp_path, file, old, new, changed):
    before = {cls: source_digest(cls) for cls in (ideas.First, ideas.Second)}
    edit(tmp_path / file, old, new)
    assert [source_digest(cls) != digest for cls, digest in before.items()] == changed


@pytest.fixture
def study(cli, folder, monkeypatch):
    """Return a function that runs work/study.yaml, and returns the variants that it trained."""

    def measured(*_):
        points = [{"bpp": 1, "psnr": 30}, {"bpp": 2, "psnr": 35}]
        return {"points": points, "rows": [], "parameters": 1, "macs": 1, "decode_seconds": 1}

    monkeypatch.setattr(runs, "_measure", measured)
    monkeypatch.setattr("lic_zoo._study.results_table.save_figure", lambda *_: None)
    shutil.copytree(folder, "work/data")
    Path("work/base.yaml").write_text(json.dumps(narrow("lite")))
    lively(narrow("lite")).save("work/start.safetensors")

    def run(root="work", code=0):
        places = "--data", f"{root}/data", "--test", "photo.png", "--out", f"{root}/out"
        cli("study", f"{root}/study.yaml", *places, code=code)
        with open(f"{root}/out/results.csv", encoding="utf-8") as file:
            return [row["variant"] for row in csv.DictReader(file) if row["reused_runs"] == "0"]

    return run


SHORT = "freeze: transform\nsteps: 1\ncrop: 32\nbatch_size: 1\n"


@pytest.mark.slow
def test_only_what_changed_is_trained_again(study, ideas):
    Path("work/study.yaml").write_text(
        f"base: base.yaml\nwarm_start: start.safetensors\n{SHORT}variants:\n"
        "  a: {entropy_model.contexts.new: first_idea}\n"
        "  b: {entropy_model.contexts.new: {type: second_idea, kernel: 3}}\n"
    )
    assert study() == ["a", "b"]
    edit("idea_helpers.py", "3 * x", "4 * x")
    assert study() == ["a"]
    edit("work/study.yaml", "kernel: 3", "kernel: 5")
    assert study() == ["b"]
    edit("work/study.yaml", "kernel: 5", "kernel: 3")
    Path("work").rename("moved")
    assert study("moved") == []
    lively(narrow("lite"), seed=1).save("moved/start.safetensors")
    assert study("moved") == ["a", "b"]


@pytest.mark.slow
def test_other_images_or_steps_train_again_and_a_failure_keeps_the_tables(study):
    Path("work/study.yaml").write_text(f"base: base.yaml\n{SHORT}variants: {{a: }}\n")
    for colour in ("red", "blue"):  # The file keeps its name and its size.
        Image.new("RGB", (40, 40), colour).save("work/data/flat.bmp")
        assert study() == ["a"]
    edit("work/study.yaml", "steps: 1", "steps: 2")
    assert study() == ["a"]
    before = Path("work/out/results.md").read_text("utf-8")
    shutil.rmtree("work/data")
    study(code=1)
    assert Path("work/out/results.md").read_text("utf-8") == before


@pytest.mark.slow
def test_a_run_of_the_last_release_is_reused_if_it_is_the_same_and_kept_if_not(study):
    Path("work/study.yaml").write_text(f"base: base.yaml\n{SHORT}variants: {{a: }}\n")
    study()
    (run,) = Path("work/out").glob("a-*/seed-0")
    last = run / "last.safetensors"
    header = vars(native.read_header(last))
    del header["training"]["held_out"], header["training"]["plan"]["source"]
    header["training"]["position"]["started_with"] = 1
    tensors = {name: t.clone() for name, t in safetensors.torch.load_file(last).items()}
    last.write_bytes(safetensors.torch.save(tensors, {"lic_zoo": json.dumps(header)}))
    (run / "key.txt").unlink()
    assert study() == []
    (run / "key.txt").unlink()
    identity = lic_zoo.load_model(run).identity()
    edit("work/study.yaml", "crop: 32", "crop: 48")
    assert study() == ["a"]
    assert lic_zoo.load_model(run.with_name("seed-0.earlier.old")).identity() == identity
