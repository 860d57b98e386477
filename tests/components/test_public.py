"""Importing, subclassing and reading the built-in components."""

import inspect
import re

import pytest
import torch
from helpers import narrow
from torch import nn

import lic_zoo
from lic_zoo import components, interfaces, layers, testing
from lic_zoo._registry.builtins import BUILTINS
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import ComponentError

EVERY = [(kind, name) for kind, names in BUILTINS.items() for name in names]
WITHOUT_A_PAPER = {"magnitude", "single", "recurrent", "linear", "logistic", "threshold", "mse"}
WITHOUT_A_PAPER |= {"enhancement", "ms-ssim-db", "psnr", "psnr-y", "psnr-yuv", "weighted"}


@pytest.mark.parametrize(("kind", "name"), EVERY)
def test_a_built_in_is_public_and_documented(kind, name):
    cls = lic_zoo.get_component(kind, name)
    assert cls.__name__ in components.__all__
    assert getattr(components, cls.__name__) is cls
    text = " ".join(inspect.getdoc(cls).split())
    assert "Shapes:" in text or kind == "importer"
    assert re.search(r'from ".+", by .+: <https://', text, re.IGNORECASE) or name in WITHOUT_A_PAPER


@pytest.mark.parametrize("name", [*(kind.title() for kind in BUILTINS), "Layout", "Latents"])
def test_a_contract_gives_the_default_of_each_attribute(name):
    cls = getattr(interfaces, name)
    entries = re.findall(r"(?m)^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(cls))
    documented = {key: " ".join(text.split()) for key, text in entries}
    assert documented.keys() == inspect.get_annotations(cls).keys()
    for key in documented.keys() & vars(cls).keys():
        assert documented[key].endswith(f"Default: `{getattr(cls, key)!r}`."), key


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ComponentError, match="Did you mean 'linear_intra'"):
        lic_zoo.get_component("context", "linear_intr")
    with pytest.raises(ImportError):
        from lic_zoo.components import Nothing  # noqa: F401


@pytest.mark.parametrize(
    "base",
    [
        components.LinearIntraContext,
        components.LinearInterContext,
        components.QuadraticIntraContext,
        components.QuadraticInterContext,
        components.HyperGuidedContext,
        components.WindowAttentionContext,
        components.DictionaryContext,
    ],
)
def test_one_method_swaps_the_feed_forward_layer(base):
    calls = []

    @lic_zoo.register("context", "mine")
    class Mine(base):
        def feed_forward(self, inputs, outputs):
            layer = layers.conv(inputs, outputs)
            layer.register_forward_hook(lambda *_: calls.append(1))
            return layer

    options = {"channels": 32} if base is components.DictionaryContext else {}
    testing.check("mine", {"entropy_model.contexts.tested": options}, rules=["gradients"])
    assert calls


def test_printing_a_model_starts_with_its_recipe(lite):
    head, _, rest = str(lite).partition("# 3,4")
    assert "state: {type: recurrent, channels: 192}" in head
    assert rest.index("8, 24, 48, 80, 160") < rest.index("LappedTransform")


class Penalised(components.CheckerboardContext):
    def __init__(self, layout):
        super().__init__(layout)
        self.by_weights = nn.Parameter(torch.zeros(()))
        self.by_batch = nn.Parameter(torch.zeros(()))

    def aux_loss(self):
        return (self.by_weights - 1).square()

    def forward(self, view):
        self.add_loss((self.by_batch + 1).square())
        return super().forward(view)


@pytest.fixture
def penalised():
    lic_zoo.register("context", "penalised")(Penalised)
    return narrow("lite", **{"entropy_model.contexts.own": "penalised"})


def test_a_components_own_loss_reaches_a_users_loop(penalised):
    model, x = lic_zoo.build_model(penalised), synthetic_images(1, 32, 32)
    context = model.entropy_model.contexts["own_"].context
    for _ in range(2):  # Nothing is left over from the first call.
        assert model(x)["extra_loss"] == 3
    (model(x)["extra_loss"] + model.aux_loss()).backward()
    assert (context.by_weights.grad, context.by_batch.grad) == (-2, 6)
    assert "extra_loss" not in model.eval()(x)


def test_a_components_own_loss_is_trained(penalised, folder, tmp_path):
    model = lic_zoo.train(penalised, data=folder, out=tmp_path, steps=4, crop=32, batch_size=1)
    context = model.entropy_model.contexts["own_"].context
    assert context.by_batch < 0 < context.by_weights
