"""A study trains again whatever may have changed."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import lively, narrow
from PIL import Image
from test_study import outcome

import lic_zoo
from lic_zoo._evaluation import journal
from lic_zoo._evaluation.journal import code_hash
from lic_zoo._study.study import _Runs

IDEAS = """
from lic_zoo import register
from lic_zoo.components import CheckerboardContext
from idea_helpers.table import FUNCTIONS

@register("context", "idea")
class Idea(CheckerboardContext):
    def forward(self, view):
        return FUNCTIONS["boosted"](super().forward(view)) + 1
"""
TABLE = """
FUNCTIONS = {}

def listed(function):
    FUNCTIONS[function.__name__] = function

@listed
def boosted(x):
    return 3 * x
"""


@pytest.fixture
def ideas(tmp_path, monkeypatch):
    (tmp_path / "idea_helpers").mkdir()
    files = {"ideas.py": IDEAS, "idea_helpers/table.py": TABLE, "other.py": "1"}
    for name, text in (files | {"idea_helpers/__init__.py": ""}).items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("ideas")
    del sys.modules["ideas"], sys.modules["idea_helpers"], sys.modules["idea_helpers.table"]


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("ideas.py", "+ 1", "+ 2", True),
        ("idea_helpers/table.py", "3 * x", "4 * x", True),
        ("idea_helpers/__init__.py", "", "SIZES = {}", True),
        ("other.py", "1", "2", False),
    ],
)
def test_the_hash_covers_a_script_and_what_it_imports(ideas, tmp_path, file, old, new, changed):
    before = code_hash([ideas.Idea])
    edit(tmp_path / file, old, new)
    assert (code_hash([ideas.Idea]) != before) is changed


def test_the_hash_covers_the_trainer(monkeypatch):
    before, read = code_hash([]), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "trainer.py"))
    assert code_hash([]) != before


def test_only_code_that_predates_the_process_has_a_hash_that_others_share(
    ideas, tmp_path, monkeypatch
):
    def in_processes(*starts):
        return {
            monkeypatch.setattr(journal, "LOADED_AT", s) or code_hash([ideas.Idea]) for s in starts
        }

    edited = os.stat(tmp_path / "ideas.py").st_mtime
    assert len(in_processes(edited + 10, edited + 20)) == 1
    assert len(in_processes(edited - 1, edited + 10)) == 2


def test_a_class_of_a_notebook_has_no_hash(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", type(sys)("__main__"))
    assert code_hash([type("Idea", (), {"__module__": "__main__"})]) is None


@pytest.fixture
def study(cli, folder, monkeypatch):
    """Return a function that runs work/study.yaml, and returns the variants that it trained."""
    monkeypatch.setattr(_Runs, "_measure", lambda *_: outcome(1))
    monkeypatch.setattr("lic_zoo._study.study.save_figure", lambda *_: None)
    shutil.copytree(folder, "work/data")
    Path("work/base.yaml").write_text(json.dumps(narrow("lite")))
    lively(narrow("lite")).save("work/start.safetensors")

    def run(root="work", code=0):
        places = "--data", f"{root}/data", "--test", "photo.png", "--out", f"{root}/out"
        cli("study", f"{root}/study.yaml", *places, code=code)
        curves = json.loads(Path(root, "out/results.json").read_text("utf-8"))["curves"]
        return [curve["name"] for curve in curves if not curve["reused_runs"]]

    return run


SHORT = "freeze: transform\nsteps: 1\ncrop: 32\nbatch_size: 1\n"


@pytest.mark.slow
def test_only_what_changed_is_trained_again(study, ideas):
    Path("work/study.yaml").write_text(
        f"base: base.yaml\nwarm_start: start.safetensors\n{SHORT}variants:\n"
        "  a: {entropy_model.contexts.new: idea}\n"
        "  b: {entropy_model.contexts.new: {type: checkerboard, kernel: 3}}\n"
    )
    assert study() == ["a", "b"]
    edit("idea_helpers/table.py", "3 * x", "4 * x")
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
def test_a_run_of_an_earlier_release_is_kept_and_trained_again(study):
    Path("work/study.yaml").write_text(f"base: base.yaml\n{SHORT}variants: {{a: }}\n")
    study()
    (run,) = Path("work/out").glob("a-*/seed-0")
    (run / "key.txt").unlink()
    identity = lic_zoo.load_model(run).identity()
    assert study() == ["a"]
    assert lic_zoo.load_model(run.with_name("seed-0.earlier.old")).identity() == identity
