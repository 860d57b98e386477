import codecs
import re
from unittest import mock

import pytest
import torch
from helpers import RECIPES, narrow

import lic_zoo
from lic_zoo._network.network import Network
from lic_zoo._recipe.compose import parse_assignments
from lic_zoo._recipe.schema import resolve
from lic_zoo.errors import RecipeError

CLEAN = """\
extends: mlicv2+
entropy_model:
  slices: 5
  contexts:
    intra: null
lmbda: 0.0001
"""


@pytest.fixture
def saved(tmp_path):
    def save(content, name="recipe.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def test_extends_changes_only_what_it_names(saved):
    recipe, base = resolve(saved(CLEAN)), resolve("mlicv2+")
    assert recipe.entropy_model.slices == 5
    assert list(recipe.entropy_model.contexts) == ["local", "inter", "channel", "guided"]
    assert recipe.entropy_model.contexts["local"]["position"] == "rope"
    assert (recipe.transform, recipe.refiners) == (base.transform, base.refiners)


@pytest.mark.parametrize("name", RECIPES)
def test_a_resolved_recipe_resolves_to_itself(name):
    recipe = resolve(name)
    assert resolve(recipe.model_dump(mode="json")) == recipe


def test_a_named_entropy_model_replaces_the_whole_section():
    assert (
        resolve("mlicv2", [("entropy_model", "dcae")]).entropy_model
        == resolve("dcae").entropy_model
    )


def test_options_stay_with_their_type():
    assert resolve("mlic", [("transform", "residual")]).transform["latent_channels"] == 192
    assert resolve("mlic", [("transform", "token_mixing")]).transform["latent_channels"] == 320


def test_set_takes_yaml_and_reaches_refiners_by_type():
    changes = ["entropy_model.slices=[1, 2]", "refiners.sga.steps=7", "refiners.mixture=null"]
    changes = ["refiners.mixture={}", "refiners.zero_mean={}", *changes]
    recipe = resolve("mlicv2+", parse_assignments(changes))
    assert recipe.entropy_model.slices == [1, 2]
    assert [node["type"] for node in recipe.refiners] == ["sga", "zero_mean"]
    assert (recipe.refiners[0]["steps"], recipe.refiners[0]["schedule"]) == (7, "paper")


def test_only_the_refiners_that_were_asked_for_are_listed():
    refiners = resolve("dcae", [("refiners.SGA.steps", 5), ("refiners.sga.hold", 0.1)]).refiners
    assert [node["type"] for node in refiners] == ["sga"]
    assert [name for name in RECIPES if resolve(name).refiners] == ["mlicv2+", "mlicv2-small+"]


def test_a_path_in_extends_is_relative_to_its_file(saved):
    saved(CLEAN, "base.yaml")
    assert resolve(saved("extends: base.yaml")).entropy_model.slices == 5


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", " \t\n"),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("0.0001", "1e-4"),
        CLEAN.replace("mlicv2+", "MLICv2+"),
    ],
)
def test_recipes_as_people_save_them(saved, content):
    assert resolve(saved(content)) == resolve(saved(CLEAN, "clean.yaml"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("extends: lite\nlmbda: 1\nlmbda: 2", "line 3: 'lmbda' is given twice, first on line 2"),
        ("extends: lite\ntransform:\n\tchannels: 8", "line 3: YAML does not allow a tab"),
        ("\nextends: recipe.yaml", "line 2: 'extends' forms a cycle"),
        ("extends: mlicv3", "line 1: Unknown recipe 'mlicv3'. Did you mean 'mlicv2'?"),
        (
            "extends: lite\ntransfrom: x",
            "transfrom is not a known field. Did you mean 'transform'?",
        ),
        (
            "extends: lite\nentropy_model: {slice: 2}",
            "entropy_model.slice is not a known field. Did you mean 'slices'?",
        ),
        (
            "extends: lite\ntransform: laped",
            "transform: Unknown transform 'laped'. Did you mean 'lapped'?",
        ),
        (
            "extends: lite\ntransform: {chanels: 8}",
            "transform.chanels is not a known field. Did you mean 'channels'?",
        ),
        ("extends: lite\ntransform: {channels: -1}", "transform.channels is -1"),
        ("extends: lite\ntransform: {channels: yes}", "transform.channels is True"),
        ("extends: lite\ntransform: os:system", "Unknown transform 'os:system'"),
        ("extend: lite", "Did you mean 'extends'?"),
        ("extends: lite\nentropy_model: {slices: [1, 0]}", "entropy_model.slices.1 is 0"),
        ("extends: lite\nlmbda: [2, 1]", "must rise"),
        ("extends: lite\nentropy_model: {parameters: null}", "parameters is missing"),
        (
            "extends: !!python/object/apply:os.getcwd []",
            "line 1: could not determine a constructor",
        ),
        ("", "expected a mapping"),
        (CLEAN.encode("utf-16-le"), "Save it as UTF-8"),
        (b"# caf\xe9\nextends: lite", "line 1: not UTF-8"),
        ("a: " + "[" * 100 + "]" * 100, "limit of 16 levels"),
        pytest.param("a: " + "[" * 900 + "]" * 900, "limit of 16 levels", id="very deep"),
        ("{extends: lite, losses: {a: ms-sim}}", "Unknown loss 'ms-sim'. Did you mean 'ms-ssim'"),
        ("{extends: lite, entropy_model: {skip: no}}", "skip is False. It should be a component's"),
        ("#" * 70_000, "limit of 64 KiB"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
            "limit of 4096 values",
        ),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_faults_are_explained(saved, content, message):
    with pytest.raises(RecipeError, match=re.escape(message)):
        resolve(saved(content))


@pytest.mark.parametrize("recipe", ["mlic++", "mlicv2", "lite"])
def test_a_huge_recipe_is_refused_before_any_memory_is_taken(recipe, monkeypatch):
    devices, build = [], Network.__init__

    def spy(self, resolved):
        devices.append(torch.empty(0).device.type)
        build(self, resolved)

    monkeypatch.setattr(Network, "__init__", spy)
    deep = {"transform.synthesis_depth": 64} if recipe == "lite" else {}
    with pytest.raises(RecipeError, match="limit of 1,000,000,000 parameters"):
        lic_zoo.build_model(recipe, {"transform.channels": 4096, **deep})
    assert devices == ["meta"]


def test_pretrained_with_huge_overrides_is_refused_at_once():
    huge = {"transform.channels": 4096, "transform.synthesis_depth": 64}
    with (
        mock.patch("torch.nn.Module.to", side_effect=AssertionError("It was built.")),
        pytest.raises(RecipeError, match="limit of 1,000,000,000 parameters"),
    ):
        lic_zoo.build_model("lite", huge, pretrained=True)


@pytest.mark.parametrize("field", ["description", "refiners"])
def test_a_field_without_a_value_is_empty(saved, field):
    assert getattr(resolve("mlicv2+"), field)
    assert not getattr(resolve(saved(f"extends: mlicv2+\n{field}:")), field)


def test_checkerboard_is_short_for_an_order():
    long = resolve("dcae", [("entropy_model.order", "checkerboard")])
    assert long == resolve("dcae", [("entropy_model.checkerboard", True)])
    other = resolve("lite", [("entropy_model.order", "quadtree")])
    assert other.model_dump()["entropy_model"]["order"] == "quadtree"


@pytest.mark.parametrize("entropy", ["mlic", "mlic+", "mlic++", "mlicv2", "dcae", "hyperprior"])
def test_a_pairing_that_does_not_learn_names_the_one_that_does(entropy):
    with pytest.raises(
        RecipeError, match=re.escape(f"entropy_model={entropy}-small, which learns")
    ):
        lic_zoo.build_model(narrow("lite", entropy_model=entropy))
    lic_zoo.build_model(narrow("lite", entropy_model=f"{entropy}-small"))
    lic_zoo.build_model(narrow("mlic++", entropy_model=entropy))


def test_a_new_recipe_gets_the_defaults_that_learn():
    entropy = {"hyperprior": "strided", "parameters": "pointwise", "skip": "guided"}
    model = lic_zoo.build_model(narrow("bmshj2018-factorized"), entropy_model=entropy)
    resolved = model.recipe["entropy_model"]
    assert resolved["parameters"]["relative"]
    assert (resolved["skip"]["threshold"], resolved["skip"]["correction"]) == (0.15, "rescue")
    measured = "entropy_model.spread.mean"
    assert measured in model.state_dict()
    assert measured in lic_zoo.build_model(narrow("lite", transform="gdn")).state_dict()
    assert measured not in lic_zoo.build_model(narrow("lite")).state_dict()


def test_a_stored_rate_weight_loads_but_is_not_an_override(tmp_path):
    path = tmp_path / "old.yaml"
    path.write_text("extends: lite\nentropy_model: {quantizer: trellis, rate_weight: 0.2}")
    quantizer = resolve(path).entropy_model.quantizer
    assert (quantizer["type"], quantizer["rate_weight"]) == ("trellis", 0.2)
    with pytest.raises(RecipeError, match="rate_weight is not a known field"):
        resolve("lite", [("entropy_model.rate_weight", 0.2)])
