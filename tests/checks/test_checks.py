"""The contract checks pass sound components, and each catches the fault that it is for."""

import contextlib
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import lic_zoo
from lic_zoo import testing
from lic_zoo._registry import registry
from lic_zoo.components import (
    CheckerboardOrder,
    FactorizedPrior,
    GDNTransform,
    Logistic,
    MagnitudeHyperprior,
    MeanSquaredError,
)
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import Context, Imported, Importer, Loss, Quantizer, Residual

_NARROW = {
    "transform:residual": {"transform": {"channels": 8, "latent_channels": 20}},
    "transform:token_mixing": {"transform": {"channels": 8, "latent_channels": 20}},
    "transform:window_attention": {
        "transform": {"channels": [8, 16, 32], "depths": [1, 1, 2], "latent_channels": 20}
    },
    "transform:gdn": {"transform": {"channels": 8, "latent_channels": 20}},
    "parameters:scale": {"entropy_model.hyperprior": {"type": "strided", "channels": 8}},
    "context:dictionary": {"entropy_model.contexts.tested.channels": 32},
}


BUILT_IN = [f"{e.kind}:{e.name}" for e in registry.entries() if e.provider == registry.CORE]


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_components_keep_the_contract(name):
    assert testing.check(name, _NARROW.get(name)) is None


class Sound(Context):
    def __init__(self, layout):
        super().__init__()
        self.layer = nn.Conv2d(layout.hyper_channels, 4, 1)

    def width(self, index):
        return 4

    def forward(self, view):
        return self.change(self.layer(view.hyper))

    def change(self, x):
        return x


class NeedsMultiplesOfFour(Sound):
    def change(self, x):
        return nn.functional.interpolate(x[:, :, ::4, ::4], scale_factor=4)


class MixesImages(Sound):
    def change(self, x):
        return x - x.mean(0)


class Remembers(Sound):
    def change(self, x):
        self.first = getattr(self, "first", x.mean().item())
        return x + 100 * self.first


class Random(Sound):
    def change(self, x):
        return nn.functional.dropout(x)


class Detaches(Sound):
    def change(self, x):
        return x.detach()


class ForgetsABuffer(Sound):
    def __init__(self, layout):
        super().__init__(layout)
        self.offset = torch.randn(4, 1, 1)

    def change(self, x):
        return x + self.offset


class Raises(Sound):
    def change(self, x):
        return x.view(7, -1, 13)


class OnlyAnchors(Context):
    def __init__(self, layout):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(width, 4, 3, padding=1) for width in layout.slices)

    def width(self, index):
        return 4

    def forward(self, view):
        return self.layers[view.index](view.anchors)


class RunsOnce(OnlyAnchors):
    shared = True


class MasksTheAnchors(OnlyAnchors):
    def forward(self, view):
        return self.layers[view.index](view.anchors * view.mask)


class Smuggles(MagnitudeHyperprior):
    secret = 0

    def analyze(self, y, rate):
        self.secret = y.abs().mean((1, 2, 3), keepdim=True)
        return super().analyze(y, rate)

    def synthesize(self, z_hat, rate):
        return super().synthesize(z_hat, rate) + self.secret


@pytest.mark.parametrize(
    ("cls", "rule", "advice"),
    [
        (NeedsMultiplesOfFour, "shapes", "odd sizes"),
        (Raises, "shapes", r"RuntimeError at .*test_checks.py, line"),
        (MixesImages, "batch", "axis 0"),
        (Remembers, "state", "view.scratch"),
        (Random, "state", "random numbers"),
        (Detaches, "gradients", "layer.weight"),
        (ForgetsABuffer, "saving", "registered buffer"),
        (RunsOnce, "effect", "only in pass 0.*shared = True"),
        (MasksTheAnchors, "effect", "do not multiply the anchors by view.mask"),
        (Smuggles, "round_trip", "what the decoder has"),
    ],
)
def test_each_rule_catches_its_fault(cls, rule, advice):
    lic_zoo.register("context", "sound")(Sound)
    testing.check("sound", rules=[rule])
    lic_zoo.register("hyperprior" if cls is Smuggles else "context", "broken")(cls)
    with pytest.raises(ComponentError, match=f"{rule}: broken.*{advice}"):
        testing.check("broken", rules=[rule])


class Overlaps(CheckerboardOrder):
    def masks(self, height, width):
        masks = super().masks(height, width)
        masks[:, -1, -1] = True
        return masks


class LeavesAGap(CheckerboardOrder):
    def masks(self, height, width):
        masks = super().masks(height, width)
        masks[:, 2:3, 2:3] = False
        return masks


class Disagrees(Logistic):
    def cdf(self, x, scale, extra):
        return super().cdf(x, scale * 1.05, extra)


class NotPortable(Logistic):
    def cdf(self, x, scale, extra):
        return 1 / (1 + np.exp(-2.5 * x / scale))


class CutsItsTails(Logistic):
    def reach(self, scale, extra):
        return scale


class HasNoGradient(MeanSquaredError):
    def forward(self, x_hat, x):
        return super().forward(x_hat.detach(), x)


class HigherIsBetter(MeanSquaredError):
    def forward(self, x_hat, x):
        return -super().forward(x_hat, x)


class ShiftsItsTables(FactorizedPrior):
    def cdf(self, x, channels):
        return super().cdf(x + 0.5, channels)


class RoundsWithoutGradient(Quantizer):
    def relax(self, offsets):
        return offsets.round()


class Truncates(Quantizer):
    def quantize(self, view, offsets, likelihood):
        return offsets.trunc()


class TrainsWithoutError(Quantizer):
    def relax(self, offsets):
        return offsets


class EstimatesTheRateOfWholeSteps(Quantizer):
    def quantize(self, view, offsets, likelihood):
        return (2 * offsets).round()

    def reconstruct(self, view, symbols):
        return symbols / 2

    def relax(self, offsets):
        return super().relax(2 * offsets)


class NotStraight(Quantizer):
    straight_through = True

    def reconstruct(self, view, symbols):
        return 0.99 * symbols


class ReportsItsScoreAsADistortion(MeanSquaredError):
    scale = "distortion"

    def measure(self, x_hat, x):
        return 1 / self(x_hat, x)


class Energy(Loss):
    def __init__(self, layout):
        super().__init__()

    def forward(self, batch):
        return batch.y_hat.square().mean((1, 2, 3))


class OneNumber(Energy):
    def forward(self, batch):
        return super().forward(batch).mean()


class TrainsNothing(Energy):
    def forward(self, batch):
        return super().forward(batch).detach()


class ClampsInPlace(Energy):
    def forward(self, batch):
        batch.y_hat.clamp_(0, 1)
        return super().forward(batch)


class IgnoresItsOpponent(Energy):
    def __init__(self, layout):
        super().__init__(layout)
        self.opponent = nn.Linear(1, 1)

    def opponent_loss(self, batch):
        return self(batch)


class TakesAnything(Importer):
    def convert(self, tensors):
        return Imported({"extends": "lite"}, tensors)


@pytest.mark.parametrize(
    ("kind", "cls", "rule", "advice"),
    [
        ("order", Overlaps, "masks", "overlap"),
        ("order", LeavesAGap, "masks", "leave a gap at row 2, column 2"),
        ("distribution", Disagrees, "tables", "disagree with its likelihood"),
        ("distribution", NotPortable, "tables", "lic_zoo.portable"),
        ("distribution", CutsItsTails, "tables", "beyond reach"),
        ("prior", ShiftsItsTables, "tables", "disagree with its likelihood"),
        ("quantizer", RoundsWithoutGradient, "quantizer", "relax must return"),
        ("quantizer", Truncates, "quantizer", "relax disagrees with quantize"),
        ("quantizer", TrainsWithoutError, "quantizer", "relax disagrees with quantize"),
        ("quantizer", EstimatesTheRateOfWholeSteps, "quantizer", "wrong rate"),
        ("quantizer", NotStraight, "quantizer", "sets straight_through"),
        ("loss", OneNumber, "losses", "one value per image"),
        ("loss", TrainsNothing, "losses", "no usable gradient for the model"),
        ("loss", ClampsInPlace, "losses", "changes the batch"),
        ("loss", IgnoresItsOpponent, "losses", "no usable gradient for the opponent"),
        ("metric", ReportsItsScoreAsADistortion, "metric", "contradicts its scale"),
        ("metric", HasNoGradient, "metric", "no usable gradient"),
        ("metric", HigherIsBetter, "metric", "Lower must be better"),
        ("importer", TakesAnything, "importing", "accepts an unrelated checkpoint"),
    ],
)
def test_the_error_for_a_broken_kind_names_the_plugin_and_the_rule(kind, cls, rule, advice):
    lic_zoo.register(kind, "broken")(cls)
    provider = f"{kind} 'broken' from test_checks.{cls.__name__}"
    with pytest.raises(ComponentError, match=f"^{rule}: .*{provider}.*{advice}"):
        testing.check("broken", rules=[rule])


@pytest.mark.parametrize("relaxation", ["mixed", "noise", "straight_through", "soft"])
@pytest.mark.parametrize("sharpness", [0.1, 4, 8, 50])
def test_every_relaxation_agrees_with_rounding(relaxation, sharpness):
    options = {"relaxation": relaxation, "sharpness": sharpness, "rate_weight": 0.5}
    changes = {"entropy_model.quantizer": options}
    assert testing.check("quantizer:rounding", changes, rules=["quantizer"]) is None


def test_an_embedding_that_no_context_reads_is_not_blamed():
    assert testing.check("lite-hyperprior", rules=["gradients", "effect"]) is None


def test_a_residual_that_ignores_the_image_fails():
    @lic_zoo.register("residual", "earlier")
    class Earlier(Residual):
        def __init__(self, layout, widths):
            super().__init__()

        def forward(self, view, features, values):
            return view.anchor_symbols * view.known

    with pytest.raises(ComponentError, match=r"Earlier.forward \(residual\) has no effect"):
        testing.check("earlier", rules=["effect"])


@pytest.mark.parametrize(("halo", "sound"), [(16, False), (32, True), (None, True)])
def test_the_halo_must_cover_the_reach(halo, sound):
    lic_zoo.register("transform", "tiled")(type("Tiled", (GDNTransform,), {"halo": halo}))
    refusal = pytest.raises(ComponentError, match="more than 16 pixels, but its halo is 16")
    with contextlib.nullcontext() if sound else refusal:
        testing.check("tiled", _NARROW["transform:gdn"], rules=["halo"])


def test_the_halo_of_dcae_covers_its_twelve_layers():
    changes = {"transform": {"channels": [8, 16, 32], "latent_channels": 20}}
    assert testing.check("transform:window_attention", changes, rules=["halo"]) is None


def test_the_command_reports_every_rule(cli):
    lic_zoo.register("context", "broken")(Detaches)
    lines = cli("check", "broken", code=1).out.splitlines()
    assert [line.split()[1].rstrip(":") for line in lines] == list(testing.RULES)
    assert [line.split()[1] for line in lines if not line.startswith("ok")] == ["gradients:"]


@pytest.mark.parametrize("kind", registry.KINDS)
@pytest.mark.slow
def test_new_plugin_writes_a_working_component_of_each_kind(cli, kind):
    cli("new-plugin", "my-idea", "--kind", kind)
    cls = runpy.run_path("my-idea/src/my_idea/__init__.py")[f"MyIdea{kind.title()}"]
    assert f'my-idea = "my_idea:{cls.__name__}"' in Path("my-idea/pyproject.toml").read_text()
    assert "--force" in cli("new-plugin", "my-idea", "--kind", kind, code=1).err
    lic_zoo.register(kind, "my-idea")(cls)
    cli("check", "my-idea")
    cli("check", "my-idea/src/my_idea/recipes/my-idea.yaml")


@pytest.mark.parametrize("name", ["lite", "json", "class", "../up", "Two Words"])
def test_new_plugin_refuses_names_that_would_not_work(cli, name):
    assert name in cli("new-plugin", name, code=1).err
