"""Tests which models can be exported, and the errors for the others.

`export` itself compares the two decoders at 1×1, at odd sizes and across tiles.
"""

import numpy as np
import pytest
import torch
from conformance.make_checkpoint import checkpoint
from examples import PLUGIN_GUIDE, examples
from helpers import largest_difference, lively, narrow, photograph, psnr, screenshot
from PIL import Image
from pinned.make import HERE

import lic_zoo
from lic_zoo._export.package import export
from lic_zoo._registry.builtins import BUILTINS
from lic_zoo.components import GDNTransform
from lic_zoo.errors import ComponentError, UsageError
from lic_zoo.interfaces import Context, Quantizer, TableRefiner


def small(name, **fields):
    recipe = narrow(name, **{f"entropy_model.{key}": value for key, value in fields.items()})
    if recipe["entropy_model"].get("slices", 1) != 1:
        recipe["entropy_model"]["slices"] = [1, 1.5]
    return recipe


def assert_same_pixels(decoder, model):
    data = lic_zoo.encode(photograph(150, 203), model=model, refine=0, enhance=False)
    assert largest_difference(decoder.decode(data), lic_zoo.decode(data, model=model)) <= 1


def with_context(forward):
    class Mine(Context):
        def __init__(self, layout):
            super().__init__()

        def width(self, index):
            return 1

        def forward(self, view):
            return forward(view.hyper[:, :1])

    lic_zoo.register("context", "mine")(Mine)
    return lively(small("hyperprior", contexts={"mine": "mine"}, parameters="pointwise"))


RECIPES = {
    "factorized": small("factorized"),
    "mbt2018-mean": small("mbt2018-mean"),
    "rate-offset": small("hyperprior") | {"lmbda": [0.01, 0.1], "rate_offset": 0.8},
    "mlic": small("mlic", **{"contexts.simple": "checkerboard"}),
    "mlic+": small("mlic+"),
    "dcae": small("dcae"),
    "four-step": small("lite", extends="four-step-small"),
    "quadtree": small(
        "lite", order="quadtree", distribution="generalized_gaussian", skip="threshold"
    ),
}
RECIPES["mlic"]["transform"]["attention"] = True


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_built_in_components_export(recipe, exported):
    model = lively(recipe)
    assert_same_pixels(exported(model), model)


@pytest.mark.slow
def test_these_tests_export_every_built_in_that_the_limits_page_does_not_name():
    models = [*map(lively, RECIPES.values()), lic_zoo.load_model("mlicv2-small")]
    parts = [module for model in models for module in model.modules()]
    classes = {type(value) for part in parts for value in (part, *vars(part).values())}
    kinds = BUILTINS.keys() - {"importer", "loss", "metric", "refiner"}  # They are not in a graph.
    built_in = {(kind, name) for kind in kinds for name in BUILTINS[kind]}
    tested = {pair for pair in built_in if lic_zoo.get_component(*pair) in classes}
    assert built_in - tested == {("order", "wavefront"), ("context", "masked")}


@pytest.mark.slow
def test_mlicv2_small_exports_and_decodes_its_pinned_files(exported):
    decoder = exported(lic_zoo.load_model("mlicv2-small@v1"))
    for name in ("low", "high", "trellis"):
        path = HERE / f"mlicv2-small-v1-{name}.lic"
        assert largest_difference(decoder.decode(path), Image.open(path.with_suffix(".png"))) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("version", ["ms-ssim"])
def test_the_weights_for_other_metrics_export_with_the_enhancement_layer(exported, version):
    model = lic_zoo.load_model(f"mlicv2-small@{version}")
    decoder = exported(model)
    path = HERE / f"mlicv2-small-{version}.lic"
    assert largest_difference(decoder.decode(path), Image.open(path.with_suffix(".png"))) <= 1
    data = lic_zoo.encode(screenshot(48, 64), model=model, quality=100)
    assert psnr(decoder.decode(data), screenshot(48, 64)) > 36


@pytest.mark.slow
def test_lite_hyperprior_exports(exported):
    model = lic_zoo.load_model("lite-hyperprior")
    assert_same_pixels(exported(model), model)


@pytest.mark.slow
def test_mlicpp_with_synthetic_weights_exports(exported, tmp_path):
    torch.save(checkpoint("mlicpp-2024"), path := tmp_path / "checkpoint.pth.tar")
    model = lic_zoo.load_model(path)
    path.unlink()
    assert_same_pixels(exported(model), model)


@pytest.mark.slow
def test_the_context_of_the_plugin_guide_exports(exported, tmp_path):
    (tmp_path / "rings/src/rings/recipes").mkdir(parents=True)
    list(examples(PLUGIN_GUIDE, tmp_path))
    exec((tmp_path / "rings/src/rings/__init__.py").read_text(encoding="utf-8"), names := {})
    lic_zoo.register("context", "rings")(names["RingsContext"])
    model = lively(small("lite", **{"contexts.rings": "rings"}))
    assert_same_pixels(exported(model), model)


@pytest.mark.slow
def test_a_quantizer_with_its_own_reconstruction_exports(exported):
    class Shrinking(Quantizer):
        def reconstruct(self, view, symbols):
            return symbols * 0.7

    lic_zoo.register("quantizer", "shrinking")(Shrinking)
    model = lively(small("hyperprior", quantizer="shrinking"))
    decoder = exported(model)
    assert_same_pixels(decoder, model)
    rounded = lic_zoo.encode(photograph(), model=lively(small("hyperprior")), enhance=False)
    with pytest.raises(decoder.FormatError, match=r"this decoder has the quantizer .*shrinking"):
        decoder.decode(rounded)


def test_an_operation_that_onnx_lacks_is_named_with_its_component(tmp_path):
    model = with_context(lambda x: torch.special.bessel_j0(x))
    with pytest.raises(ComponentError, match=r"bessel_j0.*mine"):
        export(model, tmp_path / "decoder")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_the_error_names_the_line_where_a_size_becomes_a_constant(tmp_path):
    model = with_context(lambda x: x * 100 / len(x[0, 0]))
    with pytest.raises(ComponentError, match=r"(?s)cannot be decoded.*test_exported_models.py:\d+"):
        export(model, tmp_path / "decoder")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_pixels_that_differ_fail_the_export(tmp_path):
    class Uneven(GDNTransform):
        def synthesize(self, y_hat, rate):
            return super().synthesize(y_hat, rate) + (0.02 if y_hat.shape[3] > 30 else 0)

    lic_zoo.register("transform", "uneven")(Uneven)
    recipe = small("factorized")
    recipe["transform"] = {"type": "uneven", "channels": 8, "latent_channels": 8}
    with pytest.raises(ComponentError, match=r"levels off\. The transform"):
        export(lively(recipe), tmp_path / "decoder")


@pytest.mark.slow
def test_a_branch_that_the_test_files_never_take_is_refused(tmp_path):
    with pytest.raises(ComponentError, match=r"(?s)Nothing was written.*becomes a Python value"):
        export(with_context(lambda x: x / 2 if x.max() > 1e6 else x), tmp_path / "decoder")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_frozen_size_that_is_the_same_for_every_image_is_accepted(tmp_path):
    export(with_context(lambda x: x * len(x)), tmp_path / "decoder")
    assert (tmp_path / "decoder/pyproject.toml").exists()


def test_a_serial_order_is_refused_by_name(tmp_path):
    with pytest.raises(ComponentError, match="order 'wavefront' cannot be exported"):
        export(lively(small("mbt2018")), tmp_path / "decoder")


@pytest.mark.slow
def test_a_model_whose_smallest_latent_has_an_empty_pass_is_refused(tmp_path):
    model = lively(small("lite", hyperprior=None, parameters="pointwise"))
    with pytest.raises(ComponentError, match=r"(?s)nothing was written.*1x1 pixels.*Conv"):
        export(model, tmp_path / "decoder")


def test_a_plugins_table_refiner_is_refused_by_name(tmp_path):
    class Mine(TableRefiner):
        def fit(self, tables, histograms):
            return b""

        def apply(self, tables, section):
            return list(tables)

    lic_zoo.register("refiner", "mine")(Mine)
    with pytest.raises(ComponentError, match="refiner 'mine' cannot be exported"):
        export(lively(small("factorized") | {"refiners": ["mine"]}), tmp_path / "decoder")


@pytest.mark.parametrize("name", ["2fast", "my decoder", "class", "json", "numpy", "lic-zoo", "é"])
def test_a_folder_that_cannot_name_a_package_is_refused(name, cli):
    assert "named after its folder" in cli("export", "lite", "-o", name, code=1).err


def test_other_peoples_files_are_never_replaced(cli, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/README.md").write_text("notes")
    assert "not an exported decoder" in cli("export", "lite", "-o", "mine", "--force", code=1).err
    assert (tmp_path / "mine/README.md").read_text() == "notes"


@pytest.mark.slow
def test_force_replaces_an_earlier_export_and_nothing_beside_it(tmp_path):
    folder = tmp_path / "my-decoder"
    export(lively(small("hyperprior")), folder)
    (folder / "notes.txt").write_text("mine")
    model = lively(small("factorized"), seed=1)
    with pytest.raises(UsageError, match="--force"):
        export(model, folder)
    export(model, folder, force=True)
    files = folder / "src/my_decoder/model"
    assert model.identity().hex() in (files / "model.json").read_text()
    assert not (files / "stage_2.onnx").exists() and (folder / "notes.txt").exists()
    assert np.load(files / "tables.npz")["side"] == 0


def test_weights_of_another_metric_export_with_their_enhancement_layer(exported):
    metric = {"type": "weighted", "terms": {"ms-ssim": 0.3, "ssimulacra2": 0.002, "mse": 1e-4}}
    model = lively(narrow("factorized"), metric=metric, lmbda=[1, 256])
    data = lic_zoo.encode(photograph(), model=model, quality=100, refine=1)
    assert psnr(exported(model).decode(data), photograph()) > 40
