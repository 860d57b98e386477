import re
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import as_batch, lite_with, lively, narrow, photograph, psnr, scale_tables
from hypothesis import given
from hypothesis import strategies as st

import lic_zoo
from lic_zoo._bitstream.coders import StreamEncoder
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._compression.refiners import latent_refiners
from lic_zoo._network.coding_tables import prior_tables
from lic_zoo._recipe.components import create
from lic_zoo.components import FactorizedPrior, MeanSquaredError
from lic_zoo.errors import FormatError, UsageError
from lic_zoo.interfaces import LatentRefiner, Latents

TABLE_REFINERS = ["mixture", "center_bin", "zero_mean"]


def cost(data, image, lmbda):
    error = np.mean((np.asarray(lic_zoo.decode(data), float) - image) ** 2)
    return len(data) * 8 / (image.size / 3) + lmbda * error


def test_annealing_pays_repeats_and_leaves_the_weights_alone(lite):
    image, identity = photograph(), lite.identity()
    plain, refined = (lic_zoo.encode(image, model=lite, refine=steps) for steps in (0, 100))
    assert cost(refined, image, 0.0115) < 0.99 * cost(plain, image, 0.0115)
    torch.manual_seed(123)
    with torch.inference_mode():
        assert lic_zoo.encode(image, model=lite, refine=100) == refined
    assert lite.identity() == identity
    assert all(parameter.grad is None for parameter in lite.parameters())


def test_the_gains_of_refinement_and_of_the_trellis_add_up():
    image = photograph(128, 128)

    def costs(quantizer):
        model = lite_with(quantizer=quantizer)
        files = [lic_zoo.encode(image, model=model, quality=75, refine=n) for n in (0, 30)]
        return [cost(data, image, 0.0474) for data in files], files[1]

    (_, rounded), _ = costs("rounding")
    (plain, refined), data = costs("trellis")
    assert Payload.unpack(Container.unpack(data, 10**9).payload).trellis
    assert refined < 0.995 * min(plain, rounded)


def test_sga_documents_its_real_defaults_and_keeps_any_value_that_is_given():
    sga = lic_zoo.get_component("refiner", "sga")
    documented = [float(value) for value in re.findall(r"Default: `(.+?)`", sga.__doc__)]
    assert documented == pytest.approx(sga().values[:8])
    paper = sga(schedule="paper", steps=3000, hold=0).values
    assert (paper.hold, paper.softness) == (0, 1)


@pytest.mark.parametrize("quantizer", ["rounding", "trellis"])
def test_worse_latents_are_dropped(quantizer):
    @lic_zoo.register("refiner", "harmful")
    class Harmful(LatentRefiner):
        def refine(self, search, latents):
            return Latents(latents.y.mul_(2), latents.z)

    harmed, plain = (
        lic_zoo.load_model("lite", {"entropy_model.quantizer": quantizer}, refiners=r)
        for r in (["harmful"], [])
    )
    assert lic_zoo.encode(photograph(), model=harmed) == lic_zoo.encode(photograph(), model=plain)


def test_mlicv2_decodes_what_mlicv2_plus_wrote():
    plus = lively(
        narrow("mlicv2+", **{"refiners.sga.steps": 8, "refiners.sga.learning_rate": 0.1}),
        lmbda=0.01,
    )
    refined, plain = (lic_zoo.encode(photograph(), model=plus, refine=steps) for steps in (None, 0))
    assert refined != plain
    assert lic_zoo.decode(refined, model=lively(narrow("mlicv2"))) == lic_zoo.decode(
        refined, model=plus
    )


def test_mlicv2_plus_has_the_papers_temperatures():
    sga = create("refiner", lic_zoo._recipe.schema.resolve("mlicv2+").refiners[0])
    for step in (0, 693, 1500, 2999):
        assert sga._temperature(step) == pytest.approx(min(0.5, np.exp(-0.001 * step)), rel=0.01)


def test_refinement_needs_lambda():
    with pytest.raises(UsageError, match="--lambda"):
        lic_zoo.encode(photograph(), model=lively(narrow("mlic")), refine=1)


@given(
    st.integers(1, 100),
    st.integers(8, 200),
    st.lists(st.sampled_from(TABLE_REFINERS), min_size=1, max_size=3),
)
def test_table_refiners_never_cost_bytes_or_change_pixels(lite, quality, side, refiners):
    image, files = photograph(side, 128), []
    before = lite.resolved.refiners
    try:
        for lite.resolved.refiners in ([], [{"type": name} for name in refiners]):
            files.append(lic_zoo.encode(image, model=lite, quality=quality))
    finally:
        lite.resolved.refiners = before
    assert len(files[1]) <= len(files[0])
    assert lic_zoo.decode(files[1]) == lic_zoo.decode(files[0])


@pytest.mark.parametrize("name", TABLE_REFINERS)
def test_each_table_refiner_closes_part_of_a_wide_gap(name):
    plain, refined = (lively(narrow("hyperprior"), refiners=refiners) for refiners in ([], [name]))
    image = photograph(512, 512)
    files = [lic_zoo.encode(image, model=model) for model in (plain, refined)]
    gap = lic_zoo.amortization_gap(image, model=plain)["z" if name == "mixture" else "y"]
    assert 0 < 8 * (len(files[0]) - len(files[1])) < gap.learned_bits - gap.ideal_bits
    assert lic_zoo.decode(files[1], model=plain) == lic_zoo.decode(files[0], model=plain)


@pytest.mark.parametrize("name", TABLE_REFINERS)
def test_a_table_that_fits_is_kept_and_bad_sections_are_refused(name):
    refiner, tables = (
        create("refiner", {"type": name}),
        [*prior_tables(FactorizedPrior(2)), *scale_tables("gaussian")],
    )
    section = refiner.fit(tables, [(table.counts + 50) // 100 for table in tables])
    assert not any(section)
    for bad in (section[:-1], section + b"x", b"\xff" * len(section)):
        with pytest.raises(FormatError):
            refiner.apply(tables, bad)


def test_the_gap_accounts_for_the_file():
    model, image = lic_zoo.build_model("lite", pretrained=True, refiners=[]), photograph(256, 256)
    gaps = lic_zoo.amortization_gap(image, model=model, quality=70)
    assert all(0 < gap.ideal_bits < gap.learned_bits for gap in gaps.values())
    size = len(lic_zoo.encode(image, model=model, quality=70))
    assert 26 < size - sum(gap.learned_bits for gap in gaps.values()) / 8 < 100


@torch.no_grad()
def test_skipped_elements_are_zero_free_and_the_same_in_the_decoder():
    model = lic_zoo.build_model("lite", {"entropy_model.skip": "threshold"}, pretrained=True)
    x = as_batch(photograph())
    output = model(x)
    assert 0.3 < (output["likelihoods"]["y"] == 1).float().mean() < 1
    torch.testing.assert_close(
        model.decompress(**model.compress(x))["x_hat"], output["x_hat"].clamp(0, 1)
    )


def annealing(model, steps):
    (node,) = latent_refiners(model, steps)
    return create("refiner", node).values


def test_refine_keeps_the_options_that_the_user_set():
    assert (
        annealing(lic_zoo.build_model(narrow("lite"), {"refiners.sga.softness": 2.5}), 7).softness
        == 2.5
    )
    short = annealing(lic_zoo.build_model(narrow("mlicv2+"), {"refiners.sga.hold": 0.5}), 7)
    assert short.hold == 0.5
    assert short.learning_rate > 0.1, "the paper's rate would do nothing in a short run"


def test_only_short_runs_have_less_noise_than_the_paper():
    sga = lic_zoo.get_component("refiner", "sga")
    noise = [sga(steps=steps).values.noise for steps in (40, 250, 1000)]
    assert noise == pytest.approx([0.4, 1, 1])


def test_the_papers_schedule_changes_smoothly_with_the_steps():
    model = lic_zoo.build_model(narrow("mlicv2+"))
    assert annealing(model, None) == (1e-3, 0, 1, 0.5, 0.231, 0.05, 1, 0, 0.9, 0.999, 1)
    for steps in (1000, 2999):
        assert annealing(model, steps) == pytest.approx(annealing(model, steps + 1), 0.02, 0.01)


def test_compress_refines_as_encode_does():
    model = lic_zoo.build_model("lite", pretrained=True, refiners=[{"type": "sga", "steps": 10}])
    image = photograph(64, 64)
    strings = {n: model.compress(as_batch(image), refine=n)["strings"][0][0] for n in (None, 0, 14)}
    assert len(set(strings.values())) == 3
    for steps, payload in strings.items():
        assert payload in lic_zoo.encode(image, model=model, refine=steps)


def test_refinement_follows_the_recipes_metric():
    @lic_zoo.register("metric", "red")
    class OnlyRed(MeanSquaredError):
        def forward(self, x_hat, x):
            return 3 * super().forward(x_hat[:, :1], x[:, :1])

    def red_error(metric):
        model = lic_zoo.build_model("lite", pretrained=True, metric=metric)
        decoded = lic_zoo.decode(lic_zoo.encode(photograph(64, 64), model=model, refine=15))
        return np.mean((np.asarray(decoded, float) - photograph(64, 64))[..., 0] ** 2)

    assert red_error("red") < 0.9 * red_error("mse")


def test_each_tile_keeps_the_better_quantizer(monkeypatch):
    monkeypatch.setattr("lic_zoo._compression.compressor.REFINED_TILE", 8)
    calls, used = [], []

    @lic_zoo.register("refiner", "first")
    class RoundsTheFirstTile(LatentRefiner):
        def refine(self, search, latents):
            calls.append(search)
            if len(calls) > 1:
                return Latents(latents.y + 1, latents.z, nearest=True)
            with mock.patch.object(search, "_trellis", None):
                return lic_zoo.get_component("refiner", "sga")(steps=30).refine(search, latents)

    model = lic_zoo.load_model("lite", {"entropy_model.quantizer": "trellis"}, refiners=["first"])
    start = StreamEncoder.start_tile
    monkeypatch.setattr(StreamEncoder, "start_tile", lambda s, t: used.append(t) or start(s, t))
    image = photograph(64, 256)
    data = lic_zoo.encode(image, model=model, quality=60)
    assert [trellis is not None for trellis in used] == [False, True]
    assert psnr(lic_zoo.decode(data), image) > 30
