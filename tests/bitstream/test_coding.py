"""Tables, the range coder and the container."""

import math
import zlib

import numpy as np
import pytest
import torch
from helpers import run_python, scale_tables
from hypothesis import given
from hypothesis import strategies as st

from lic_zoo import get_component, portable
from lic_zoo._bitstream.container import Container
from lic_zoo._bitstream.payload import Payload
from lic_zoo._bitstream.stream import MAX_SYMBOL, Reader, Writer
from lic_zoo._bitstream.table import TOTAL
from lic_zoo._bitstream.trellis import Trellis
from lic_zoo._network.coding_tables import prior_tables
from lic_zoo.components import FactorizedPrior
from lic_zoo.errors import FormatError

EXTRAS = ("alpha", "icc", "gAMA", "cHRM", "sRGB", "cICP", "exif", "xmp")

containers = st.builds(
    Container,
    identity=st.none() | st.binary(min_size=4, max_size=4),
    width=st.integers(1, 65535),
    height=st.integers(1, 3000),
    payload=st.binary(max_size=300),
    grey=st.booleans(),
    extras=st.dictionaries(st.sampled_from(EXTRAS), st.binary(max_size=200)),
)


def unpack(data):
    return Container.unpack(data, 250_000_000)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (portable.exp, torch.exp),
        (portable.sigmoid, torch.sigmoid),
        (portable.tanh, torch.tanh),
        (portable.softplus, torch.nn.functional.softplus),
        (portable.normal_cdf, torch.special.ndtr),
    ],
)
def test_portable_functions_are_accurate(ours, theirs):
    x = np.linspace(-19, 19, 1001)
    np.testing.assert_allclose(ours(x), theirs(torch.from_numpy(x)), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("distribution", "checksum"), [("gaussian", 702847539), ("logistic", 1994994027)]
)
def test_scale_tables_are_pinned_and_match_the_likelihood(distribution, checksum):
    tables = scale_tables(distribution)
    likelihood = get_component("distribution", distribution)().likelihood
    assert zlib.crc32(np.concatenate([table.counts for table in tables]).astype("<i4")) == checksum
    for index, table in enumerate(tables):
        scale = torch.tensor(0.11 * math.pow(256 / 0.11, index / 63))
        expected = likelihood(torch.tensor(table.symbols).float(), scale, [])
        assert table.counts.sum() == TOTAL
        np.testing.assert_allclose(table.counts[:-1] / TOTAL, expected, atol=2e-6, rtol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("initial_scale", [0.01, 1.0, 100.0, 1e5])
def test_channel_tables_match_the_likelihood(initial_scale, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr("lic_zoo.components.priors._INIT_SCALE", initial_scale)
    prior = FactorizedPrior(3)
    for parameter in prior.parameters():
        parameter += torch.randn_like(parameter) / 10
    for channel, table in enumerate(prior_tables(prior)):
        expected = prior.likelihood(torch.tensor(table.symbols).float().expand(1, 3, 1, -1))
        np.testing.assert_allclose(
            table.counts[:-1] / TOTAL, expected[0, channel, 0], atol=1e-5, rtol=1e-3
        )


@given(
    st.integers(0, 63),
    st.lists(st.integers(-5, 5) | st.integers(1 - MAX_SYMBOL, MAX_SYMBOL - 1), min_size=1),
    st.integers(0, 2**70),
)
def test_symbols_escapes_and_bits_round_trip(index, symbols, number):
    table, writer = scale_tables("gaussian")[index], Writer()
    writer.symbols(table, np.array(symbols, np.int32))
    writer.number(number)
    reader = Reader(writer.finish())
    assert reader.symbols(table, len(symbols)).tolist() == symbols
    assert reader.number(2**70) == number


@given(containers)
def test_container_round_trips(container):
    assert unpack(container.pack()) == container


@given(containers, st.data())
def test_any_cut_or_changed_byte_is_noticed(container, data):
    packed = bytearray(container.pack())
    place = data.draw(st.integers(1, len(packed) - 1))
    with pytest.raises(FormatError, match="cut short"):
        unpack(bytes(packed[:place]))
    packed[place] ^= data.draw(st.integers(1, 255))
    with pytest.raises(FormatError):
        unpack(bytes(packed))


@given(
    st.none() | st.integers(100, 10_000).map(lambda hundredths: hundredths / 100),
    st.none() | st.integers(8, 256),
    st.lists(st.tuples(st.from_regex(r"[a-z_]{1,20}", fullmatch=True), st.binary()), max_size=3),
    st.binary(),
    st.none() | st.just(Trellis(0.57, 0.29, 0.07)),
    st.none() | st.just({"type": "mine", "size": 0.1}),
)
def test_payload_round_trips(quality, tile, sections, stream, trellis, quantizer):
    payload = Payload(quality, tile, tuple(sections), b"abc", stream, trellis, quantizer)
    assert Payload.unpack(payload.pack()) == payload


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


def test_each_cause_is_named():
    good = Container(b"1234", 8, 8, b"payload").pack()
    for data, message in [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n", "not a .lic file"),
        (good[:4] + b"\x05" + good[5:], "format version 5.*Upgrade lic_zoo"),
        (sealed(good[:4] + b"\x01\x40" + good[6:-4]), "does not know. Upgrade lic_zoo"),
        (sealed(good[:4] + b"\x02\x80\x08" + good[6:-4]), "does not know. Upgrade lic_zoo"),
        (good[:4] + b"\x01\x40" + good[6:], "damaged"),
        (good[:-6] + b"x" + good[-5:], "checksum does not match"),
        (good + b"\n", "follow its end"),
        (Container(b"1234", 60_000, 60_000, b"").pack(), "more than the limit of 250,000,000"),
        (Container(b"1234", 1, 200_000_000, b"").pack(), "a side is at most"),
        (Container(b"1234", 0, 8, b"").pack(), "empty"),
    ]:
        with pytest.raises(FormatError, match=message):
            unpack(data)


def test_the_overhead_on_a_photograph_is_26_bytes():
    stream = bytes(30_000)
    file = Container(b"1234", 768, 512, Payload(50.0, None, (), b"abc", stream).pack())
    assert len(file.pack()) - len(stream) == 26


_WITHOUT_CONSTRICTION = """
import sys
sys.modules["constriction"] = None
import lic_zoo, torch
model = lic_zoo.load_model("mlicv2-small")
assert lic_zoo.train
for training in (True, False):
    model.train(training)(torch.rand(1, 3, 16, 16))
try:
    model.compress(torch.rand(1, 3, 16, 16))
except lic_zoo.errors.UsageError as error:
    print(error)
"""


def test_only_coding_needs_constriction_and_says_how_to_build_it():
    result = run_python("-c", _WITHOUT_CONSTRICTION)
    assert "install Rust" in result.stdout, result.stderr
