"""The quantizers on trained weights."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SHIPPED, as_batch, lite_with, photograph, psnr

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._network.estimate import bits
from lic_zoo._registry import registry
from lic_zoo.components import RoundingQuantizer
from lic_zoo.errors import ComponentError, FormatError
from lic_zoo.interfaces import LatentRefiner, Latents, Quantizer


def payload_of(data):
    return Payload.unpack(Container.unpack(data, 10**9).payload)


@pytest.mark.parametrize("name", SHIPPED)
def test_the_trellis_saves_bits_and_keeps_the_identity(name):
    image = photograph(256, 256)

    def point(quantizer, quality):
        model = lic_zoo.load_model(name, {"entropy_model.quantizer": quantizer})
        data = lic_zoo.encode(image, model=model, quality=quality)
        assert (payload_of(data).trellis is not None) == (quantizer == "trellis")
        return psnr(lic_zoo.decode(data), image), np.log(len(data))

    quality, size = point("trellis", 70)
    anchor = np.array([point("rounding", each) for each in (66, 76)])
    assert size - np.interp(quality, *anchor.T) < np.log(0.975)


def test_only_mlicv2_small_uses_the_trellis_by_default(cli):
    for name, quantizer in (("mlicv2-small", "trellis"), ("lite", "rounding")):
        cli("compress", "photo.png", "--model", name, "-o", f"{name}.lic")
        assert f"quantizer {quantizer}" in cli("info", f"{name}.lic").out
        cli("decompress", f"{name}.lic", "-o", f"{name}.png")
    stored = lic_zoo.load_model("mlicv2-small", {"entropy_model.quantizer": "rounding"})
    assert stored.recipe["entropy_model"]["quantizer"]["rate_weight"] == 0.04
    tuned = lic_zoo.load_model("mlicv2-small+", {"entropy_model.quantizer.step": 0.7})
    assert tuned.entropy_model.quantizer.trellis.step == 0.7


@torch.no_grad()
def test_forward_gives_the_bits_and_the_image_of_the_trellis():
    model, x = lite_with(quantizer="trellis"), as_batch(photograph(256, 384))
    output, packed = model(x, 70), model.compress(x, 70)
    assert 8 * len(packed["strings"][0][0]) == pytest.approx(bits(output["likelihoods"]), rel=0.01)
    torch.testing.assert_close(model.decompress(**packed)["x_hat"], output["x_hat"].clamp(0, 1))


def test_with_refinement_each_tile_keeps_the_better_quantizer(monkeypatch):
    monkeypatch.setattr("lic_zoo._compression.compressor.REFINED_TILE", 8)
    image, calls, refined = photograph(64, 256), [], []

    @lic_zoo.register("refiner", "first")
    class OnlyTheFirstTile(LatentRefiner):
        """Refines the first tile in the first call, and reuses that result for later images."""

        def refine(self, search, latents):
            calls.append(search)
            if len(calls) == 1:
                sga = lic_zoo.get_component("refiner", "sga")(steps=60)
                refined.append(sga.refine(search, latents))
            return refined[0] if len(calls) % 2 else Latents(latents.y + 1, latents.z, nearest=True)

    rounding, model = (
        lic_zoo.load_model("lite", {"entropy_model.quantizer": name}, refiners=["first"])
        for name in ("rounding", "trellis")
    )
    lic_zoo.encode(image, model=rounding, quality=60)  # The first tile now suits rounding.
    used = []
    start = "lic_zoo._bitstream.coders.StreamEncoder.start_tile"
    honest = lic_zoo._bitstream.coders.StreamEncoder.start_tile
    monkeypatch.setattr(start, lambda self, t: used.append(t is not None) or honest(self, t))
    data = lic_zoo.encode(image, model=model, quality=60)
    assert used == [False, True]
    assert psnr(lic_zoo.decode(data), image) > 30


def test_damaged_trellis_data_is_refused():
    data = lic_zoo.encode(photograph(48, 48), model=lite_with(quantizer="trellis"), quality=90)
    file = Container.unpack(data, 10**9)
    for place in [2, 3, 4, *range(6, len(file.payload) - 8, 23)]:
        damaged = bytearray(file.payload)
        damaged[place] ^= 0x20
        with pytest.raises(FormatError):
            lic_zoo.decode(replace(file, payload=bytes(damaged)).pack())


class Offsets(Quantizer):
    def __init__(self, layout, *, offset: float = 0.0):
        super().__init__(layout)
        self.offset = offset

    def reconstruct(self, view, symbols):
        return symbols - self.offset * symbols.sign() / (1 + view.scale)


@torch.no_grad()
def test_a_file_names_a_plugins_quantizer_and_its_options(lite):
    lic_zoo.register("quantizer", "offsets")(Offsets)
    model, x = lite_with(quantizer={"type": "offsets", "offset": 0.4}), as_batch(photograph())
    assert model.identity() == lite.identity()
    packed = model.compress(x)
    decoded = lite.decompress(**packed)["x_hat"]
    torch.testing.assert_close(decoded, model(x)["x_hat"].clamp(0, 1))
    assert (decoded - lite(x)["x_hat"]).abs().max() > 0.01
    registry.entries().pop()
    with pytest.raises(FormatError, match="needs the quantizer 'offsets'"):
        lite.decompress(**packed)


def test_symbols_that_are_not_whole_are_refused():
    @lic_zoo.register("quantizer", "halves")
    class Halves(Quantizer):
        def quantize(self, view, offsets, likelihood):
            return (2 * offsets).round() / 2

    with pytest.raises(ComponentError, match="whole numbers"):
        lic_zoo.encode(photograph(), model=lite_with(quantizer="halves"))


def test_the_relaxations_follow_their_equations():
    torch.manual_seed(0)
    x = torch.linspace(-2.2, 2.3, 2000).requires_grad_()
    noise = torch.rand_like(x) - 0.5
    mixed, noisy, straight = (
        RoundingQuantizer(None, relaxation=name) for name in ("mixed", "noise", "straight_through")
    )
    for rounded in (mixed.relax(x), straight.relax(x), straight.relax_for_rate(x, noise)):
        assert torch.equal(rounded, x.round())
        assert (torch.autograd.grad(rounded.sum(), x)[0] == 1).all()
    assert torch.equal(mixed.relax_for_rate(x, noise), x + noise)
    assert (noisy.relax(x) - x).var().item() == pytest.approx(1 / 12, rel=0.1)
    for sharpness, limit in ((0.01, x), (100, x.round())):
        soft = RoundingQuantizer(None, relaxation="soft", sharpness=sharpness)
        assert (soft.relax_for_rate(x, noise) - noise - limit).abs().median() < 1e-3


@pytest.mark.parametrize("relaxation", ["noise", "straight_through", "soft"])
def test_training_uses_the_relaxation(relaxation):
    def outputs(name):
        torch.manual_seed(0)
        output = lite_with(quantizer={"relaxation": name}).train()(as_batch(photograph()))
        return output["x_hat"], output["likelihoods"]["y"]

    same_image, same_rate = map(torch.equal, outputs(relaxation), outputs("mixed"))
    assert (same_image, same_rate) == (relaxation == "straight_through", False)
