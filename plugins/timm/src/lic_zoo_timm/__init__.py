"""Uses any timm backbone that outputs feature maps as the analysis transform."""

from itertools import pairwise

import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Transform

__all__ = ["BackboneTransform"]

_STRIDE = 16


def feature_maps(backbone: nn.Module, x: Tensor) -> list[Tensor]:
    """Return a backbone's feature maps as (B, C, H, W), also if it puts the channels last."""
    channels_last = getattr(backbone, "output_fmt", None) == "NHWC"
    return [level.permute(0, 3, 1, 2) if channels_last else level for level in backbone(x)]


class _Analysis(nn.Module):
    def __init__(self, name: str, latent_channels: int) -> None:
        super().__init__()
        # Accept only timm's registered names, so that a recipe cannot load a file or a repository.
        if ":" in name or not timm.is_model(name):
            raise RecipeError(f"transform.backbone: timm has no model '{name}'.")
        try:
            with torch.device("meta"):
                strides = timm.create_model(name, features_only=True).feature_info.reduction()
        except RuntimeError as cause:
            raise RecipeError(
                f"transform.backbone: '{name}' gives no feature maps: {cause}"
            ) from cause
        self.name, self.levels = (
            name,
            [i for i, stride in enumerate(strides) if _STRIDE % stride == 0],
        )
        if not self.levels:
            raise RecipeError(f"transform.backbone: no stride of '{name}' divides 16: {strides}.")
        self.backbone = self.create(pretrained=False)
        if self.backbone.pretrained_cfg.get("fixed_input_size"):
            raise RecipeError(f"transform.backbone: '{name}' accepts only one image size.")
        info = self.backbone.feature_info
        self.heads = nn.ModuleList(
            nn.Conv2d(width, latent_channels, _STRIDE // stride, _STRIDE // stride)
            for width, stride in zip(info.channels(), info.reduction(), strict=True)
        )
        for key in ("mean", "std"):
            values = self.backbone.pretrained_cfg.get(key, (0.5,) * 3)
            self.register_buffer(key, torch.tensor(values).view(3, 1, 1))
        self._freeze_unused()

    def create(self, pretrained: bool) -> nn.Module:
        return timm.create_model(self.name, pretrained, features_only=True, out_indices=self.levels)

    def _freeze_unused(self) -> None:
        """Freeze the parameters that no feature map depends on, such as unused last stages."""
        self.eval()
        with torch.enable_grad():
            self(torch.zeros(1, 3, 64, 64)).sum().backward()
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.grad is not None).grad = None
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        size = x.shape[2] // _STRIDE, x.shape[3] // _STRIDE
        latent = 0
        maps = feature_maps(self.backbone, (x - self.mean) / self.std)
        for head, features in zip(self.heads, maps, strict=True):
            wanted = size[0] * head.stride[0], size[1] * head.stride[1]
            if features.shape[2:] != wanted:  # Backbones without padding lose a few positions.
                features = F.interpolate(features, wanted, mode="bilinear")
            latent = latent + head(features)
        return latent


class BackboneTransform(Transform):
    """A timm backbone as the analysis transform, with sub-pixel convolutions as the synthesis.

    Each feature map of the backbone is projected to 1/16 of the image's resolution, and the latent
    is the sum of the projections.

    Shapes:
        The image is (B, 3, H, W), and the latent is (B, `latent_channels`, H/16, W/16).

    Args:
        backbone: The name of a timm model.
        pretrained: If true, a new model downloads the backbone's published weights and starts from
            them.
        channels: The channel count of the synthesis's hidden layers.
        latent_channels: The channel count of the latent.
    """

    multiple = 32
    halo = None  # The receptive field may be global, as with squeeze-and-excitation.

    def __init__(
        self,
        *,
        backbone: str = "resnet18.a1_in1k",
        pretrained: bool = False,
        channels: int = 96,
        latent_channels: int = 320,
    ) -> None:
        super().__init__()
        self.latent_channels, self.pretrained = latent_channels, pretrained
        self.analysis = _Analysis(backbone.removeprefix("timm/"), latent_channels)
        self.synthesis = nn.Sequential()
        widths = [latent_channels, channels, channels, channels, 3]
        for inputs, outputs in pairwise(widths):
            self.synthesis.extend(
                [nn.Conv2d(inputs, 4 * outputs, 3, padding=1), nn.PixelShuffle(2), nn.GELU()]
            )
        del self.synthesis[-1]

    def initialize(self) -> None:
        if self.pretrained:
            try:
                weights = self.analysis.create(pretrained=True).state_dict()
            except (OSError, RuntimeError) as cause:
                raise RecipeError(
                    f"Cannot fetch the weights of '{self.analysis.name}': {cause}"
                ) from cause
            self.analysis.backbone.load_state_dict(weights)
