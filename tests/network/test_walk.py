"""Every order with every context, every quantizer and every distribution."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import (
    MACHINES,
    as_batch,
    built_in,
    decode_elsewhere,
    largest_difference,
    lively,
    narrow,
    photograph,
)
from torch import nn

import lic_zoo
from lic_zoo._bitstream.payload import Payload
from lic_zoo._compression.compressor import Compressor
from lic_zoo._network import serial, walk
from lic_zoo._network.elements import to_map
from lic_zoo._network.estimate import bits
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Latents, SerialContext

PARALLEL = [order for order in built_in("order") if order != "wavefront"]
SERIAL = [("wavefront", "rounding", "logistic"), ("wavefront", "trellis", "generalized_gaussian")]
COMBINATIONS = list(itertools.product(PARALLEL, built_in("quantizer"), built_in("distribution")))
ORDERS = [*PARALLEL, pytest.param("wavefront", marks=pytest.mark.slow)]


def _looks_ahead(model):
    """Return True if changing the elements that are not yet decoded changes any prediction."""
    y, rate = 4 * torch.randn(1, 24, 8, 8), torch.zeros(1)
    z = model.to_latents(y, rate).z

    def predictions(source):
        model.entropy_model.source = source  # Only the leaking walk reads this.
        return [p for p, _ in model.quantize(Latents(source, z), rate)[1].passes if p.latent == "y"]

    unknown, before = torch.ones_like(y), predictions(y)
    for number, old in enumerate(before):
        if old.wavefront is None or number % 11 == 0:  # There are too many wavefronts to try each.
            new = predictions(y + 5 * torch.randn_like(y) * unknown)[number]
            if not (torch.equal(new.mean, old.mean) and torch.equal(new.scale, old.scale)):
                return True
        unknown[:, old.channels] -= (
            old.mask if old.wavefront is None else 1.0 * (old.wavefront.steps == old.wavefront.step)
        )
    return False


@torch.no_grad()
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("context", built_in("context"))
def test_no_context_sees_undecoded_values(context, order, monkeypatch):
    cls = lic_zoo.get_component("context", context)
    is_serial = issubclass(cls, SerialContext)
    wrapper = None if is_serial else "reweighting"
    entropy = {"extends": "hyperprior", "slices": 3, "order": order, "contexts": {"only": context}}
    recipe = narrow("lite", entropy_model={**entropy, "wrapper": wrapper})
    if (
        (order in ("single", "wavefront") and 0 not in cls.passes)
        or (order == "four_step" and not cls.supports_channel_groups)
        or (order != "wavefront" and is_serial)
    ):
        with pytest.raises(RecipeError, match=r"has one pass|in 4 groups|needs a serial order"):
            lively(recipe)
        return
    model = lively(recipe)
    assert not _looks_ahead(model)
    honest, honest_serial = walk.context_views, serial._serial_view

    def ahead(channels):
        return model.entropy_model.source[:, channels]

    def leaking(self, current, view, watch):
        slices = tuple(part + ahead(current.channels).mean() for part in view.slices)
        leaked = replace(view, anchors=ahead(current.channels), slices=slices)
        return honest(self, current, leaked, watch)

    def leaking_serial(view, wavefront, decoded):
        return honest_serial(view, wavefront, view.anchors + view.anchors.mean())

    monkeypatch.setattr(walk, "context_views", leaking)
    monkeypatch.setattr(serial, "_serial_view", leaking_serial)
    assert _looks_ahead(model)


@torch.no_grad()
@pytest.mark.parametrize("order", ["checkerboard", "quadtree"])
def test_an_embedding_is_zero_where_nothing_is_decoded(order):
    model = lively(narrow("lite", entropy_model={"extends": "mlicv2-small", "order": order}))
    assert not _looks_ahead(model)
    views = []
    local = model.entropy_model.contexts["local_"].context
    local.register_forward_pre_hook(lambda _, inputs: views.append(inputs[0]))
    model(synthetic_images(1, 64, 64))
    assert {view.anchors.shape[1] for view in views} == {6}
    assert all(((view.anchors != 0) == (view.known > 0)).all() for view in views)


def combined(order, quantizer, distribution):
    changes = {"order": order, "quantizer": quantizer, "distribution": distribution}
    if order == "wavefront":
        changes["contexts.spatial"] = "masked"
    changes = {f"entropy_model.{field}": name for field, name in changes.items()}
    model = lively(narrow("lite", **changes, refiners=["mixture", "center_bin", "zero_mean"]))
    if extra := model.entropy_model.extra:
        for slope in extra.slopes:
            nn.init.normal_(slope)
    return model


@pytest.mark.parametrize(
    ("order", "quantizer", "distribution"),
    [*COMBINATIONS, *(pytest.param(*each, marks=pytest.mark.slow) for each in SERIAL)],
)
def test_real_bytes_give_the_image_of_forward(order, quantizer, distribution, monkeypatch):
    model = combined(order, quantizer, distribution)
    assert not _looks_ahead(model)
    for shape in ((1, 1, 1), (1, 17, 95), (2, 65, 63)):
        x = synthetic_images(*shape)
        with torch.no_grad():
            expected = model(x, 80)["x_hat"].clamp(0, 1)
        decoded = copy.deepcopy(model).decompress(**model.compress(x, 80))["x_hat"]
        torch.testing.assert_close(decoded, expected, atol=1e-3, rtol=0)
    monkeypatch.setattr("lic_zoo._compression.compressor.ENTROPY_TILE", 8)
    tiles = []
    compressor = Compressor(model, observe=lambda box, estimate: tiles.append(estimate.symbols()))
    data = compressor.compress(synthetic_images(1, 33, 290), 80)
    assert (Payload.unpack(data).trellis is not None) == (quantizer == "trellis")
    read = []
    monkeypatch.setattr(
        "lic_zoo._compression.compressor.to_map", lambda *a: read.append(to_map(*a)) or read[-1]
    )
    compressor.decompress(data, (33, 290), torch.float32)
    assert len(tiles) == 3
    total = sum(tile.abs().sum() for tile in tiles)
    side_channels = model.entropy_model.hyperprior.side_channels
    of_y = [part for part in read if part.shape[1] != side_channels]
    assert sum(part.abs().sum() for part in of_y) == pytest.approx(total)


@pytest.mark.parametrize("order", ORDERS)
def test_refinement_previews_and_traces_work_under_every_order(order):
    model, image = combined(order, "rounding", "logistic"), photograph(49, 67)
    plain, refined = (lic_zoo.encode(image, model=model, refine=steps) for steps in (0, 4))
    assert plain != refined
    whole = lic_zoo.decode(refined, model=model)
    assert lic_zoo.decode(refined, model=model, slices=3) == whole
    assert lic_zoo.decode(refined, model=model, slices=1) != whole
    trace = model.inspect(as_batch(image), at=(20, 20))
    torch.testing.assert_close(trace.y_hat, trace.means + trace.symbols)


@pytest.mark.slow
def test_every_combination_decodes_on_other_machines(tmp_path):
    files = []
    for combination in COMBINATIONS + SERIAL:
        model, weights = combined(*combination), tmp_path / "-".join(combination)
        model.save(weights)
        files.append((lic_zoo.encode(photograph(197, 259), model=model), weights))
    assert decode_elsewhere(files, MACHINES, tmp_path) <= 1


def test_drift_in_an_extra_parameter_is_repaired():
    changes = {"entropy_model.distribution": "generalized_gaussian", "entropy_model.drift": 2e-3}
    model = lic_zoo.build_model("lite", changes, warm_start="lite")
    for slope in model.entropy_model.extra.slopes:
        nn.init.normal_(slope, std=0.3)
    data = lic_zoo.encode(photograph(256, 256), model=model, quality=80)
    expected = lic_zoo.decode(data, model=model)

    def drifting(size):
        def hook(module, inputs, extra):
            return tuple(values + size * (2 * torch.rand_like(values) - 1) for values in extra)

        return model.entropy_model.extra.register_forward_hook(hook)

    with drifting(1e-3):
        assert largest_difference(lic_zoo.decode(data, model=model), expected) == 0
    with drifting(0.05), pytest.raises(lic_zoo.LicError, match="cannot be decoded exactly"):
        lic_zoo.decode(data, model=model)


@pytest.mark.parametrize("distribution", built_in("distribution"))
def test_with_trained_weights_the_payload_is_within_two_percent_of_the_estimate(distribution):
    changes = {"entropy_model.distribution": distribution}
    model = lic_zoo.build_model("lite", changes, warm_start="lite").eval()
    if extra := model.entropy_model.extra:
        for slope in extra.slopes:
            nn.init.normal_(slope, std=0.3)
    x = as_batch(photograph(384, 512))
    with torch.no_grad():
        estimate = bits(model(x, 60)["likelihoods"]).item() / 8
    assert len(model.compress(x, 60)["strings"][0][0]) == pytest.approx(estimate, rel=0.02)


class ForTwoPasses(Context):
    def __init__(self, layout):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(layout.hyper_channels, 2, 1) for _ in range(2))

    def width(self, index):
        return 2

    def forward(self, view):
        return self.layers[view.pass_index](view.hyper)


def test_passes_that_the_order_lacks_are_an_error():
    lic_zoo.register("context", "late")(type("Late", (ForTwoPasses,), {"passes": (1, 2, 3)}))
    with pytest.raises(RecipeError, match=r"runs in the passes \(1, 2, 3\)"):
        lic_zoo.build_model(narrow("lite"), {"entropy_model.contexts.new": "late"})


def test_the_quadtree_codes_one_corner_of_each_block_in_each_pass():
    masks = lic_zoo.get_component("order", "quadtree")().masks(4, 5)
    assert np.array_equal(masks.int().argmax(0), [[2, 0, 2, 0, 2], [1, 3, 1, 3, 1]] * 2)


@torch.no_grad()
def test_work_is_saved_only_at_positions_that_nothing_reads():
    model, x = lively(narrow("mlic++")), synthetic_images(1, 128, 128)
    context, was_sparse = model.entropy_model.contexts["local_"].context, []
    context.register_forward_pre_hook(lambda _, inputs: was_sparse.append(inputs[0].sparse))
    sparse = model(x)["likelihoods"]["y"]
    model.entropy_model.head.reads_neighbours = True
    torch.testing.assert_close(model(x)["likelihoods"]["y"], sparse, atol=1e-4, rtol=0)
    slices = len(model.entropy_model.layout.slices)
    assert was_sparse == [True] * slices + [False] * slices


def test_four_steps_code_one_group_at_every_position_in_every_pass():
    masks = lic_zoo.get_component("order", "four_step")().masks(2, 2)
    assert masks.int().argmax(0).flatten(1).tolist() == [
        [0, 3, 2, 1],
        [3, 0, 1, 2],
        [2, 1, 0, 3],
        [1, 2, 3, 0],
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {"extends": "four-step-small", "skip": "guided", "residual": "convolutional"},
        {"extends": "four-step-small", "skip": "threshold", "skipping": "lossless"},
        {"extends": "four-step-small", "parameters": "convolutional", "wrapper": "reweighting"},
        {"extends": "factorized", "order": "four_step", "slices": 2, "quantizer": "trellis"},
    ],
)
@torch.no_grad()
def test_other_parts_work_with_channel_groups(changes):
    model, x = lively(narrow("lite", entropy_model=changes)), synthetic_images(2, 65, 63)
    assert not model.entropy_model.head or not _looks_ahead(model)
    decoded = model.decompress(**model.compress(x, 80))["x_hat"]
    torch.testing.assert_close(decoded, model(x, 80)["x_hat"].clamp(0, 1), atol=1e-3, rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("name", ["lite", "mlicv2-small"])
def test_a_pass_leaves_the_view_before_it_unchanged(name):
    model, rate = lively(narrow(name)).entropy_model, torch.zeros(1)
    passes = model.passes((4, 4), rate.dtype, rate.device)

    def predict(after, current):
        view = walk.advance(after, current)
        parts = [slot(own) for slot, own in walk.context_views(model, current, view, None)]
        return walk.predict(model, True, current, view, parts)

    view = walk.start(model, torch.randn(1, 4, 2, 2), passes[0], rate)
    for current in passes:
        first = predict(view, current)
        symbols = (3 * torch.randn_like(first.mean)).round() * current.mask
        walk.absorb(model, first, 2 * symbols, model.quantizer)
        assert torch.equal(predict(view, current).mean, first.mean)
        view = walk.absorb(model, first, symbols, model.quantizer)


class Neighbours(Context):
    """A context as a newcomer writes it, with neither `passes` nor `shared`."""

    def __init__(self, layout):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(width, 2, 3, padding=1) for width in layout.slices)

    def width(self, index):
        return 2

    def forward(self, view):
        return self.layers[view.index](view.anchor_symbols)


@torch.no_grad()
@pytest.mark.parametrize("embedding", [None, "magnitude"])
def test_a_context_runs_in_every_pass_and_reads_true_symbols(embedding):
    lic_zoo.register("context", "neighbours")(Neighbours)
    changes = {"entropy_model.contexts.new": "neighbours", "entropy_model.embedding": embedding}
    model, views = lively(narrow("lite", **changes)), []
    context = model.entropy_model.contexts["new_"].context
    context.register_forward_pre_hook(lambda _, inputs: views.append(inputs[0]))
    symbols = model.inspect(synthetic_images(1, 64, 64)).symbols.split([5, 7, 12], dim=1)
    assert [(v.index, v.pass_index) for v in views] == model.entropy_model.layout.places()
    for view in views[1::2]:
        assert view.anchor_symbols.any()
        assert torch.equal(view.anchor_symbols, symbols[view.index] * view.known)


@torch.no_grad()
def test_a_residual_sees_the_symbols_means_and_scales_of_its_pass():
    model, views = lively(narrow("mlic")), []
    model.entropy_model.residual.register_forward_pre_hook(
        lambda _, inputs: views.append(inputs[0])
    )
    trace = model.inspect(synthetic_images(1, 64, 64))
    for view in views[:2]:
        assert (view.anchor_symbols * view.mask).any()
        pairs = (
            (view.anchor_symbols, trace.symbols),
            (view.mean, trace.means),
            (view.scale, trace.scales),
        )
        assert all(torch.equal(seen * view.mask, whole[:, :5] * view.mask) for seen, whole in pairs)
