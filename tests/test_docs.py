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
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert program == "lic-zoo"
                cli(*arguments)
    assert ran
    for large in tmp_path.glob("mlicpp*"):
        large.unlink()


def _by_folder(images):
    """Let one small photograph stand for Kodak."""
    return "kodak" if images[0].path.parent.name == "kodak" else None


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_worked_examples_notebook_runs_and_prints_where_its_page_does(
    script, tmp_path, monkeypatch, capsys
):
    if script.stem == "baselines":
        pytest.importorskip("compressai", reason="needs the extra 'compressai'")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(image_sets, "recognise", _by_folder)
    prepare(tmp_path)
    Path("kodak").mkdir()
    Path("photo.png").rename("kodak/photo.png")
    pages = runpy.run_path(ROOT / "docs/tools/example_pages.py")
    names = {"__name__": script.stem}
    for cell in json.loads(pages["notebook"](script))["cells"]:
        if cell["cell_type"] == "code":
            exec(shortened(cell["source"]), names)
    recorded = json.loads(pages["output_file"](script).read_text(encoding="utf-8"))
    last_line = recorded[-1]["text"].rpartition("\n")[2]
    assert last_line.partition(" ")[0] in capsys.readouterr().out
    assert all(Path(name).exists() for cell in recorded for name in cell["pictures"])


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
