"""Decoding when the network's arithmetic differs from the encoder's."""

import functools

import numpy as np
import pytest
import torch
from helpers import (
    MACHINES,
    SHIPPED,
    decode_elsewhere,
    largest_difference,
    lite_with,
    lively,
    narrow,
    photograph,
)
from hypothesis import given
from hypothesis import strategies as st

import lic_zoo
from lic_zoo._bitstream import guard
from lic_zoo._bitstream.pass_layout import axes
from lic_zoo._bitstream.stream import Reader, Writer
from lic_zoo._bitstream.table import SCALE_STEP
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import MIN_SCALE


def _choose_tables(scale, shift):
    return axes(scale, [], [])[0].decide(shift)


@given(st.integers(0, 60_000), st.integers(0, 99))
def test_drift_within_the_tolerance_is_repaired_in_passes_of_any_length(count, seed):
    random = np.random.default_rng(seed)
    scale = np.exp(random.uniform(-3, 6, count))
    sent, writer = _choose_tables(scale, 0), Writer()
    guard.write(writer, guard.protect(sent, 1e-3))
    seen = _choose_tables(scale * np.exp(random.uniform(-4e-4, 4e-4, count)), 0)
    assert np.array_equal(guard.repair(Reader(writer.finish()), seen), sent.chosen)


def drifting(module, size):
    """Add noise to the logarithm of a head's scales, or to a skip component's scores."""
    random = torch.Generator().manual_seed(0)

    def noise(like):
        return (torch.rand(like.shape, generator=random) * 2 - 1) * size

    def hook(_, inputs, output):
        if isinstance(output, tuple):
            return output[0], output[1] * noise(output[1]).exp()
        return output + noise(output)

    return module.register_forward_hook(hook)


@pytest.mark.parametrize(
    ("skipping", "quantizer"), [("lossy", "rounding"), ("lossless", "trellis")]
)
@pytest.mark.parametrize("part", ["head", "skip"])
def test_injected_drift_is_repaired_or_refused(part, skipping, quantizer, monkeypatch):
    skip = {"type": "threshold", "threshold": 0.3}
    model = lite_with(skip=skip, skipping=skipping, quantizer=quantizer, drift=1e-3)
    data = lic_zoo.encode(photograph(384, 384), model=model, quality=80)
    expected, repairs, solve = lic_zoo.decode(data, model=model), [], guard.solve
    monkeypatch.setattr(guard, "solve", lambda *a: repairs.append(a) or solve(*a))
    module = getattr(model.entropy_model, part)
    with drifting(module, 6e-4):
        assert largest_difference(lic_zoo.decode(data, model=model), expected) == 0
    assert repairs
    with drifting(module, 5e-2), pytest.raises(FormatError, match="cannot be decoded exactly"):
        lic_zoo.decode(data, model=model)


def test_the_symbols_checksum_catches_what_the_guard_cannot(lite):
    (data,) = lite.compress(torch.rand(1, 3, 32, 32))["strings"][0]
    from lic_zoo._bitstream.payload import Payload

    payload = Payload.unpack(data)
    wrong = Payload(**{**vars(payload), "check": bytes(byte ^ 1 for byte in payload.check)})
    with pytest.raises(FormatError, match="cannot be decoded exactly"):
        lite.decompress([[wrong.pack()]], (32, 32))


def test_a_flat_image_with_every_scale_on_a_threshold_stays_small():
    def size(scale):
        model = lively(narrow("hyperprior", transform="lapped"), refiners=[])
        model.entropy_model.head.register_forward_hook(
            lambda _, inputs, output: (output[0] * 0, torch.full_like(output[1], scale))
        )
        data = lic_zoo.encode(np.full((512, 512, 3), 0.5), model=model)
        assert lic_zoo.decode(data, model=model).size == (512, 512)
        return len(data)

    threshold = MIN_SCALE * np.exp(20.5 * SCALE_STEP)
    assert size(threshold) <= size(threshold * 0.99) + 8


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.slow
def test_files_of_the_shipped_weights_decode_on_other_machines(name, tmp_path):
    encode = functools.partial(lic_zoo.encode, model=lic_zoo.load_model(name))
    files = [encode(photograph(512, 768), quality=quality) for quality in (20, 95)]
    files.append(encode(photograph(128, 128), refine=20))
    files.append(encode(photograph(128, 128), bpp=1.5, refine=4))
    files.append(encode(np.full((256, 256), 40, np.uint8)))
    assert decode_elsewhere([(data, None) for data in files], MACHINES, tmp_path) <= 1


@pytest.mark.parametrize("name", ["mlicv2", "factorized"])
def test_skipping_and_refitted_tables_decode_on_another_machine(name, tmp_path):
    model = lively(narrow(name), refiners=["mixture", "center_bin", "zero_mean"])
    model.save(tmp_path / "model")
    data = lic_zoo.encode(photograph(512, 512), model=model)
    assert b"mixture" in data
    assert decode_elsewhere([(data, tmp_path / "model")], ["sse4.1"], tmp_path) <= 1
