import pytest
import timm
import torch

import lic_zoo
from lic_zoo import testing


@pytest.mark.parametrize(
    "backbone", ["resnet18", "convnext_atto", "mobilenetv3_small_050", "mambaout_femto"]
)
def test_contract(backbone):
    assert (
        testing.check("transform:timm", {"transform": {"backbone": backbone, "channels": 8}})
        is None
    )


def test_pretrained_weights_are_fetched_once_and_then_travel_in_the_checkpoint(
    tmp_path, monkeypatch
):
    model = lic_zoo.build_model("resnet18", entropy_model="lite")
    published = timm.create_model("resnet18.a1_in1k", pretrained=True)
    assert torch.equal(model.g_a.backbone.conv1.weight, published.conv1.weight)
    model.save(tmp_path / "model.safetensors")
    monkeypatch.setattr(
        type(model.transform), "initialize", lambda self: pytest.fail("fetched again")
    )
    data = lic_zoo.encode(torch.rand(3, 50, 70), model=model)
    assert lic_zoo.decode(data, model=lic_zoo.load_model(tmp_path / "model.safetensors")).size == (
        70,
        50,
    )


@pytest.mark.parametrize("backbone", ["nonsense", "local-dir:resnet18", "vit_tiny_patch16_224"])
def test_unusable_backbones_are_refused(backbone):
    with pytest.raises(lic_zoo.LicError, match=r"transform\.backbone"):
        lic_zoo.build_model("lite", transform={"type": "timm", "backbone": backbone})
