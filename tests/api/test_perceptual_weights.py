"""The weights of mlicv2-small for perceptual metrics."""

from pathlib import Path

import pytest
from helpers import as_batch, photograph

import lic_zoo
from lic_zoo._checkpoints import native, records

VERSIONS = ["ms-ssim"]


def test_a_name_without_a_version_still_means_v1():
    v1 = bytes.fromhex(records.find("mlicv2-small", "v1").identity)
    assert lic_zoo.load_model("mlicv2-small").identity() == v1
    assert lic_zoo.build_model("mlicv2-small", pretrained=True).identity() == v1


@pytest.mark.parametrize("version", VERSIONS)
def test_they_name_their_schedule_and_need_no_plugin(version):
    record = records.locate(f"mlicv2-small+@{version}").record
    assert record.name == f"mlicv2-small@{version}"
    header = native.read_header(record.source)
    assert header.recipe["schedule"] == f"mlicv2-small-{version}"
    assert not header.providers
    assert Path(record.source).stat().st_size <= 16_000_000


@pytest.mark.parametrize(("version", "name"), [("ms-ssim",) * 2])
def test_they_beat_v1_in_their_metric_at_the_same_size(version, name):
    image, metric = photograph(192, 192), lic_zoo.get_component("metric", name)()
    data = lic_zoo.encode(image, model=lic_zoo.load_model("mlicv2-small@v1"), quality=35)
    bpp = 8 * len(data) / 192**2
    own = lic_zoo.encode(image, model=lic_zoo.load_model(f"mlicv2-small@{version}"), bpp=bpp)
    assert 0.98 * len(data) <= len(own) <= len(data)
    before, after = (
        metric(as_batch(lic_zoo.decode(file, as_array=True)), as_batch(image))
        for file in (data, own)
    )
    assert after < 0.95 * before


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.slow
def test_refinement_lowers_their_loss(version):
    image, model = photograph(192, 192), lic_zoo.load_model(f"mlicv2-small@{version}")
    lmbda = model.rates.lmbda(model.rate_settings(50))

    def loss(steps):
        data = lic_zoo.encode(image, model=model, quality=50, refine=steps)
        decoded = as_batch(lic_zoo.decode(data, as_array=True))
        return 8 * len(data) / 192**2 + lmbda * model.new_metric()(decoded, as_batch(image))

    assert loss(20) < 0.99 * loss(0)
