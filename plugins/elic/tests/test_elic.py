import pytest
import torch

import lic_zoo
from lic_zoo import testing

NARROW = {
    "transform": {"channels": 8, "latent_channels": 40},
    "entropy_model.hyperprior.channels": 8,
    "entropy_model.contexts.channel.hidden": [8],
}


@pytest.mark.parametrize(
    ("recipe", "more"),
    [
        ("elic", {"entropy_model.parameters.hidden": [16]}),
        ("elic-official", {}),
        ("elic-dictionary", {"entropy_model.contexts.dictionary.channels": 32}),
        ("mlic-ex", {}),
    ],
)
def test_contract(recipe, more):
    assert testing.check(recipe, NARROW | more) is None


def test_the_layers_have_the_sizes_of_compressais():
    theirs = pytest.importorskip("compressai.models").Elic2022Official()
    ours = lic_zoo.build_model("elic-official")
    assert sorted(p.shape for p in ours.parameters()) == sorted(
        p.shape for p in theirs.parameters()
    )
    for name in ("g_a", "g_s"):
        assert list(getattr(ours, name).state_dict()) == list(getattr(theirs, name).state_dict())


def test_mlic_ex_computes_one_attention_map():
    model, calls = lic_zoo.build_model("mlic-ex", NARROW), []
    (queries,) = (module for name, module in model.named_modules() if name.endswith(".queries"))
    queries.register_forward_hook(lambda *_: calls.append(1))
    model(torch.rand(1, 3, 128, 128))
    assert len(calls) == 1


def test_it_learns_and_takes_the_trellis_and_refinement(check_training_and_coding):
    check_training_and_coding("elic", NARROW)


def test_a_grafted_context_leaves_the_output_unchanged():
    source = lic_zoo.build_model("elic", NARROW).eval()
    graft = {"entropy_model.contexts.new": {"type": "recurrent", "channels": 4}}
    model = lic_zoo.build_model("elic", NARROW | graft, warm_start=source).eval()
    x = 30 * torch.rand(1, 3, 64, 64)  # Random weights need a large input for non-zero symbols.
    torch.testing.assert_close(model(x), source(x), atol=1e-4, rtol=1e-4)
