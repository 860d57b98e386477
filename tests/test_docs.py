"""The examples of the README and the docs. `make plugins` follows the plugin guide."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest
import torch
from conformance.make_checkpoint import checkpoint
from examples import PLUGIN_GUIDE, ROOT, examples, prepare, shortened
from helpers import built_in, narrow

import lic_zoo
from lic_zoo._evaluation import image_sets
from lic_zoo._recipe.compose import parse_assignments
from lic_zoo._registry.registry import KINDS

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", DOCS / "concepts.md", *sorted(DOCS.glob("[gm]*/*.md"))]
PAGES.remove(PLUGIN_GUIDE)
SCRIPTS = sorted(DOCS.glob("examples/*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, cli, tmp_path):
    if page.stem == "compressai":
        pytest.importorskip("compressai", reason="needs the extra 'compressai'")
    if (ROOT / "plugins" / page.stem).is_dir():
        pytest.importorskip(f"lic_zoo_{page.stem}", reason="needs the plugin")
    prepare(tmp_path)
    if page.stem == "published":
        torch.save(checkpoint("mlicpp-2024"), "mlicpp_mse_q5_2960000.pth.tar")
    ran, names = 0, {}
    for language, code in examples(page, tmp_path):
        ran += 1
        if language == "python":
            exec(code, names)
        else:
            for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
                assert program == "lic-zoo"
                cli(*arguments)
    assert ran
    for large in tmp_path.glob("mlicpp*"):
        large.unlink()


def _by_folder(images):
    """Treat any folder named `kodak` as the Kodak set, so that one small photograph is enough."""
    return "kodak" if images[0].path.parent.name == "kodak" else None


@pytest.fixture(params=SCRIPTS, ids=lambda script: script.stem)
def notebook(request, tmp_path, monkeypatch):
    """Prepare a folder for a worked example. Return each cell's code and its recorded output."""
    script = request.param
    if script.stem == "baselines":
        pytest.importorskip("compressai", reason="needs the extra 'compressai'")
    if script.stem == "perception":
        pytest.importorskip("lic_zoo_perceptual", reason="needs the plugin")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(image_sets, "recognise", _by_folder)
    prepare(tmp_path)
    Path("kodak").mkdir()
    Path("photo.png").rename("kodak/photo.png")
    pages = runpy.run_path(DOCS / "tools/example_pages.py")
    cells = json.loads(pages["notebook"](script))["cells"]
    code = [shortened(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    _, *recorded = json.loads(pages["output_file"](script).read_text(encoding="utf-8"))
    return list(zip(code, recorded, strict=True))


def test_a_notebook_runs_and_its_cells_print_what_its_page_shows(notebook, capsys):
    names, compared = {"__name__": "notebook"}, 0
    for code, recorded in notebook:
        exec(code, names)
        # The figures differ, because the test uses other images and trains for only two steps.
        if words := capsys.readouterr().out.split():
            assert words[0] in recorded["text"].split()
            compared += 1
        assert all(Path(name).exists() for name in recorded["pictures"])
    assert compared


@pytest.mark.slow
def test_each_cell_of_a_notebook_can_run_twice(notebook):
    names = {"__name__": "notebook"}
    for code, _ in notebook:
        exec(code, names)
        exec(code, names)


def test_the_reference_gives_a_default_for_every_argument():
    commands = list(runpy.run_path(DOCS / "tools/tables.py")["argument_rows"]())
    assert {"train", "eval"} <= {name for name, _, _ in commands}
    assert [(name, row[0]) for name, _, rows in commands for row in rows if not row[2]] == []


def test_the_readme_lists_every_built_in_and_links_to_each_contract():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| \[(\w+)\]\((lic_zoo/.+?)\) \|.*\| (`.*`) \|$", readme)
    assert {kind: re.findall("`(.+?)`", names) for kind, _, names in rows} == {
        kind: built_in(kind) for kind in KINDS
    }
    for kind, link, _ in rows:
        assert re.search(rf"(?m)^class {kind.title()}\b", (ROOT / link).read_text(encoding="utf-8"))


def test_every_ablation_changes_its_recipe():
    guide = (DOCS / "guides/swap.md").read_text(encoding="utf-8")
    ablations = re.findall(r"(?m)\| `(\S+)` \| `(\S+=\S+)` \|$", guide)
    assert len(ablations) > 10
    for name, assignment in ablations:
        model = lic_zoo.build_model(narrow(name), dict(parse_assignments([assignment])))
        assert model.recipe != lic_zoo.build_model(narrow(name)).recipe
        assert model(torch.rand(1, 3, 32, 32))["x_hat"].isfinite().all()
