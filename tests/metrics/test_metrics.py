"""The built-in metrics, against their references."""

import math

import numpy as np
import pytest
import pytorch_msssim
import torch
from helpers import as_batch, photograph
from scipy import ndimage

import lic_zoo
from lic_zoo.components import WeightedSum

MIX = {"ms-ssim": 0.3, "ssimulacra2": 0.0023, "mse": 0.0002}


def metric(name):
    return WeightedSum(terms=MIX) if name == "weighted" else lic_zoo.get_component("metric", name)()


def pair(number):
    """Return a damaged image and its original. There are five kinds of damage, at four levels."""
    level, kind = divmod(number, 5)
    x = photograph(*[(113, 150), (192, 192), (257, 231), (256, 384)][(level + kind) % 4])
    strength, noise = 2**level, np.random.RandomState(number).standard_normal(x.shape)
    x_hat = [
        x + 2 * strength * noise,
        ndimage.gaussian_filter(x.astype(float), (0.4 + 0.15 * strength,) * 2 + (0,)),
        (x / (4 * strength)).round() * 4 * strength,
        x + 12 * strength * ndimage.gaussian_filter(noise, (4, 4, 0)),
        x * [1 + 0.02 * strength, 1, 1 - 0.02 * strength],
    ][kind]
    return x_hat.round().clip(0, 255).astype(np.uint8), x


# What the tool `ssimulacra2` of libjxl 0.11.2 prints for each pair, saved as PNG files.
LIBJXL_SCORES = [
    *(91.54, 81.17, 94.16, 83.98, 92.44),
    *(84.38, 70.79, 86.08, 80.39, 86.72),
    *(66.63, 58.44, 75.43, 66.78, 72.72),
    *(12.74, 29.01, 35.92, 28.9, 42.45),
]


def test_ssimulacra2_is_within_one_point_of_libjxl():
    scores = [metric("ssimulacra2").measure(*map(as_batch, pair(n))).item() for n in range(20)]
    assert scores == pytest.approx(LIBJXL_SCORES, abs=1)


@pytest.mark.parametrize("shape", [(2, 3, 161, 203), (1, 1, 192, 176)])
def test_ms_ssim_has_the_values_and_gradients_of_pytorch_msssim(shape):
    torch.manual_seed(0)
    x = as_batch(photograph(*shape[2:]))[:, : shape[1]].expand(shape).double()
    x_hat = (0.9 * x + 0.05 * torch.randn(shape)).requires_grad_()
    found = metric("ms-ssim").measure(x_hat, x)
    wanted = pytorch_msssim.ms_ssim(x_hat, x, data_range=1, size_average=False)
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-5)
    gradients = [torch.autograd.grad(value.sum(), x_hat)[0] for value in (found, wanted)]
    assert (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[1].norm()
    decibels = metric("ms-ssim-db").measure(x_hat, x)
    torch.testing.assert_close(decibels, -10 * (1 - found).log10())


def test_the_psnrs_of_an_error_in_red_and_of_an_error_in_grey():
    x = torch.zeros(2, 3, 4, 4)
    x_hat = torch.tensor([[0.1, 0, 0], [0.01] * 3])[..., None, None].expand_as(x)
    y, cb, cr = (-20 * math.log10(0.1 * share) for share in (0.2126, 0.114572, 0.5))
    wanted = {
        "psnr": [20 + 10 * math.log10(3), 40],
        "psnr-y": [y, 40],
        "psnr-yuv": [(6 * y + cb + cr) / 8, (6 * 40 + 200) / 8],
    }
    for name, values in wanted.items():
        assert metric(name).measure(x_hat, x).tolist() == pytest.approx(values, abs=1e-3)
        assert metric(name).measure(x, x).tolist() == pytest.approx([100, 100])
        assert metric(name).scale == "higher"


@pytest.mark.parametrize("name", ["ssimulacra2", "ms-ssim", "psnr-yuv", "weighted"])
def test_equal_images_have_no_distortion_and_a_finite_gradient(name):
    x = as_batch(photograph(161, 161))
    x = torch.cat([x, 0 * x, 0 * x + 1])
    x_hat = x.clone().requires_grad_()
    distortion = metric(name)(x_hat, x)
    distortion.sum().backward()
    assert distortion.abs().max() < 1e-6
    assert x_hat.grad.abs().max() < 1e-6


@pytest.mark.parametrize("offset", [-30, -0.6, 0.6, 30])
def test_ssimulacra2_pulls_back_every_value_outside_the_range(offset):
    x = as_batch(photograph(128, 128))
    x_hat = (x + offset).requires_grad_()
    metric("ssimulacra2")(x_hat, x).backward()
    outside = (x_hat < 0) | (x_hat > 1)
    assert outside.any() and x_hat.grad.isfinite().all()
    assert (x_hat.grad[outside] * offset > 0).all()


@pytest.mark.parametrize("name", ["ssimulacra2", "ms-ssim", "psnr-y"])
def test_an_image_is_measured_alone_and_grey_counts_as_three_equal_channels(name):
    x_hat, x = (as_batch(image)[0, :, None] for image in pair(1))
    alone = [metric(name)(*(t[i].expand(1, 3, -1, -1) for t in (x_hat, x))) for i in range(3)]
    torch.testing.assert_close(metric(name)(x_hat, x), torch.cat(alone), rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["ssimulacra2", "ms-ssim"])
def test_a_small_image_is_refused(name):
    x = torch.zeros(1, 3, 200, metric(name).min_side - 1)
    with pytest.raises(lic_zoo.LicError, match="needs sides of at least"):
        metric(name)(x, x)


def test_a_recipe_can_weigh_several_metrics_and_the_sum_traces_as_one_graph():
    mixed = lic_zoo.build_model("lite", metric={"type": "weighted", "terms": MIX}).new_metric()
    x_hat, x = map(as_batch, pair(1))
    wanted = sum(weight * metric(name)(x_hat, x) for name, weight in MIX.items())
    torch.testing.assert_close(
        torch.compile(mixed, backend="eager", fullgraph=True)(x_hat, x), wanted
    )
    assert mixed.min_side == 161
    assert WeightedSum(terms={"mse": 0.5, "ms-ssim": 640}).lmbda_scale == pytest.approx(1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [({}, "terms"), ({"mse": -1}, "terms"), ({"msssim": 1}, "ms-ssim"), ({"weighted": 1}, "term")],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(lic_zoo.LicError, match=message):
        lic_zoo.build_model("lite", metric={"type": "weighted", "terms": terms}).new_metric()
