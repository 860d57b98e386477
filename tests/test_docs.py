"""The examples of the README and the docs. `make plugins` follows the plugin guide."""

import importlib
import json
import re
import shlex
from pathlib import Path

import pytest
import torch
from conformance.make_checkpoint import checkpoint
from examples import PLUGIN_GUIDE, ROOT, examples, prepare, shortened
from helpers import built_in, narrow, photograph
from PIL import Image

import lic_zoo
from lic_zoo._checkpoints import records
from lic_zoo._evaluation import image_sets
from lic_zoo._recipe.compose import parse_assignments
from lic_zoo._registry.registry import KINDS

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", DOCS / "concepts.md", *sorted(DOCS.glob("[gm]*/*.md"))]
PAGES.remove(PLUGIN_GUIDE)
SCRIPTS = sorted(DOCS.glob("examples/*.py"))
NUMBER = re.compile(r"(?<![\w.-])(?:[-+−]|\$-\$)?\d+(?:[,.]\d+)*(?:e[-+]\d+)?")

MEASURING_CELLS = {
    "baselines": [0],
    "distribution": [2],
    "graft": [2, 3],
    "paper": [1, 2],
    "perception": [1, 2],
    "swap": [2],
}
"""The code cells whose figures depend on the images and on training, which the tests replace."""


@pytest.fixture
def tool(monkeypatch):
    """Return a function that imports a module of `docs/tools`."""
    monkeypatch.syspath_prepend(DOCS / "tools")
    return importlib.import_module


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
    """Treat any folder named `kodak` as the Kodak set, so that two small images are enough."""
    return "kodak" if images[0].path.parent.name == "kodak" else None


@pytest.fixture(params=SCRIPTS, ids=lambda script: script.stem)
def notebook(request, tmp_path, monkeypatch, tool):
    """Prepare a folder for a worked example. Return each cell's code, output and stability."""
    script = request.param
    if script.stem == "baselines":
        pytest.importorskip("compressai", reason="needs the extra 'compressai'")
    if script.stem == "perception":
        pytest.importorskip("lic_zoo_perceptual", reason="needs the plugin")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(image_sets, "recognise", _by_folder)
    prepare(tmp_path)
    Path("kodak").mkdir()
    for left in (0, 64):
        Image.fromarray(photograph(192, 256)[:, left : left + 192]).save(f"kodak/{left}.png")
    pages = tool("example_pages")
    cells = json.loads(pages.notebook(script))["cells"]
    code = [shortened(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    _, *recorded = json.loads(pages.output_file(script).read_text(encoding="utf-8"))
    stable = [index not in MEASURING_CELLS.get(script.stem, []) for index in range(len(code))]
    return list(zip(code, recorded, stable, strict=True))


def _words(text):
    return NUMBER.sub("#", text).split()


def _numbers(text):
    return [float(re.sub(r"[,$]", "", each).replace("−", "-")) for each in NUMBER.findall(text)]


def test_a_notebook_runs_and_its_cells_print_what_its_page_shows(notebook, tool):
    names = {"__name__": "notebook"}
    assert any(recorded["text"] for _, recorded, _ in notebook)
    for code, recorded, stable in notebook:
        printed = tool("run_examples").run_cell(code, names)
        assert _words(printed) == _words(recorded["text"])
        if stable:  # Floating-point results differ a little between machines.
            assert _numbers(printed) == pytest.approx(_numbers(recorded["text"]), 0.01, 1e-4)
        assert all(Path(name).exists() for name in recorded["pictures"])


@pytest.mark.slow
def test_each_cell_of_a_notebook_can_run_twice(notebook):
    names = {"__name__": "notebook"}
    for code, *_ in notebook:
        exec(code, names)
        exec(code, names)


def test_the_reference_gives_a_default_for_every_argument(tool):
    commands = list(tool("tables").argument_rows())
    assert {"train", "eval"} <= {name for name, _, _ in commands}
    assert [(name, row[0]) for name, _, rows in commands for row in rows if not row[2]] == []


def test_no_option_of_sga_has_the_default_null(tool):
    section = tool("kind_pages").page("refiner").partition("## sga")[2].partition("\n## ")[0]
    defaults = re.findall(r"(?m)^\| `\w+` \|.*?\| (`.*?`) \|", section)
    assert len(defaults) >= 10
    assert "`null`" not in defaults


def test_the_repository_links_each_table_of_fields_to_its_source(tool):
    page = DOCS / "reference/fields.md"
    links = re.findall(r"\[`(\w+)`\]\((.+?)\).*generate: (.+) -->", page.read_text("utf-8"))
    tables = tool("tables").TABLES
    assert {name for *_, name in links} == {name for name in tables if name.endswith("fields")}
    for cls, path, name in links:
        source = (page.parent / path).read_text("utf-8").partition(f"\nclass {cls}(")[2]
        fields = re.findall(r"(?m)^\| `(\w+)`", tables[name]())
        assert fields
        assert [field for field in fields if f"    {field}: " not in source] == []


def test_the_overview_shows_the_saved_results_of_all_included_weights(tool):
    overview = tool("overview")
    assert overview.page() == overview.PAGE.read_text(encoding="utf-8")
    shown = {records.locate(name).path.name for name in overview.MODELS}
    assert shown == {path.name for path in ROOT.glob("lic_zoo/weights/*.safetensors")}


def test_the_manual_has_at_most_19000_words():
    pages = [page for page in DOCS.rglob("*.md") if page.name != "format.md"]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 19_000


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
