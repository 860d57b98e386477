"""Warm starts that keep the trained function."""

import json
import re

import pytest
import torch
from helpers import as_batch, built_in, lively, narrow, photograph
from PIL import Image
from torch import nn

import lic_zoo
from lic_zoo._model.build import build_untrained
from lic_zoo._network.estimate import bits
from lic_zoo._recipe.schema import resolve
from lic_zoo.errors import CheckpointError, ComponentError
from lic_zoo.interfaces import Context, Parameters, Residual, Wrapper

X = as_batch(photograph(96, 128))
SMALL = {
    "dictionary": {"channels": 32, "depth": 1},
    "channel": {"hidden": [8]},
    "recurrent": {"channels": 8},
}
KEPT = "The output is unchanged"


def assert_same_coding(first, second):
    before, after = first.inspect(X), second.inspect(X)
    assert torch.equal(after.symbols, before.symbols)
    assert after.bits.sum().item() == pytest.approx(before.bits.sum().item(), rel=1e-3)
    torch.testing.assert_close(after.x_hat, before.x_hat, atol=1e-3, rtol=0)


def learners(model, part, steps=2):
    """Return which of a part's weight matrices have a gradient after a few steps."""
    optimizer = torch.optim.Adam(model.parameters(), 1e-4)
    for _ in range(steps):
        optimizer.zero_grad()
        output = model.train()(X[..., :64, :64])
        (bits(output["likelihoods"]).sum() + output["x_hat"].square().sum()).backward()
        optimizer.step()
    matrices = [p for p in model.get_submodule(part).parameters() if p.ndim == 4]
    return [bool(p.grad is not None and p.grad.any()) for p in matrices]


def test_a_serial_order_and_its_context_start_without_effect_and_learn(caplog):
    start = lively(
        narrow("mbt2018", **{"entropy_model.order": None, "entropy_model.contexts.spatial": None})
    )
    model = lic_zoo.build_model(narrow("mbt2018"), warm_start=start)
    assert KEPT in caplog.text
    assert torch.equal(model.inspect(X).symbols, start.inspect(X).symbols)
    assert all(learners(model, "entropy_model.contexts.spatial_"))


@pytest.mark.parametrize("context", [name for name in built_in("context") if name != "masked"])
def test_a_new_context_starts_without_effect_and_learns(lite, context, caplog):
    node = {"type": context, **SMALL.get(context, {})}
    model = lic_zoo.build_model("lite", {"entropy_model.contexts.new": node}, warm_start=lite)
    assert KEPT in caplog.text
    assert_same_coding(lite, model)
    learning = learners(model, "entropy_model.contexts.new_")
    assert sum(learning) > 0.8 * len(learning)


@pytest.mark.parametrize(
    ("key", "value", "part"),
    [
        ("wrapper", "reweighting", "contexts.state_.wrapper"),
        ("residual", {"type": "convolutional", "hidden": [8], "contexts": True}, "residual"),
    ],
)
def test_a_new_wrapper_or_residual_does_too(lite, key, value, part, caplog):
    model = lic_zoo.build_model("lite", {f"entropy_model.{key}": value}, warm_start="lite")
    assert KEPT in caplog.text
    assert_same_coding(lite, model)
    assert all(learners(model, f"entropy_model.{part}"))


def test_a_distributions_extra_parameter_does_too(caplog):
    source = lic_zoo.build_model(
        "lite", {"entropy_model.distribution": "gaussian"}, pretrained=True
    )
    changes = {"entropy_model.distribution": "generalized_gaussian"}
    model = lic_zoo.build_model("lite", changes, warm_start=source)
    assert KEPT in caplog.text
    assert_same_coding(source, model)
    assert all(learners(model, "entropy_model.extra"))


class OwnWrapper(Wrapper):
    def __init__(self, widths):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(width, width, 1) for width in widths)

    def forward(self, view, features):
        return features + self.layers[view.index](features)


class ReplacingWrapper(OwnWrapper):
    def forward(self, view, features):
        return self.layers[view.index](features)


class OwnResidual(Residual):
    def __init__(self, layout, widths):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(width, width, 1) for width in layout.slices)

    def forward(self, view, features, values):
        return self.layers[view.index](values).tanh() / 2


@pytest.mark.parametrize(
    ("kind", "cls", "verdict"),
    [
        ("wrapper", OwnWrapper, "is unchanged"),
        ("residual", OwnResidual, "is unchanged"),
        ("wrapper", ReplacingWrapper, "has changed"),
    ],
)
def test_the_report_tells_whether_a_plugins_part_could_start_at_zero(
    lite, kind, cls, verdict, caplog
):
    lic_zoo.register(kind, "own")(cls)
    model = lic_zoo.build_model("lite", {f"entropy_model.{kind}": "own"}, warm_start=lite)
    assert f"The output {verdict}" in caplog.text
    (part,) = (module for module in model.modules() if isinstance(module, cls))
    assert part.layers[0].weight.any() == (verdict == "has changed")


def columns(model, label):
    """Return the weights with which one head reads one context."""
    widths = model.entropy_model.context_widths(1, model.entropy_model.layout.passes - 1)
    weight = model.entropy_model.head.networks[1][-1][0].weight
    parts = weight[:, : sum(widths.values())].split(list(widths.values()), dim=1)
    return dict(zip(widths, parts, strict=True))[label]


def test_columns_follow_their_context_when_another_as_wide_takes_a_place(caplog):
    source = lively(narrow("mlic++"))
    changes = {"entropy_model.contexts.local": None, "entropy_model.contexts.new": "checkerboard"}
    model = lic_zoo.build_model(source.recipe, changes, warm_start=source)
    assert "has changed" in caplog.text
    for label in ("intra", "inter", "channel"):
        assert torch.equal(columns(model, label), columns(source, label))
    assert not columns(model, "new").any()


def test_a_context_of_another_type_under_the_same_label_is_new():
    source = lively(narrow("mlic++"))
    changes = {"entropy_model.contexts.local": "checkerboard"}
    model = lic_zoo.build_model(source.recipe, changes, warm_start=source)
    assert not columns(model, "local").any()
    assert torch.equal(columns(model, "channel"), columns(source, "channel"))


def test_reordering_the_contexts_keeps_the_function(caplog):
    source = lively(narrow("mlic++"))
    recipe = source.recipe
    recipe["entropy_model"]["contexts"] = dict(
        reversed(recipe["entropy_model"]["contexts"].items())
    )
    assert_same_coding(source, lic_zoo.build_model(recipe, warm_start=source))
    assert KEPT in caplog.text


@pytest.mark.parametrize("name", ["dcae", "mlicv2", "hyperprior", "bmshj2018-hyperprior"])
def test_every_head_takes_a_graft_from_a_file(name, tmp_path, caplog):
    source = lively(narrow(name))
    source.save(tmp_path / "model")
    changes = {"entropy_model.contexts.new": {"type": "recurrent", "channels": 8}}
    model = lic_zoo.build_model(source.recipe, changes, warm_start=tmp_path / "model")
    assert KEPT in caplog.text
    assert_same_coding(source, model)


def test_the_source_is_left_alone_and_shares_no_memory(lite):
    identity = lite.identity()
    model = lic_zoo.build_model("lite", {"entropy_model.wrapper": "reweighting"}, warm_start=lite)
    for parameter in model.parameters():
        parameter.data.zero_()
    assert (lite.identity(), lite.training, model.training) == (identity, False, True)


def test_weights_of_which_nothing_fits_are_an_error(lite):
    with pytest.raises(CheckpointError, match="No tensor"):
        lic_zoo.build_model(narrow("bmshj2018-factorized"), warm_start=lite)


def test_the_report_lists_each_module_once_in_short_lines(caplog):
    lic_zoo.build_model("lite", entropy_model="mlicv2-small", warm_start="lite")
    (report,) = caplog.messages
    modules = re.findall(r"entropy_model\.[\w.]+", report)
    assert len(modules) == len(set(modules)) > 10
    assert re.search(r"Replaced:[^:]*entropy_model.head.interpolate", report)
    assert max(map(len, report.splitlines())) <= 100


class StartsAtZero(Context):
    def __init__(self, layout, *, how: str = "layer"):
        super().__init__()
        self.first = nn.Conv2d(layout.hyper_channels, 8, 1)
        self.last = nn.Conv2d(8, 4, 1)
        self.gate = nn.Parameter(torch.tensor(float(how != "gate")))
        self.other = nn.Conv2d(8, 4, 1) if how == "half" else None
        if how != "gate":
            nn.init.zeros_(self.last.weight), nn.init.zeros_(self.last.bias)

    def width(self, index):
        return 8 if self.other else 4

    def forward(self, view):
        hidden = self.first(view.hyper).tanh()
        features = self.gate * self.last(hidden)
        return torch.cat([features, self.other(hidden)], 1) if self.other else features


@pytest.mark.parametrize("how", ["layer", "gate", "half"])
@pytest.mark.parametrize("grafted", [True, False])
def test_a_context_whose_features_start_at_zero_learns(lite, how, grafted):
    lic_zoo.register("context", "zero")(StartsAtZero)
    changes = {"entropy_model.contexts.new": {"type": "zero", "how": how}}
    model = lic_zoo.build_model("lite", changes, warm_start=lite if grafted else None)
    if grafted:
        assert_same_coding(lite, model)
    assert all(learners(model, "entropy_model.contexts.new_", steps=3))


@pytest.mark.parametrize("name", ["lite", "mlicv2-small", "lite-hyperprior"])
def test_other_contexts_keep_their_initial_weights(name):
    torch.manual_seed(0)
    plain = build_untrained(resolve(name))
    torch.manual_seed(0)
    assert lic_zoo.build_model(name).identity() == plain.identity()


class OwnHead(Parameters):
    def __init__(self, layout, widths, *, start: int | None = None):
        super().__init__()
        self.start = start
        self.layers = nn.ModuleList(
            nn.ModuleList(
                nn.Conv2d(layout.hyper_channels + width + size, 2 * size, 1) for width in row
            )
            for size, row in zip(layout.slices, widths, strict=True)
        )

    def readers(self, index, pass_index):
        return None if self.start is None else {self.layers[index][pass_index]: self.start}

    def forward(self, view, features):
        inputs = torch.cat([view.hyper, features, view.anchors], 1)
        mean, scale = self.layers[view.index][view.pass_index](inputs).chunk(2, 1)
        return mean, scale.abs()


def graft_onto_own_head(start):
    lic_zoo.register("parameters", "own")(OwnHead)
    source = lively(narrow("lite"), **{"entropy_model.parameters": {"type": "own", "start": start}})
    changes = {"entropy_model.contexts.new": "checkerboard"}
    return source, lic_zoo.build_model(source.recipe, changes, warm_start=source)


def test_a_plugins_head_takes_a_graft_where_it_says_that_the_features_are(caplog):
    assert_same_coding(*graft_onto_own_head(start=16))
    assert KEPT in caplog.text


@pytest.mark.parametrize("start", [None, 0])
def test_a_head_that_declares_nothing_or_the_wrong_channel_is_reported(start, caplog):
    _, model = graft_onto_own_head(start)
    assert "The output has changed" in caplog.text and not model.provenance.keeps_function
    assert ("OwnHead (entropy_model.head) has no method `readers`" in caplog.text) == (
        start is None
    )


def test_features_that_do_not_fit_a_named_layer_are_an_error():
    with pytest.raises(ComponentError, match=r"OwnHead\.readers must name"):
        graft_onto_own_head(start=1000)


def test_the_added_blocks_of_a_deeper_transform_start_without_effect_and_learn(lite, caplog):
    deeper = {
        key: lite.recipe["transform"][key] + 1
        for key in ("analysis_depth", "synthesis_depth", "fine_depth")
    }
    model = lic_zoo.build_model("lite", transform=deeper, warm_start=lite)
    assert KEPT in caplog.text
    assert_same_coding(lite, model)
    assert all(learners(model, "transform"))


def run(model, tmp_path):
    """Train for three steps, and return the log's records and the last weights."""
    (tmp_path / "data").mkdir()
    for number in range(3):
        Image.fromarray(photograph(96 + number, 128)).save(tmp_path / "data" / f"{number}.png")
    options = {"steps": 3, "crop": 64, "batch_size": 1, "freeze": "transform"}
    lic_zoo.train(model, data=tmp_path / "data", out=tmp_path / "run", **options)
    log = [json.loads(line) for line in (tmp_path / "run/log.jsonl").read_text().splitlines()]
    return log, lic_zoo.load_model(tmp_path / "run/last.safetensors")


def test_the_trainer_gives_a_graft_that_starts_at_zero_an_effect(tmp_path):
    lic_zoo.register("context", "zero")(StartsAtZero)
    changes = {"entropy_model.contexts.new": "zero"}
    model = lic_zoo.build_model("lite-hyperprior", changes, warm_start="lite-hyperprior")
    _, trained = run(model, tmp_path)
    assert not columns(model, "new").any() and columns(trained, "new").all()


def test_the_trainer_validates_loaded_weights_before_the_first_step(lite, tmp_path):
    model = lic_zoo.build_model(lite.recipe)
    model.load_state_dict(lite.state_dict())
    log, _ = run(model, tmp_path)
    assert log[0]["step"] == 0
