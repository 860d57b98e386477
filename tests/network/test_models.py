"""Every recipe, and every pair of transform and entropy model."""

import copy
import itertools

import pytest
import torch
from helpers import (
    ENTROPY_MODELS,
    RECIPES,
    TRANSFORMS,
    as_batch,
    built_in,
    lively,
    narrow,
    needs_compressai,
    photograph,
)

import lic_zoo
from lic_zoo._network.estimate import bits
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import ImageError, RecipeError, UsageError

FULL_SIZE = [name for name in ENTROPY_MODELS if not name.endswith("-small")]
FULL_SIZE.remove("cheng2020")  # It is slow, and `mbt2018` has the same serial parts.
PAIRS = [*itertools.product(TRANSFORMS, FULL_SIZE), *itertools.product(["lapped"], ENTROPY_MODELS)]
CASES = {name: narrow(name) for name in RECIPES} | {
    f"{transform} with {entropy}": narrow("mlic++", transform=transform, entropy_model=entropy)
    for transform, entropy in [*PAIRS, ("gdn", "mlicv2-small")]
}


def test_the_narrow_recipes_cover_every_transform():
    assert set(TRANSFORMS) == set(built_in("transform"))


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * c.endswith("with mbt2018")) for c in CASES]
)
def test_trains_and_round_trips(case):
    model = lively(CASES[case])
    for shape in ((1, 1, 1), (1, 17, 31), (2, 65, 63)):
        x = synthetic_images(*shape)
        model.zero_grad()
        output = model.train()(x)
        (bits(output["likelihoods"]).sum() + (output["x_hat"] - x).square().sum()).backward()
        gradients = [p.grad for p in model.parameters() if p.grad is not None]
        assert gradients
        assert all(gradient.isfinite().all() for gradient in gradients)

        packed = model.compress(x, refine=0)
        assert model.training
        x_hat = model.decompress(packed["strings"], packed["shape"])["x_hat"]
        with torch.no_grad():
            expected = model.eval()(x)["x_hat"].clamp(0, 1)
        torch.testing.assert_close(x_hat, expected, atol=1e-3, rtol=0)
    with torch.no_grad():
        assert model.g_a(synthetic_images(1, 128, 128)).std() > 0.5, (
            "near-zero latents would hide bugs"
        )


@pytest.mark.parametrize(
    ("recipe", "key", "value"),
    [
        ("mlicv2", "entropy_model.contexts.intra", None),
        ("mlicv2", "entropy_model.contexts.local.position", "table"),
        ("mlicv2", "entropy_model.wrapper", None),
        ("mlicv2", "entropy_model.contexts.intra.feed_forward", "mlp"),
        ("mlicv2", "transform.feed_forward", "mlp"),
        ("mlic++", "transform.attention", True),
        ("mlic++", "entropy_model.contexts.local.wrapper", "reweighting"),
        ("mlic++", "entropy_model.contexts.more", "checkerboard"),
        ("dcae", "entropy_model.contexts.dictionary.entries", 4),
        ("dcae", "entropy_model.contexts.dictionary.multi_scale", False),
        ("dcae", "entropy_model.contexts.dictionary", None),
    ],
)
def test_an_ablation_is_one_override(recipe, key, value):
    models = [lic_zoo.build_model(narrow(recipe), overrides) for overrides in ({}, {key: value})]
    assert len({sum(p.numel() for p in model.parameters()) for model in models}) == 2
    assert models[1](synthetic_images(1, 40, 40))["x_hat"].isfinite().all()


def test_quadratic_attention_is_the_same_in_chunks(monkeypatch):
    model, x = lively(narrow("mlic+")), synthetic_images(1, 128, 192)
    whole = model(x)["likelihoods"]["y"]
    monkeypatch.setattr("lic_zoo.layers._attention._MASK_ELEMENTS", 300)
    torch.testing.assert_close(model(x)["likelihoods"]["y"], whole)


@needs_compressai
@pytest.mark.parametrize("name", ["mlicv2", "dcae", "factorized", "lite"])
def test_compressais_training_loop_works(name):
    from compressai.losses import RateDistortionLoss
    from compressai.optimizers import net_aux_optimizer

    torch.manual_seed(0)
    model, x = lic_zoo.build_model(narrow(name)), synthetic_images(2, 64, 64)
    adam = {"type": "Adam", "lr": 1e-4}
    optimizers = net_aux_optimizer(model, {"net": adam, "aux": adam})
    losses = []
    for _ in range(3):
        torch.manual_seed(0)
        loss, aux = RateDistortionLoss(0.01)(model(x), x)["loss"], model.aux_loss()
        model.zero_grad()
        (loss + aux).backward()
        optimizers["net"].step()
        optimizers["aux"].step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    assert model.update(force=True) is False


def test_tables_follow_the_weights_without_update():
    model, x = lively(narrow("factorized")), synthetic_images(1, 64, 64)
    first = model.compress(x)
    for bias in model.entropy_model.prior("y").biases:
        bias.data += 1
    second = model.compress(x)
    assert first != second
    assert torch.equal(
        copy.deepcopy(model).decompress(**second)["x_hat"], model.decompress(**second)["x_hat"]
    )


def test_quality_may_differ_within_a_batch_and_travels_in_the_strings(lite):
    x = as_batch(photograph(), photograph())
    packed = lite.compress(x, quality=[10.004, 90])
    assert 3 * len(packed["strings"][0][0]) < len(packed["strings"][0][1])
    with torch.no_grad():
        expected = lite(x, quality=torch.tensor([10.0, 90.0]))["x_hat"].clamp(0, 1)
    torch.testing.assert_close(lite.decompress(**packed)["x_hat"], expected, atol=1e-4, rtol=0)


def test_any_recipe_can_have_a_variable_rate():
    model, x = lively(narrow("mlic++"), lmbda=[0.001, 0.1]), synthetic_images(1, 64, 64)
    low, high = (len(model.compress(x, quality)["strings"][0][0]) for quality in (1, 100))
    assert low < high


def test_bad_arguments_are_explained(lite):
    with pytest.raises(ImageError, match=r"\(B, 3, H, W\)"):
        lite(torch.zeros(3, 8, 8))
    with pytest.raises(ImageError, match="not finite"):
        lite.compress(torch.full((1, 3, 8, 8), torch.nan))
    with pytest.raises(UsageError, match="3 values"):
        lite(torch.zeros(2, 3, 8, 8), quality=[1, 2, 3])
    with pytest.raises(UsageError, match="that compress returned"):
        lite.decompress([b"ab"], (8, 8))
    with pytest.raises(RecipeError, match="leaves a slice empty"):
        lic_zoo.build_model(narrow("mlic"), {"entropy_model.slices": 30})
    with pytest.raises(RecipeError, match="reads the anchors"):
        lic_zoo.build_model(narrow("mlic"), {"entropy_model.checkerboard": False})


@pytest.mark.parametrize("channels", [1, 4])
def test_a_transform_may_take_other_than_three_channels(channels):
    model = lively(narrow("mbt2018-mean", **{"transform.picture_channels": channels}))
    x = synthetic_images(2, 33, 47, channels=channels)
    with torch.no_grad():
        expected = model(x)["x_hat"].clamp(0, 1)
    assert expected.shape == x.shape
    torch.testing.assert_close(model.decompress(**model.compress(x))["x_hat"], expected)
    with pytest.raises(ImageError, match=rf"\(B, {channels}, H, W\)"):
        model(synthetic_images(1, 32, 32))
    with pytest.raises(UsageError, match=r"model\.compress"):
        lic_zoo.encode(photograph(), model=model)


def test_a_measured_spread_follows_the_latent_and_then_stays():
    model = lic_zoo.build_model(narrow("lite", entropy_model="hyperprior-small"))
    sizes, rate = torch.logspace(-1, 2, 24).view(1, -1, 1, 1), torch.zeros(1)
    for factor in [1] * 16 + [100]:
        model.to_latents(factor * sizes * torch.randn(1, 24, 16, 16).sign(), rate)
    torch.testing.assert_close(model.entropy_model.spread(rate), sizes)
