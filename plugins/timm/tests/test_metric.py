import numpy as np
import pytest
import torch
import torch.nn.functional as F
from huggingface_hub import constants
from matplotlib import cbook
from PIL import Image

import lic_zoo
from lic_zoo import testing

WHOLE = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
IMAGE = WHOLE[160:256, 208:304]
NODE = {"type": "perceptual", "backbone": "timm/resnet18.a1_in1k"}


def as_batch(image):
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)[None] / 255


@pytest.fixture(scope="module")
def metric():
    metric = lic_zoo.get_component("metric", "perceptual")()
    metric.prepare(download=True)
    return metric.eval()


def test_contract():
    assert testing.check("metric:perceptual") is None


def test_a_blur_counts_for_more_than_a_shift_in_brightness_with_the_same_error(metric):
    x = as_batch(IMAGE)
    blurred = F.avg_pool2d(x, 5, 1, 2, count_include_pad=False)
    brighter = x + (blurred - x).square().mean().sqrt()
    shared = 255**2 * (blurred - x).square().mean()
    assert metric(blurred, x) - shared > 3 * (metric(brighter, x) - shared) > 0


def test_refinement_follows_it(metric):
    def distance(name):
        model = lic_zoo.build_model("lite", pretrained=True, metric=name)
        decoded = lic_zoo.decode(lic_zoo.encode(IMAGE, model=model, refine=20))
        return metric(as_batch(decoded), as_batch(IMAGE))

    assert distance(NODE) < 0.95 * distance("mse")


def test_it_trains_and_its_checkpoint_neither_holds_nor_fetches_the_backbone(tmp_path, monkeypatch):
    for name in "ab":
        Image.fromarray(WHOLE).save(tmp_path / f"{name}.png")
    options = {"data": tmp_path, "out": tmp_path / "run", "steps": 2, "crop": 32}
    model = lic_zoo.train("lite", metric=NODE, warm_start="lite", **options)
    assert model.state_dict().keys() == lic_zoo.load_model("lite").state_dict().keys()
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "empty"))
    assert lic_zoo.decode(lic_zoo.encode(IMAGE, model=model), model=model).size == (96, 96)
    with pytest.raises(lic_zoo.LicError, match="never downloaded"):
        lic_zoo.encode(IMAGE, model=model, refine=1)
