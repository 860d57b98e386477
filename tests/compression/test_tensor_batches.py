"""The networks run on whole batches, and each stream still decodes alone."""

import pytest
import torch
from helpers import MACHINES, as_batch, decode_elsewhere, lite_with, lively, narrow, photograph

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._compression import compressor
from lic_zoo._compression.compressor import CodingOptions, Compressor

SIZE = 40, 56
QUALITIES = [5.0, 100.0, 50.0]


def crops():
    whole = as_batch(photograph(120, 56))
    return torch.cat([*whole[..., :80, :].split(40, 2), torch.rand(1, 3, *SIZE)])


@pytest.mark.parametrize(
    "build",
    [
        lambda: lite_with(quantizer="trellis", skip="threshold", skipping="lossless"),
        lambda: lively(narrow("mbt2018"), lmbda=[0.001, 0.1]),
    ],
)
def test_a_batch_gives_each_images_own_result(build, monkeypatch):
    model, x, batches = build(), crops(), []
    monkeypatch.setattr(compressor, "BATCH_PIXELS", 2 * 64 * 64)
    synthesize = model.synthesize
    model.synthesize = lambda y_hat, rate: batches.append(len(y_hat)) or synthesize(y_hat, rate)
    coder = Compressor(model, CodingOptions(enhance=True))
    strings = coder.compress_batch(x, QUALITIES)
    together = coder.decompress_batch(strings, SIZE, torch.float32)
    assert batches == [2, 1, 2, 1]
    for image, quality, data, decoded in zip(x, QUALITIES, strings, together, strict=True):
        alone = coder.decompress(data, SIZE, torch.float32)[0]
        torch.testing.assert_close(decoded, alone, atol=1e-3, rtol=0)
        own = coder.compress(image[None], quality)
        assert len(data) == pytest.approx(len(own), rel=0.01, abs=8)
        error = (coder.decompress(own, SIZE, torch.float32)[0] - image).square().mean()
        assert 0.97 < (decoded - image).square().mean() / error < 1.03


def test_streams_with_and_without_the_trellis_decode_together(lite):
    x = crops()
    strings = [m.compress(x)["strings"][0] for m in (lite, lite_with(quantizer="trellis"))]
    mixed = [strings[0][0], strings[1][1]]
    alone = torch.cat([lite.decompress([[data]], SIZE)["x_hat"] for data in mixed])
    together = Compressor(lite).decompress_batch(mixed, SIZE, torch.float32)
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_stream_of_a_batch_decodes_alone_on_other_machines(tmp_path):
    model = lic_zoo.load_model("mlicv2-small")
    x = torch.cat(as_batch(photograph(128, 1024)).split(128, 3))
    strings = Compressor(model).compress_batch(x, [90.0] * len(x))
    files = [(Container(model.identity(), 128, 128, data).pack(), None) for data in strings]
    assert decode_elsewhere(files, MACHINES, tmp_path) <= 1
