"""What the shipped weights of mlicv2-small do."""

import numpy as np
import pytest
import torch
from helpers import as_batch, photograph, psnr
from PIL import Image

import lic_zoo
from lic_zoo.errors import CheckpointError


@pytest.fixture(scope="module")
def model():
    return lic_zoo.build_model("mlicv2-small", pretrained=True)


def point(picture, data):
    """Return a file's bpp and PSNR. The decoder has to find the weights itself."""
    return len(data) * 24 / picture.size, psnr(lic_zoo.decode(data), picture)


def curve(picture, model):
    files = (lic_zoo.encode(picture, model=model, quality=q) for q in (1, 35, 70, 100))
    return np.array([point(picture, data) for data in files])


def test_the_weights_are_those_of_the_recipe_and_of_its_plus(model):
    any_words = {"description": ""}
    assert model.recipe | any_words == lic_zoo.build_model("mlicv2-small").recipe | any_words
    assert sum(parameter.numel() for parameter in model.parameters()) <= 8_000_000
    plus = lic_zoo.build_model("mlicv2-small+", pretrained=True)
    assert plus.identity() == model.identity()
    assert [(node["type"], node["steps"]) for node in plus.recipe["refiners"]] == [("sga", 100)]


@pytest.mark.parametrize("plus", ["", "+"])
def test_asking_for_the_papers_size_names_the_small_one(plus):
    with pytest.raises(CheckpointError) as caught:
        lic_zoo.build_model(f"mlicv2{plus}", pretrained=True)
    assert f"'mlicv2-small{plus}' has narrower versions" in str(caught.value)


def test_it_rises_with_quality_and_needs_fewer_bits_than_lite(model, lite):
    picture = photograph(256, 256)
    points = curve(picture, model)
    assert (np.diff(points, axis=0) > 0).all()
    assert lic_zoo.bd_rate(curve(picture, lite), points).percent < -4


def test_it_skips_most_elements_and_changes_no_pixel_by_that(model):
    picture = photograph(256, 256)
    x = as_batch(picture)
    assert model.inspect(x, quality=50).skipped.float().mean() > 0.5
    without = lic_zoo.build_model("mlicv2-small", pretrained=True)
    without.entropy_model.skip = None
    skipping, plain = (lic_zoo.encode(picture, model=m) for m in (model, without))
    assert lic_zoo.decode(skipping) == lic_zoo.decode(plain, model=without)
    assert len(skipping) <= len(plain) + 8


@pytest.mark.slow
def test_a_plain_decompress_restores_what_the_plus_recipe_wrote(cli, model):
    picture = photograph(64, 64)
    Image.fromarray(picture).save("small.png")
    cli("compress", "small.png", "--model", "mlicv2-small+")
    cli("decompress", "small.lic", "-o", "restored.png")
    _, plain_psnr = point(picture, lic_zoo.encode(picture, model=model))
    assert psnr(Image.open("restored.png"), picture) > plain_psnr


def test_mlicv2_base_starts_from_these_weights_with_the_same_output(model):
    base = lic_zoo.build_model("mlicv2-base", warm_start=model)
    assert 12e6 < sum(parameter.numel() for parameter in base.parameters()) <= 20e6
    assert base.provenance.keeps_function
    x = as_batch(photograph(64, 64))
    before, after = model.inspect(x, 80), base.inspect(x, 80)
    assert before.symbols.any() and torch.equal(after.symbols, before.symbols)
    torch.testing.assert_close(after.x_hat, before.x_hat)
