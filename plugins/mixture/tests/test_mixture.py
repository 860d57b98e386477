import numpy as np
import pytest
import torch
from matplotlib import cbook
from PIL import Image

import lic_zoo
from lic_zoo import testing

IMAGE = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
X = torch.from_numpy(IMAGE[64:320, 128:384]).permute(2, 0, 1)[None] / 255


@pytest.mark.parametrize("order", lic_zoo.list_components("order"))
def test_contract(order):
    changes = {"entropy_model.order": order, "entropy_model.contexts.tested": "recurrent"}
    assert testing.check("distribution:gaussian_mixture", changes) is None


def cost(model):
    return -sum(p.log2().sum() for p in model(X, 70)["likelihoods"].values())


def test_a_graft_starts_as_the_gaussian_and_then_saves_real_bytes():
    plain = lic_zoo.build_model("lite", {"entropy_model.distribution": "gaussian"}, pretrained=True)
    model = lic_zoo.build_model("lite-mixture", warm_start=plain).eval()
    assert cost(model).item() == pytest.approx(cost(plain).item(), rel=1e-3)
    new = [p for name, p in model.named_parameters() if name not in plain.state_dict()]
    optimizer = torch.optim.Adam(new, 0.01)
    for _ in range(20):
        optimizer.zero_grad()
        cost(model).backward(inputs=new)
        optimizer.step()
    packed = model.compress(X, 70)
    size = len(packed["strings"][0][0])
    assert size < 0.99 * len(plain.compress(X, 70)["strings"][0][0])
    assert size == pytest.approx(cost(model).item() / 8, rel=0.02)
    torch.testing.assert_close(
        model.decompress(**packed)["x_hat"], model(X, 70)["x_hat"].clamp(0, 1)
    )
