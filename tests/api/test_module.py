"""A model under the habits that people have with any `nn.Module`."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from helpers import as_batch, lively, narrow, photograph
from torch import nn

import lic_zoo
from lic_zoo._network.metrics import bits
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
