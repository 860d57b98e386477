"""Tests trellis-coded quantization without a model: the search, the tables and the stream."""

import itertools
import zlib

import constriction
import numpy as np
import pytest
from helpers import run_python, scale_tables
from hypothesis import given
from hypothesis import strategies as st

from lic_zoo._bitstream import trellis
from lic_zoo._bitstream.coders import StreamDecoder, StreamEncoder
from lic_zoo._bitstream.stream import Writer
from lic_zoo._bitstream.table import TOTAL, TableSet
from lic_zoo._bitstream.trellis import NEXT_STATE, Trellis, index_tables

SETTINGS = Trellis(0.63, 0.8, 0.07, 0.05)
NO_TABLES = TableSet([], 0)


def search(offsets, tables, which, settings):
    return trellis.search([(offsets, tables, which)], settings)[0]


def derived(*numbers):
    return [index_tables(scale_tables("logistic")[number], SETTINGS.step) for number in numbers]


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_paths(seed):
    offsets = np.random.default_rng(seed).normal(0, 1.2, 5).clip(-3, 3)
    (tables,) = derived(22)
    centre = tables.bits.shape[1] // 2
    indexes = np.array(list(itertools.product(range(-3, 4), repeat=len(offsets))))
    states, costs = np.zeros(len(indexes), int), 0
    for offset, index in zip(offsets, indexes.T, strict=True):
        point = (2 * index - (states & 1) * np.sign(index)) * SETTINGS.step
        costs += (offset - point) ** 2 + 0.05 * tables.bits[states & 1, centre + index]
        states = NEXT_STATE[states, index & 1]
    multiples, bits = search(offsets, [tables], np.zeros(5, int), SETTINGS)
    found = ((offsets - multiples * SETTINGS.step) ** 2).sum() + 0.05 * bits.sum()
    assert found == pytest.approx(costs.min(), rel=1e-5)


def test_images_that_are_searched_together_get_their_own_paths():
    random, tables = np.random.default_rng(0), derived(14, 25)
    counts = 0, 3, 256, 257, 700
    problems = [(random.normal(0, 2, n), tables, random.integers(0, 2, n)) for n in counts]
    for problem, together in zip(problems, trellis.search(problems, SETTINGS), strict=True):
        assert np.array_equal(together, search(*problem, SETTINGS))


def written(tables, which, multiples):
    encoder = StreamEncoder(NO_TABLES, 0)
    encoder.start_tile(None)
    assert np.array_equal(trellis.code(encoder, tables, which, multiples), multiples)
    return encoder.write({})


@given(st.integers(0, 1500), st.sampled_from([0.1, 3, 1e5]), st.integers(0, 99))
def test_any_number_of_elements_round_trips_with_escapes(count, size, seed):
    random = np.random.default_rng(seed)
    tables, which = derived(14, 25, 40), random.integers(0, 3, count)
    offsets = random.uniform(-size, size, count)
    multiples, _ = search(offsets, tables, which, SETTINGS)
    assert (np.abs(multiples * SETTINGS.step - offsets) < 2.5 * SETTINGS.step).all()
    decoder = StreamDecoder(written(tables, which, multiples), NO_TABLES, {}, None)
    assert np.array_equal(trellis.code(decoder, tables, which, 0 * multiples), multiples)


def test_at_a_high_rate_it_gains_most_of_a_decibel_over_rounding():
    table, count = scale_tables("logistic")[36], 20_000
    offsets = np.random.default_rng(0).logistic(0, 0.11 * (256 / 0.11) ** (36 / 63) / 2.5, count)
    rounded = np.clip(offsets.round().astype(int) - table.low, 0, len(table.counts) - 1)
    rounding_bits = -np.log2(table.counts[rounded] / TOTAL).mean()
    which = np.zeros(count, int)
    multiples, bits = search(offsets, derived(36), which, SETTINGS)
    spent = 8 * len(written(derived(36), which, multiples)) / count
    assert spent == pytest.approx(bits.mean(), rel=0.002)
    error = np.mean((multiples * SETTINGS.step - offsets) ** 2)
    assert 10 * np.log10(1 / 12 / error) + 6.02 * (rounding_bits - spent) > 0.65


def test_a_flag_is_coded_with_the_counts_that_the_format_states():
    random = np.random.default_rng(0)
    ones = random.integers(1, TOTAL, 300)
    flags = (random.random(300) < ones / TOTAL).astype(np.int32)
    writer, plain = Writer(), constriction.stream.queue.RangeEncoder()
    writer.flags(ones / TOTAL, flags)
    for count, flag in zip(ones.tolist(), flags.tolist(), strict=True):
        zeros = (TOTAL - count) * (TOTAL - 2) // TOTAL + 1
        weights = np.array([zeros, TOTAL - zeros]) - 1.0
        plain.encode(flag, constriction.stream.model.Categorical(weights, perfect=False))
    assert writer.finish() == plain.get_compressed().astype("<u4").tobytes()


def test_the_derived_tables_never_change():
    parts = [t.counts for each in derived(*range(10, 64)) for t in each.halves]
    parts += [each.odd * TOTAL for each in derived(*range(10, 64))]
    assert zlib.crc32(np.concatenate(parts).astype("<i4").tobytes()) == 2762169391


def test_the_bitstream_needs_no_torch():
    modules = "container, dct_layer, sections"
    script = f"import sys; from lic_zoo._bitstream import {modules}; print('torch' in sys.modules)"
    assert run_python("-c", script).stdout.strip() == "False"
