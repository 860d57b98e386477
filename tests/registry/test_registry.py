"""Registration from scripts, and from packages through entry points."""

import os
import re
import sys

import pytest
import torch
from helpers import lively, narrow, photograph, run_python

import lic_zoo
from lic_zoo._registry import discovery, registry
from lic_zoo.errors import CheckpointError, ComponentError, LicWarning
from lic_zoo.interfaces import Context


class Constant(Context):
    def __init__(self, layout, *, channels: int = 2):
        super().__init__()
        self.channels = channels

    def width(self, index):
        return self.channels

    def forward(self, view):
        return torch.ones_like(view.hyper[:, : self.channels])


def test_a_registered_class_is_usable_and_its_options_are_validated():
    lic_zoo.register("context", "constant")(Constant)
    assert "constant" in lic_zoo.list_components("context")
    model = lic_zoo.build_model(narrow("lite"), {"entropy_model.contexts.new": "constant"})
    assert model.recipe["entropy_model"]["contexts"]["new"] == {"type": "constant", "channels": 2}
    with pytest.raises(lic_zoo.LicError, match="Did you mean 'channels'"):
        lic_zoo.build_model(model.recipe, {"entropy_model.contexts.new.chanels": 1})


def test_a_duplicate_names_both_providers():
    with pytest.raises(ComponentError, match=r"both lic_zoo and test_registry\.Constant"):
        lic_zoo.register("context", "channel")(Constant)


def test_bad_classes_fail_at_registration():
    class Swallowing(Constant):
        def __init__(self, layout, **options): ...

    for kind, cls, message in [
        ("context", Swallowing, "annotated keyword options"),
        ("context", Context, "must define: forward, width"),
        ("transform", Constant, "must subclass lic_zoo.interfaces.Transform"),
        ("contxt", Constant, "Did you mean 'context'"),
    ]:
        with pytest.raises(ComponentError, match=message):
            lic_zoo.register(kind, "new")(cls)
    assert "new" not in lic_zoo.list_components("context")


def test_a_checkpoint_names_the_provider_that_it_lacks(tmp_path):
    lic_zoo.register("context", "constant")(Constant)
    lic_zoo.build_model(narrow("lite"), {"entropy_model.contexts.new": "constant"}).save(
        tmp_path / "m"
    )
    registry.entries().pop()
    with pytest.raises(
        CheckpointError, match=r"context:constant, which came from test_registry\.Constant"
    ):
        lic_zoo.load_model(tmp_path / "m")


def test_a_broken_package_harms_only_its_own_names(tmp_path):
    (tmp_path / "faulty/recipes").mkdir(parents=True)
    (tmp_path / "faulty/__init__.py").write_text("import no_such_library")
    (tmp_path / "faulty/recipes/theirs.yaml").write_text("extends: lite")
    package(
        tmp_path,
        "faulty",
        "[lic_zoo.context]\nbad = faulty:Bad\nchannel = faulty:Twin\n"
        "[lic_zoo.recipes]\nfaulty = faulty.recipes\n",
    )
    script = """
import lic_zoo
print(type(lic_zoo.build_model("theirs")).__name__)
for name in ("bad", "channel"):
    try:
        lic_zoo.build_model("lite", {"entropy_model.contexts.new": name})
    except lic_zoo.LicError as error:
        print(error)
"""
    built, broken, twice = run_python(
        "-c", script, env={"PYTHONPATH": str(tmp_path)}
    ).stdout.splitlines()
    assert built == "Model"
    assert "context 'bad' from faulty failed to import" in broken
    assert "no_such_library" in broken
    assert "both lic_zoo and faulty" in twice


def test_a_module_may_define_its_own_component_again(tmp_path):
    models = []
    for default in (2, 3):

        @lic_zoo.register("context", "cell")
        class Cell(Constant):
            def __init__(self, layout, *, channels: int = default):
                super().__init__(layout, channels=channels)

        models.append(lic_zoo.build_model(narrow("lite"), {"entropy_model.contexts.new": "cell"}))
    assert lic_zoo.get_component("context", "cell") is Cell
    assert [m.recipe["entropy_model"]["contexts"]["new"]["channels"] for m in models] == [2, 3]
    models[0].save(tmp_path / "earlier")
    assert lic_zoo.load_model(tmp_path / "earlier").recipe == models[0].recipe


def test_a_checkpoint_keeps_its_identity_when_a_plugin_changes_a_default(tmp_path):
    lic_zoo.register("context", "constant")(Constant)
    model = lively(narrow("lite", **{"entropy_model.contexts.new": "constant"}))
    model.save(tmp_path / "first")
    data = lic_zoo.encode(photograph(), model=model)
    expected = lic_zoo.decode(data, model=model)

    @lic_zoo.register("context", "constant")
    class Upgraded(Constant):
        def __init__(self, layout, *, channels: int = 5, added: bool = False):
            super().__init__(layout, channels=channels)

    lic_zoo.load_model(tmp_path / "first").save(tmp_path / "second")
    for name in ("first", "second"):
        assert lic_zoo.decode(data, model=lic_zoo.load_model(tmp_path / name)) == expected


def package(folder, name, entry_points):
    (info := folder / f"{name}-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(entry_points)


def test_a_stranger_with_a_duplicated_entry_point_hides_no_plugin(tmp_path):
    package(tmp_path / "a", "stranger", "[console_scripts]\ntool = a:b\ntool = a:c\n")
    package(tmp_path / "b", "plugin", "[lic_zoo.context]\ntheirs = plugin:Theirs\n")
    path = os.pathsep.join(str(tmp_path / name) for name in "ab")
    result = run_python("-m", "lic_zoo", "list", env={"PYTHONPATH": path})
    assert "context:theirs" in result.stdout
    assert not result.stderr


def test_a_damaged_or_shadowed_package_hides_no_plugin(monkeypatch, tmp_path):
    package(tmp_path / "a", "damaged", "[console_scripts]\nno equals sign\n")
    package(tmp_path / "b", "my-plugin", "[lic_zoo.context]\nTheirs = plugin:New\n")
    package(tmp_path / "c", "my_plugin", "[lic_zoo.context]\ntheirs = plugin:Old\n")
    with monkeypatch.context() as patch, pytest.warns(LicWarning, match="in damaged"):
        patch.setattr(sys, "path", [*(str(tmp_path / name) for name in "abc"), *sys.path])
        found = discovery.entry_points.__wrapped__()
    theirs = [point for point in found if point.name == "theirs"]
    assert theirs == [("context", "theirs", "plugin:New", "my_plugin")]


def test_a_package_offers_weights(tmp_path):
    model = lively(narrow("mlic"))
    model.save(tmp_path / "theirs.safetensors")
    (tmp_path / "a.lic").write_bytes(lic_zoo.encode(photograph(), model=model))
    package(tmp_path, "offer", "[lic_zoo.weights]\ngood = offer:WEIGHTS\nbad = offer:missing\n")
    (tmp_path / "offer.py").write_text("""
from lic_zoo import Weights
WEIGHTS = [
    Weights("mlic", "v1", "theirs.safetensors", lmbda=0.02, licence="CC0"),
    Weights("lite", "v99", "theirs.safetensors"),
]
""")
    script = """
import lic_zoo
model = lic_zoo.build_model("mlic", pretrained=True)
print(model.identity().hex(), model.recipe["lmbda"], lic_zoo.decode("a.lic").width)
print(lic_zoo.build_model("lite", pretrained=True).recipe["transform"]["type"])
"""
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path)}}
    result = run_python("-c", script, **options)
    assert result.stdout.split() == [model.identity().hex(), "0.02", "128", "lapped"]
    assert "The weights of offer are left out" in result.stderr
    assert re.search(
        r"mlic@v1 +offer +installed +CC0", run_python("-m", "lic_zoo", "list", **options).stdout
    )


def test_a_path_object_in_sys_path_does_no_harm(monkeypatch, tmp_path):
    expected = discovery.entry_points()
    monkeypatch.setattr(sys, "path", [tmp_path, *sys.path])
    assert discovery.entry_points.__wrapped__() == expected
