"""A model under the habits that people have with any `nn.Module`."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from helpers import as_batch, lively, narrow, photograph
from torch import nn

import lic_zoo
from lic_zoo._model.build import copy_for_training
from lic_zoo._network.estimate import bits
from lic_zoo.errors import CheckpointError, UsageError

X = as_batch(photograph(64, 64))


@pytest.mark.parametrize("whole_slot", [True, False])
@torch.no_grad()
def test_a_context_that_is_assigned_runs_and_is_saved(whole_slot, tmp_path):
    model, donor = lively(narrow("mlic")), lively(narrow("mlic"), seed=1)
    before, slot = model(X)["x_hat"], donor.entropy_model.contexts["channel_"]
    if whole_slot:
        model.entropy_model.contexts["channel_"] = slot
    else:
        model.entropy_model.contexts["channel_"].context = slot.context
    assert not torch.equal(model(X)["x_hat"], before)
    model.save(tmp_path / "model")
    assert torch.equal(lic_zoo.load_model(tmp_path / "model")(X)["x_hat"], model(X)["x_hat"])


@pytest.mark.parametrize(
    "other", [narrow("dcae"), narrow("mlic", **{"entropy_model.distribution": "logistic"})]
)
def test_saving_refuses_a_model_that_its_recipe_no_longer_describes(other, tmp_path):
    model = lic_zoo.build_model(narrow("mlic"))
    model.entropy_model = lic_zoo.build_model(other).entropy_model
    with pytest.raises(UsageError, match=r"entropy_model.*build_model\(recipe, overrides\)"):
        model.save(tmp_path / "model")
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize("name", ["lite", "mlicv2", "dcae", "factorized"])
def test_a_replica_of_data_parallel_runs(name):
    model = lively(narrow(name))

    def on_the_cpu(tensors, devices, detach=False):
        return [[tensor.clone() for tensor in tensors] for _ in devices]

    replicate = torch.nn.parallel.replicate
    with mock.patch.dict(replicate.__globals__, _broadcast_coalesced_reshape=on_the_cpu):
        (replica,) = replicate(model, [0])
    assert not list(replica.parameters())
    torch.testing.assert_close(replica(X), model(X))


@pytest.mark.parametrize("wrap", [lambda m: m, nn.DataParallel])
def test_a_plain_state_dict_loads_into_its_recipe(wrap, tmp_path):
    model = lively(narrow("mlic"))
    torch.save({"state_dict": wrap(model).state_dict(), "epoch": 3}, path := tmp_path / "a.pth")
    assert lic_zoo.build_model(narrow("mlic"), weights=path).identity() == model.identity()
    with pytest.raises(CheckpointError, match="Name the recipe"):
        lic_zoo.load_model(path)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@torch.no_grad()
def test_forward_works_in_any_float_type(lite, dtype):
    expected, output = lite(X), copy.deepcopy(lite).to(dtype)(X.to(dtype))
    assert output["x_hat"].dtype == dtype
    assert (output["x_hat"] - expected["x_hat"]).abs().mean() < 0.02
    assert bits(output["likelihoods"]) == pytest.approx(bits(expected["likelihoods"]), rel=0.03)
    other = lively(narrow("mlicv2")).to(dtype)
    assert other(X.to(dtype))["x_hat"].isfinite().all()
    with pytest.raises(UsageError, match="float32"):
        other.compress(X)


def test_a_model_that_has_coded_can_be_pickled(lite):
    packed = lite.compress(X)
    assert pickle.loads(pickle.dumps(lite)).compress(X) == packed


def test_a_fused_optimizer_counts_as_training():
    model = lic_zoo.build_model(narrow("lite"))
    assert model.is_untrained() and model.double().float().is_untrained()
    model(torch.rand(1, 3, 32, 32))["x_hat"].square().mean().backward()
    torch.optim.Adam(model.parameters(), fused=True).step()
    assert not model.is_untrained()


@torch.no_grad()
def test_the_output_holds_the_latent_that_the_synthesis_read(lite):
    output = lite(X)
    assert output["y_hat"].shape == output["likelihoods"]["y"].shape
    assert torch.equal(lite.synthesize(output["y_hat"], lite.rate_settings(None)), output["x_hat"])


def test_the_auxiliary_losses_are_named_by_their_components():
    model = lic_zoo.build_model(narrow("mlic"))
    terms = model.aux_losses()
    assert list(terms) == ["entropy_model.priors.z"]
    assert model.aux_loss() == terms["entropy_model.priors.z"] > 0


def test_a_backward_pass_alone_is_not_training_and_a_copy_has_its_own_record():
    model = lic_zoo.build_model(narrow("lite"))
    model(X)["x_hat"].square().mean().backward()
    trained = pickle.loads(pickle.dumps(copy.deepcopy(model)))
    torch.optim.SGD(trained.parameters(), 0.1).step()
    assert model.is_untrained() and not trained.is_untrained()
    assert not copy_for_training(model, model.resolved)[0].provenance.keeps_function
    assert copy_for_training(trained, model.resolved)[0].provenance.keeps_function


@pytest.mark.parametrize("part", ["", "transform", "inside a wrapper"])
def test_load_state_dict_is_a_warm_start(lite, part):
    model = lic_zoo.build_model(lite.recipe)
    if part == "inside a wrapper":
        nn.DataParallel(model).load_state_dict(nn.DataParallel(lite).state_dict())
    else:
        model.get_submodule(part).load_state_dict(lite.get_submodule(part).state_dict())
    assert not model.is_untrained()
    found = copy_for_training(model, model.resolved)[0].provenance
    if part == "transform":
        assert found.trained_tensors == {n for n in lite.state_dict() if n.startswith("transform")}
        assert not found.keeps_function
    else:
        assert found == lic_zoo.build_model(lite.recipe, warm_start=lite).provenance
        assert found.keeps_function


@pytest.mark.parametrize("name", ["g_a", "g_s"])
def test_a_transform_cannot_be_assigned_where_it_would_never_run(name):
    with pytest.raises(UsageError, match=r"model\.transform\.(analysis|synthesis)"):
        setattr(lic_zoo.build_model(narrow("hyperprior")), name, nn.Identity())


def test_saving_refuses_a_replaced_layer_without_weights(tmp_path):
    model = lic_zoo.build_model(narrow("mlic"))
    model.entropy_model.head.networks[0][0][1] = nn.Tanh()
    with pytest.raises(UsageError, match=r"head\.networks\.0\.0\.1"):
        model.save(tmp_path / "model")


def test_the_counters_that_a_profiler_leaves_change_nothing(lite, tmp_path):
    model = copy.deepcopy(lite)
    for module in model.modules():  # As thop.profile does.
        module.register_buffer("total_ops", torch.ones(1, dtype=torch.float64))
    assert lic_zoo.encode(X, model=model) == lic_zoo.encode(X, model=lite)
    model.save(tmp_path / "saved")
    torch.save(model.state_dict(), tmp_path / "state.pth")
    assert lic_zoo.load_model(tmp_path / "saved").identity() == lite.identity()
    loaded = lic_zoo.build_model(lite.recipe, weights=tmp_path / "state.pth")
    assert loaded.identity() == lite.identity()
    trained, _ = copy_for_training(model, model.resolved)
    assert trained.state_dict().keys() == lite.state_dict().keys()


def test_an_added_parameter_changes_the_identity(lite):
    model = copy.deepcopy(lite)
    model.transform.synthesis.register_parameter("more", nn.Parameter(torch.ones(1)))
    assert model.identity() != lite.identity()


def test_an_untrained_model_with_refiners_blames_no_checkpoint():
    with pytest.raises(UsageError, match="untrained, and has no λ") as error:
        lic_zoo.build_model(narrow("mlicv2+")).compress(X)
    assert "checkpoint" not in str(error.value)
    with pytest.raises(CheckpointError, match=r"'mlicv2-small\+' has narrower.*another transform"):
        lic_zoo.build_model("mlicv2+", pretrained=True)


def test_a_lightning_checkpoint_loads(tmp_path):
    model, path = lively(narrow("mlic")), tmp_path / "last.ckpt"
    module = nn.ModuleDict({"net": torch.compile(model), "lpips": nn.Linear(2, 2)})
    torch.save({"epoch": 3, "hyper_parameters": {"lr": 1}, "state_dict": module.state_dict()}, path)
    assert lic_zoo.build_model(narrow("mlic"), weights=path).identity() == model.identity()
    assert lic_zoo.build_model(narrow("mlic"), warm_start=path).provenance.keeps_function
    module["ema"] = model
    torch.save({"state_dict": module.state_dict()}, path)
    with pytest.raises(CheckpointError, match=r"several models.*ema.*net"):
        lic_zoo.build_model(narrow("mlic"), weights=path)


def test_a_saved_recipe_has_no_losses_and_names_no_folder(tmp_path):
    changes = {"schedule": str(tmp_path / "mine.yaml"), "losses.real": "adversarial"}
    lively(narrow("mlic")).save(tmp_path / "start")
    model = lic_zoo.build_model(narrow("mlic"), changes, warm_start=tmp_path / "start")
    model.save(tmp_path / "model")
    data = (tmp_path / "model").read_bytes()
    assert tmp_path.name.encode() not in data and b"adversarial" not in data
    assert lic_zoo.load_model(tmp_path / "model").recipe["schedule"] == "mine.yaml"
