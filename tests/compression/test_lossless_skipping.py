"""Lossless skipping, in which the file lists the skipped symbols that are not zero."""

import pytest
from helpers import as_batch, lite_with, photograph
from hypothesis import given
from hypothesis import strategies as st

import lic_zoo
from lic_zoo._bitstream.coders import read_misses, write_misses
from lic_zoo._bitstream.stream import MAX_SYMBOL, Reader, Writer
from lic_zoo.errors import FormatError


def written(size, misses):
    writer = Writer()
    write_misses(writer, size, misses)
    return Reader(writer.finish())


@given(st.lists(st.just(0) | st.integers(1 - MAX_SYMBOL, MAX_SYMBOL - 1), max_size=40))
def test_any_skipped_symbols_come_back(symbols):
    reader = written(len(symbols), [pair for pair in enumerate(symbols) if pair[1]])
    assert read_misses(reader, len(symbols)).tolist() == symbols


@pytest.mark.parametrize("places", [[5], [2, 2], [3, 1], [0, 1, 2, 3, 4, 4]])
def test_places_beyond_the_pass_or_out_of_order_are_refused(places):
    with pytest.raises(FormatError, match="cannot be decoded exactly"):
        read_misses(written(5, [(place, 1) for place in places]), 5)


@pytest.mark.parametrize("threshold", [0.01, 0.5, 1000])
def test_the_image_is_that_of_no_skipping_at_any_threshold(lite, threshold):
    picture = photograph(96, 128)
    model = lite_with(skip={"type": "threshold", "threshold": threshold}, skipping="lossless")
    decoded = lic_zoo.decode(lic_zoo.encode(picture, model=model), model=model)
    assert decoded == lic_zoo.decode(lic_zoo.encode(picture, model=lite))


def test_a_trace_charges_for_misses_and_does_not_call_them_skipped():
    x = as_batch(photograph(96, 128))
    trace = lite_with(skip={"type": "threshold", "threshold": 0.5}, skipping="lossless").inspect(x)
    missed = (trace.scales < 0.49) & (trace.symbols != 0)
    assert missed.any()
    assert (trace.bits[missed] > 1).all()
    assert not trace.skipped[missed].any()
    assert trace.skipped.any()
    assert (trace.bits[trace.skipped] == 0).all()


def test_it_is_part_of_the_identity_only_with_a_skip_component(lite):
    assert lite_with(skipping="lossless").identity() == lite.identity()
    lossless = lite_with(skip="threshold", skipping="lossless")
    assert lossless.identity() != lite_with(skip="threshold").identity()
