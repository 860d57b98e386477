"""A perceptual distortion from the features of a pretrained backbone."""

import timm
import torch
import torch.nn.functional as F
from huggingface_hub import hf_hub_download
from torch import Tensor

from lic_zoo.components import MeanSquaredError
from lic_zoo.errors import RecipeError
from lic_zoo.options import Positive, Ratio
from lic_zoo_timm import feature_maps

__all__ = ["FeatureDistance"]

_NO_DOWNLOAD = (
    " A metric that only a checkpoint names is never downloaded. To download it, select the "
    "metric yourself, for example with --set metric=perceptual."
)


class FeatureDistance(MeanSquaredError):
    """The mean squared error plus the distance between a backbone's features of the two images.

        distortion = 255² · MSE(x̂, x) + weight · mean ‖f(x̂) − f(x)‖²

    x is the original image and x̂ is its reconstruction. f are the backbone's features, normalized
    to unit length at each position, and the mean is taken over layers and positions. The MSE term
    keeps the colours accurate, and keeps λ on its usual scale.

    After "The Unreasonable Effectiveness of Deep Features as a Perceptual Metric", by Richard
    Zhang, Phillip Isola, Alexei Efros, Eli Shechtman and Oliver Wang, without its learned weights:
    <https://arxiv.org/abs/1801.03924>.

    Shapes:
        x and x̂ are (B, 3, H, W), where H and W are at least 32. The distortion is (B,).

    Args:
        backbone: The name of a timm model.
        layers: The number of the backbone's feature maps to compare, starting with the first.
        weight: The weight of the feature distance.
    """

    min_side = 32

    def __init__(
        self, *, backbone: str = "resnet18.a1_in1k", layers: Ratio = 3, weight: Positive = 300.0
    ) -> None:
        super().__init__()
        self.name = backbone.removeprefix("timm/")
        self.levels = list(range(layers))
        self.weight = weight
        # Accept only timm's registered names, so that a recipe cannot load a file or a repository.
        if ":" in self.name or not timm.is_model(self.name):
            raise RecipeError(f"metric.backbone: timm has no model '{backbone}'.")

    def prepare(self, download: bool) -> None:
        try:
            source = timm.get_pretrained_cfg(self.name, allow_unregistered=False)
            file = hf_hub_download(
                source.hf_hub_id, "model.safetensors", local_files_only=not download
            )
            self.backbone = timm.create_model(
                self.name,
                pretrained=True,
                pretrained_cfg_overlay={"file": file},
                features_only=True,
                out_indices=self.levels,
            )
        except Exception as cause:  # The hub's errors come from several HTTP libraries.
            hint = "" if download else _NO_DOWNLOAD
            raise RecipeError(f"Cannot load the weights of '{self.name}': {cause}{hint}") from cause
        self.register_buffer("mean", torch.tensor(source.mean).view(3, 1, 1))
        self.register_buffer("std", torch.tensor(source.std).view(3, 1, 1))

    def _features(self, x: Tensor) -> list[Tensor]:
        maps = feature_maps(self.backbone, (x - self.mean) / self.std)
        return [F.normalize(level, eps=1e-3) for level in maps]

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        pairs = zip(self._features(x_hat), self._features(x), strict=True)
        distances = torch.stack([(a - b).square().sum(1).mean((1, 2)) for a, b in pairs])
        return super().forward(x_hat, x) + self.weight * distances.mean(0)
