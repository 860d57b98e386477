"""What may import what, and what stays public."""

import ast
import importlib
import re
from pathlib import Path

import pytest
from examples import ROOT

import lic_zoo

PACKAGE = Path(lic_zoo.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
ROWS = [
    ["_cli"],
    ["_study", "_export"],
    ["_reports"],
    ["_training", "_evaluation"],
    ["_codec"],
    ["_model"],
    ["_inspection"],
    ["_compression"],
    ["_network", "_checkpoints"],
    ["_recipe"],
    ["_registry"],
    ["_bitstream", "_images"],
    ["_utils"],
]
FOR_PLUGINS = {"components", "errors", "interfaces", "layers", "options", "portable"}
PUBLIC = sorted({*FOR_PLUGINS, "pillow", "testing"})


def imports(tree):
    """Yield each name that is imported from lic_zoo, as its parts after the first."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "These rules cannot follow a relative import."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *parts = (prefix + alias.name).split(".")
                if top == "lic_zoo" and parts:
                    yield parts


def test_every_form_of_import_is_seen():
    source = "import os, lic_zoo._cli\ndef f():\n    from lic_zoo._utils import text"
    assert list(imports(ast.parse(source))) == [["_cli"], ["_utils", "text"]]


def test_private_packages_import_only_from_the_rows_below():
    row = {name: number for number, names in enumerate(ROWS) for name in names}
    assert set(row) == {name.split("/")[0] for name in SOURCES if re.match(r"_\w+/", name)}
    upwards = [
        (name, other)
        for name, tree in SOURCES.items()
        for other, *_ in imports(tree)
        if (own := name.split("/")[0]) in row and other in row and other != own
        if row[other] <= row[own]
    ]
    assert not upwards


def test_built_ins_and_example_plugins_import_only_what_is_public():
    trees = {name: tree for name, tree in SOURCES.items() if name.startswith("components/")}
    for path in ROOT.glob("plugins/*/src/**/*.py"):
        trees[str(path)] = ast.parse(path.read_text(encoding="utf-8"))
    for name, tree in trees.items():
        for module, *rest in imports(tree):
            assert module in FOR_PLUGINS, name
            if rest and not (module == "components" and name in SOURCES):
                assert rest[0] in importlib.import_module(f"lic_zoo.{module}").__all__, name


def test_no_module_uses_the_underscore_names_of_another():
    def defined(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", getattr(node, "id", ""))

    ours = {name for tree in SOURCES.values() for name in defined(tree) if re.match(r"_[^_]", name)}
    for name, tree in SOURCES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {parts[-1] for parts in imports(tree)}
        assert not used & ours - set(defined(tree)), name


@pytest.mark.parametrize("name", ["", *PUBLIC])
def test_a_public_module_has_all_that_it_promises(name):
    module = importlib.import_module(f"lic_zoo.{name}".rstrip("."))
    assert all(hasattr(module, promised) for promised in module.__all__)


def test_no_other_module_is_public():
    found = {name.split("/")[0].removesuffix(".py") for name in SOURCES}
    assert sorted(name for name in found if not name.startswith("_")) == PUBLIC


def test_the_architecture_page_names_every_package():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    private = [name for row in ROWS for name in row]
    assert [name for name in [*PUBLIC, *private, "weights"] if f"`{name}`" not in page] == []
    assert set(re.findall(r"`(_[a-z]+)`", page)) <= {*private, "_cpu"}
