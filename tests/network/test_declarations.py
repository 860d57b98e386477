"""What components declare, and that nothing else in their code changes the model."""

import pytest
import torch
from helpers import ENTROPY_MODELS, as_batch, built_in, lively, narrow, photograph
from torch import nn

import lic_zoo
from lic_zoo._network.estimate import Estimate, SymbolsEstimate, TrainingEstimate, bits
from lic_zoo._recipe.schema import resolve
from lic_zoo.components import ChannelContext, GeneralizedGaussian, RoundingQuantizer
from lic_zoo.errors import ComponentError, RecipeError
from lic_zoo.interfaces import Context, Quantizer

X = as_batch(photograph(64, 64))
OWN = "entropy_model.contexts.own"


class Plain(Context):
    def __init__(self, layout):
        super().__init__()
        self.inputs = layout.slices

    def width(self, index):
        return self.inputs[index]

    def forward(self, view):
        return view.anchors


class WithUnusedMethod(Plain):
    def unused(self, view):
        return view.symbols


class Embedded(Plain):
    reads_raw_slices = False
    reads_spreads = False


def _normalised(view):
    return view.anchors / view.spreads[view.index]


class WithHelper(Embedded):
    def forward(self, view):
        return _normalised(view)


def with_context(recipe, cls):
    lic_zoo.register("context", name := cls.__name__.lower())(cls)
    return lic_zoo.build_model(narrow(recipe), {OWN: name})


@pytest.mark.parametrize(
    ("cls", "inputs"), [(Plain, (5, 7, 12)), (WithUnusedMethod, (5, 7, 12)), (Embedded, (6, 6, 6))]
)
def test_a_context_reads_raw_slices_unless_it_asks_for_the_embedding(cls, inputs):
    model = with_context("lite-hyperprior", cls)
    assert model.entropy_model.contexts["own_"].context.inputs == inputs
    assert model(X)["x_hat"].shape == X.shape


def test_a_saved_recipe_keeps_its_choices_when_the_class_changes(monkeypatch, tmp_path):
    recipe = narrow("mlic", **{"entropy_model.embedding": "magnitude"})
    lic_zoo.register("context", "plain")(Plain)
    model = lic_zoo.build_model(recipe, {OWN: "plain"})
    model.save(tmp_path / "saved")
    monkeypatch.setattr(Plain, "reads_raw_slices", False, raising=False)
    named = lic_zoo.build_model(recipe, {OWN: "plain"}, weights=tmp_path / "saved")
    for loaded in (lic_zoo.load_model(tmp_path / "saved"), named):
        assert loaded.recipe == model.recipe
        assert loaded.identity() == model.identity()


def test_the_input_of_a_context_must_be_possible():
    with pytest.raises(RecipeError, match="must be true or false"):
        resolve("mlicv2-small", [("entropy_model.contexts.local.reads_raw_slices", "no way")])
    changes = {"embedding": "magnitude", "contexts": {"spatial": {"reads_raw_slices": False}}}
    with pytest.raises(RecipeError, match="serial context, so reads_raw_slices must be true"):
        lic_zoo.build_model(narrow("mbt2018"), entropy_model=changes)


@pytest.mark.parametrize(
    ("cls", "spread"),
    [
        (Plain, "measured"),
        (Embedded, None),
        (WithHelper, "measured"),
        (type("Extended", (ChannelContext,), {}), "measured"),
    ],
)
def test_spreads_are_measured_unless_every_class_declines_them(cls, spread):
    model = with_context("mlic", cls)
    assert model.recipe["entropy_model"]["spread"] == spread
    assert ("entropy_model.spread.mean" in model.state_dict()) == (spread == "measured")


def test_a_context_added_to_a_saved_recipe_gets_measured_spreads(tmp_path):
    lic_zoo.build_model(narrow("mbt2018-mean")).save(tmp_path / "saved")
    saved = lic_zoo.load_model(tmp_path / "saved")
    assert "entropy_model.spread.mean" not in saved.state_dict()
    grafted = lic_zoo.build_model(saved.recipe, {OWN: "recurrent"}, warm_start=saved)
    assert "entropy_model.spread.mean" in grafted.state_dict()


@torch.no_grad()
@pytest.mark.parametrize(
    "entropy",
    [
        *({"extends": name} for name in ENTROPY_MODELS if "small" not in name),
        *({"extends": "hyperprior", "parameters": name} for name in built_in("parameters")[:3]),
        {"extends": "hyperprior", "slices": 2, "embedding": "magnitude", "contexts.c": "channel"},
        {"extends": "hyperprior", "slices": 2, "contexts.c": "recurrent"},
        {"extends": "hyperprior", "contexts.c": "spatial_prior"},
    ],
)
def test_a_built_in_that_reads_the_spreads_says_so(entropy):
    changes = {f"entropy_model.{key}": value for key, value in entropy.items()}
    model = lic_zoo.build_model(narrow("bmshj2018-factorized", **changes))
    model.entropy_model.spread.register_forward_hook(lambda *call: call[2] * torch.nan)
    reads = bits(model(X)["likelihoods"]).isnan().item()
    assert reads == (model.recipe["entropy_model"]["spread"] == "measured")


class Softer(RoundingQuantizer):
    def relax(self, offsets):
        return offsets / 2


@pytest.mark.parametrize(
    "quantizer",
    [
        "trellis",
        "softer",
        *({"relaxation": name} for name in ("mixed", "noise", "straight_through", "soft")),
    ],
)
def test_the_distortion_is_left_out_only_if_it_has_no_gradient(quantizer):
    lic_zoo.register("quantizer", "softer")(Softer)
    model = lively(narrow("lite", **{"entropy_model.quantizer": quantizer})).train()
    y_hat = model.infer(X, torch.zeros(1), TrainingEstimate).y_hat
    y_hat.sum().backward()
    largest = model.entropy_model.head.heads[0].weight.grad.abs().max()
    if largest > 1e-3:
        assert model.entropy_model.affects_distortion
    else:  # With noise there is no gradient either, but the distortion is not that of rounding.
        assert model.entropy_model.affects_distortion == (quantizer == {"relaxation": "noise"})


@pytest.mark.parametrize("holder", ["attribute", "layer", "module"])
def test_a_quantizer_with_weights_is_refused(holder):
    @lic_zoo.register("quantizer", "learned")
    class Learned(*((Quantizer, nn.Module) if holder == "module" else (Quantizer,))):
        def __init__(self, layout):
            if holder == "module":
                nn.Module.__init__(self)
            self.step = nn.PReLU() if holder == "layer" else nn.Parameter(torch.ones(1))

    with pytest.raises(ComponentError, match="The quantizer Learned has weights"):
        lic_zoo.build_model(narrow("lite"), {"entropy_model.quantizer": "learned"})


@pytest.mark.parametrize("step", [TrainingEstimate, SymbolsEstimate, Estimate])
def test_training_sees_extra_parameters_on_their_grids_and_can_move_them(step, monkeypatch):
    model = lively(narrow("lite", **{"entropy_model.distribution": "generalized_gaussian"}))
    for slope in model.entropy_model.extra.slopes:
        nn.init.normal_(slope, std=0.3)
    seen, likelihood = [], GeneralizedGaussian.likelihood
    monkeypatch.setattr(
        GeneralizedGaussian,
        "likelihood",
        lambda *call: seen.append(call[3][0]) or likelihood(*call),
    )
    bits(model.train().infer(X, torch.zeros(1), step).estimate.likelihoods()).backward()
    steps = seen[-1].detach() / 0.125
    torch.testing.assert_close(steps, steps.round(), atol=1e-4, rtol=0)
    assert len(steps.round().unique()) > 2
    assert all(slope.grad.any() for slope in model.entropy_model.extra.slopes)


@pytest.fixture
def process_group(tmp_path):
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("find_unused", [False, True])
@pytest.mark.parametrize("name", ["mlicv2-small", "lite-hyperprior"])
def test_distributed_data_parallel_trains_although_some_weights_are_idle(
    name, find_unused, process_group
):
    model = lic_zoo.build_model(narrow(name))
    parallel = nn.parallel.DistributedDataParallel(model, find_unused_parameters=find_unused)
    optimizer, losses = torch.optim.Adam(model.parameters(), 1e-3), []
    for _ in range(3):
        optimizer.zero_grad()
        torch.manual_seed(0)
        output = parallel(X)
        loss = bits(output["likelihoods"]).sum() + (output["x_hat"] - X).square().sum()
        (loss + model.aux_loss()).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[2] < losses[0]
