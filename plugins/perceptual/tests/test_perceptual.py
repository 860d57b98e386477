from pathlib import Path
from unittest import mock

import lic_zoo_perceptual
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchvision
from huggingface_hub import constants, hf_hub_download
from matplotlib import cbook
from PIL import Image
from safetensors.torch import load_file
from torch import nn
from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3
from torchmetrics import image as reference
from torchmetrics.functional import image as functional

import lic_zoo
from lic_zoo import testing

PHOTO = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
WHOLE = torch.from_numpy(PHOTO).permute(2, 0, 1)[None] / 255
X = torch.cat([WHOLE[..., 160:224, 208:288], WHOLE[..., 60:124, 20:100]])


def blurred(x, side=3):
    return (255 * F.avg_pool2d(x, side, 1, side // 2, count_include_pad=False)).round() / 255


def prepared(name, download=True):
    metric = lic_zoo.get_component("metric", name)()
    metric.prepare(download)
    return metric.eval()


@pytest.fixture
def torch_cache(tmp_path, monkeypatch):
    """An empty cache for PyTorch's weights. It returns the path that a URL has there."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", lambda *_, **__: pytest.fail("fetched"))
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    return lambda url: tmp_path / "hub/checkpoints" / Path(url).name


def test_lpips_and_dists_equal_torchmetrics_with_the_real_weights(monkeypatch):
    weights = load_file(hf_hub_download("timm/vgg16.tv_in1k", "model.safetensors"))
    with torch.device("meta"):
        vgg16 = torchvision.models.vgg16()
    del vgg16.classifier
    vgg16.load_state_dict({k: v for k, v in weights.items() if "features" in k}, assign=True)
    ours = {name: prepared(name)(blurred(X), X) for name in ("lpips", "dists")}
    monkeypatch.setattr(torchvision.models.vgg, "_vgg", lambda *_, **__: vgg16)
    lpips = functional.learned_perceptual_image_patch_similarity(
        blurred(X), X, "vgg", reduction="none", normalize=True
    )
    dists = functional.deep_image_structure_and_texture_similarity(blurred(X), X)
    assert min(*lpips, *dists) > 0.05
    torch.testing.assert_close(ours, {"lpips": lpips, "dists": dists}, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["lpips", "dists"])
def test_it_is_a_loss_for_one_grey_image_and_leaves_the_seed_alone(name):
    state = torch.get_rng_state()
    metric = prepared(name)
    assert torch.equal(torch.get_rng_state(), state)
    assert metric(blurred(X)[:1, :1], X[:1, :1]).shape == (1,)
    assert 0 <= metric(X, X).min() <= metric(X, X).max() < 1e-5
    assert testing.check(f"metric:{name}") is None


def test_a_window_limits_the_loss_but_not_the_reported_value():
    whole, windowed = prepared("lpips"), lic_zoo_perceptual.LPIPS(window=72).eval()
    windowed.prepare(True)
    x_hat = blurred(X)
    torch.testing.assert_close(windowed(x_hat, X), whole(x_hat[..., 4:76], X[..., 4:76]))
    torch.testing.assert_close(windowed.measure(x_hat, X), whole(x_hat, X))


@pytest.mark.parametrize("name", ["lpips", "lpips-alex", "dists", "fid", "kid"])
def test_a_checkpoint_starts_no_download(name, torch_cache, tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "empty"))
    with pytest.raises(lic_zoo.LicError, match="never downloaded"):
        prepared(name, download=False)


def test_lpips_alex_equals_torchmetrics_with_stand_in_weights(torch_cache):
    url = torchvision.models.AlexNet_Weights.DEFAULT.url
    torch.save(torchvision.models.alexnet().state_dict(), torch_cache(url))
    wanted = functional.learned_perceptual_image_patch_similarity(
        blurred(X), X, "alex", reduction="none", normalize=True
    )
    found = prepared("lpips-alex", download=False)(blurred(X), X)
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=0)


def test_fid_and_kid_equal_torchmetrics_on_two_grids_of_patches(torch_cache):
    torch.manual_seed(0)
    with mock.patch.object(nn.Module, "load_state_dict"), mock.patch("torch.load"):
        inception = FeatureExtractorInceptionV3("stand-in", ["2048"], "no file")
    for module in inception.modules():
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight)
    torch.save(inception.state_dict(), torch_cache(lic_zoo_perceptual.URL_INCEPTION_V3))
    x = WHOLE[..., :400, :]
    x_hat = blurred(x, 9)
    values = prepared("fid", download=False).measure(x_hat, x)
    assert values.shape == (3, 2, 2048)

    theirs = {
        "fid": reference.FrechetInceptionDistance(),
        "kid": reference.KernelInceptionDistance(subsets=1, subset_size=3),
    }
    for name, metric in theirs.items():
        for image, real in (x_hat, False), (x, True):
            corners = (0, 0), (0, 256), (128, 128)
            patches = torch.cat([image[..., i : i + 256, j : j + 256] for i, j in corners])
            metric.update((255 * patches).round().byte(), real=real)
        wanted = metric.compute() if name == "fid" else metric.compute()[0]
        ours = lic_zoo.get_component("metric", name)()
        assert ours.summarize(values) == pytest.approx(wanted.item(), rel=1e-2)
        with pytest.raises(lic_zoo.LicError, match="two patches"):
            ours.summarize(values[:1])
        with pytest.raises(lic_zoo.LicError, match="cannot be a loss"):
            ours(x_hat, x)


def test_kid_of_a_large_set_is_repeatable():
    values, metric = torch.rand(1001, 2, 4), lic_zoo_perceptual.PatchKID()
    first = metric.summarize(values)
    torch.rand(1)
    assert metric.summarize(values) == first
