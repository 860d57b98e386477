"""The drift guard of a serial order's wavefronts."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lic_zoo._bitstream.coders import StreamDecoder, StreamEncoder
from lic_zoo._bitstream.pass_layout import PassModel, select
from lic_zoo._bitstream.table import MIN_SCALE, SCALE_STEP, TableSet
from lic_zoo._network.serial import plan_wavefronts

DRIFT = 4e-4
NO_TABLES = TableSet([], 0)


def choices(coder, wavefronts):
    models = (PassModel("y", len(s), None, (s,), None, False, True) for s in wavefronts)
    return np.concatenate([select(coder, model, NO_TABLES).numbers for model in models])


def guarded(wavefronts):
    encoder = StreamEncoder(NO_TABLES, DRIFT)
    encoder.start_tile(None)
    return choices(encoder, wavefronts), encoder.write({})


def assert_repaired(wavefronts, random):
    sent, stream = guarded(wavefronts)
    # Each scale drifts as far as the guard promises, up or down.
    seen = [s * np.exp(random.choice([-0.499, 0.499], len(s)) * DRIFT) for s in wavefronts]
    assert np.array_equal(choices(StreamDecoder(stream, NO_TABLES, {}, None), seen), sent)
    return np.count_nonzero(guarded(seen)[0] != sent)


@given(st.lists(st.integers(0, 4000) | st.just(60_000), min_size=1, max_size=8), st.integers(0, 99))
def test_drift_of_half_the_tolerance_is_always_repaired(sizes, seed):
    random = np.random.default_rng(seed)
    assert_repaired([np.exp(random.uniform(-2, 5, size)) for size in sizes], random)


def test_a_flat_wavefront_on_a_threshold_is_shifted():
    flat = [np.full(2000, MIN_SCALE * np.exp(20.5 * SCALE_STEP))] * 10
    assert_repaired(flat, np.random.default_rng(0))
    assert len(guarded(flat)[1]) <= 24


@pytest.mark.parametrize("above_the_bound", [0.05, 0.3, 1])
def test_the_fixed_cost_on_kodak_is_under_two_thousandths_of_a_bit(above_the_bound):
    random = np.random.default_rng(0)
    sizes = [
        192 * len(front.positions) for front in plan_wavefronts(3, (32, 48), torch.device("cpu"))
    ]
    wavefronts = [
        np.exp(random.uniform(-2, 2, n)) * (random.random(n) < above_the_bound) for n in sizes
    ]
    assert assert_repaired(wavefronts, random) > 10
    places = np.log(np.maximum(np.concatenate(wavefronts), MIN_SCALE) / MIN_SCALE) / SCALE_STEP
    doubtful = np.count_nonzero(np.abs(places % 1 - 0.5) * SCALE_STEP < DRIFT)
    assert (8 * len(guarded(wavefronts)[1]) - doubtful) / (512 * 768) < 0.002
