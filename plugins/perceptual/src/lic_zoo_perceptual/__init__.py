"""LPIPS, DISTS, FID and KID, computed by torchmetrics."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated
from unittest import mock

import torch
import torchvision
from huggingface_hub import hf_hub_download
from pydantic import Field
from safetensors import safe_open
from torch import Tensor, nn
from torch_fidelity.feature_extractor_inceptionv3 import URL_INCEPTION_V3
from torchmetrics.functional.image import dists
from torchmetrics.image import fid, kid, lpip
from torchvision.models import vgg

from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric

__all__ = ["DISTS", "LPIPS", "AlexLPIPS", "PatchFID", "PatchKID"]

_PATCH = 256


class LPIPS(Metric):
    """The learned distance between VGG16's features of two images. Its mean is converted to dB.

    From "The Unreasonable Effectiveness of Deep Features as a Perceptual Metric", by Richard Zhang,
    Phillip Isola, Alexei Efros, Eli Shechtman and Oliver Wang: <https://arxiv.org/abs/1801.03924>.

    Shapes:
        x and x̂ are (B, 3 or 1, H, W), where H and W are at least 32. The distortion is (B,).

    Args:
        window: To train faster, compare only the central square with this side. Evaluation always
            measures the whole image.
    """

    min_side = 32
    lmbda_scale: float | None = 260.0
    label = "LPIPS-VGG"

    def __init__(self, *, window: Annotated[int, Field(ge=32)] | None = None) -> None:
        super().__init__()
        self._window = window

    def prepare(self, download: bool) -> None:
        with _loading("VGG16", download), _vgg16_from_hub(download):
            self.network = lpip.LearnedPerceptualImagePatchSimilarity("vgg").net

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        if side := self._window:
            top, left = (max(length - side, 0) // 2 for length in x.shape[2:])
            x_hat, x = (t[..., top : top + side, left : left + side] for t in (x_hat, x))
        return self.measure(x_hat, x)

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        return self.network(_rgb(x_hat), _rgb(x), normalize=True).flatten()


class AlexLPIPS(LPIPS):
    """LPIPS with AlexNet's features, which is the default of its authors' package."""

    lmbda_scale = None
    label = "LPIPS-Alex"

    def prepare(self, download: bool) -> None:
        with _loading("AlexNet", download):
            _fetch(torchvision.models.AlexNet_Weights.DEFAULT.url, download)
            self.network = lpip.LearnedPerceptualImagePatchSimilarity("alex").net


class DISTS(Metric):
    """A distance that compares statistics of VGG16's features, and so tolerates a similar texture.

    Its mean is converted to dB. From "Image Quality Assessment: Unifying Structure and Texture
    Similarity", by Keyan Ding, Kede Ma, Shiqi Wang and Eero Simoncelli:
    <https://arxiv.org/abs/2004.07728>. Images are measured at their full size.

    Shapes:
        x and x̂ are (B, 3 or 1, H, W), where H and W are at least 32. The distortion is (B,).
    """

    min_side = 32
    lmbda_scale = 550.0

    def prepare(self, download: bool) -> None:
        with _loading("VGG16", download), _vgg16_from_hub(download):
            self.network = dists.DISTSNetwork().requires_grad_(False)

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        # Rounding can put the distance between equal images just below 0.
        return self.network(_rgb(x_hat), _rgb(x), require_grad=True).flatten().relu()


class _OnPatches(Metric):
    """A distance between the Inception features of two sets of patches.

    As in HiFiC (<https://arxiv.org/abs/2006.09965>), each image is cut into a grid of 256×256
    patches, and again into a grid that is shifted by 128 pixels in both directions.
    """

    min_side = _PATCH
    per_image = False
    scale = "lower"

    def prepare(self, download: bool) -> None:
        with _loading("Inception", download):
            file = _fetch(URL_INCEPTION_V3, download)
            self.network = fid.NoTrainInceptionV3("inception-v3-compat", ["2048"], str(file))

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        raise UsageError("FID and KID compare whole sets of images, so they cannot be a loss.")

    def measure(self, x_hat: Tensor, x: Tensor) -> Tensor:
        """Return the features of each patch of x̂ and of x, (patches, 2, 2048)."""
        return torch.stack([self._features(x_hat), self._features(x)], 1)

    def _features(self, x: Tensor) -> Tensor:
        x = (255 * _rgb(x)).round().clamp(0, 255).byte()
        patches = [
            x[..., top : top + _PATCH, left : left + _PATCH]
            for shift in (0, _PATCH // 2)
            for top in range(shift, x.shape[2] - _PATCH + 1, _PATCH)
            for left in range(shift, x.shape[3] - _PATCH + 1, _PATCH)
        ]
        return torch.cat([self.network(patch) for patch in patches])

    def _with_features(self, cls: type, values: Tensor, **options: int) -> nn.Module:
        """Return a metric of torchmetrics that has seen the features from `measure`."""
        if len(values) < 2:
            raise UsageError(f"FID and KID need at least two patches of {_PATCH}×{_PATCH} pixels.")
        unchanged = nn.Identity()
        unchanged.num_features = values.shape[2]
        metric = cls(unchanged, **options)
        decoded, original = values.cpu().double().unbind(1)
        metric.update(decoded, real=False)
        metric.update(original, real=True)
        return metric


class PatchFID(_OnPatches):
    """The Fréchet Inception distance between patches of the decoded and the original images.

    It is biased upwards on small sets, so compare it only between codecs on the same images. From
    Martin Heusel and others: <https://arxiv.org/abs/1706.08500>.
    """

    def summarize(self, values: Tensor) -> float:
        return self._with_features(fid.FrechetInceptionDistance, values).compute().item()


class PatchKID(_OnPatches):
    """The kernel Inception distance between patches of the decoded and the original images.

    It can be negative. Above 1,000 patches, it is the mean over 100 fixed subsets of 1,000. From
    Mikołaj Bińkowski and others: <https://arxiv.org/abs/1801.01401>.
    """

    def summarize(self, values: Tensor) -> float:
        subsets, size = (100, 1000) if len(values) > 1000 else (1, len(values))
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.filterwarnings("ignore", ".*will save all extracted features")
            torch.default_generator.manual_seed(0)
            metric = self._with_features(
                kid.KernelInceptionDistance, values, subsets=subsets, subset_size=size
            )
            return metric.compute()[0].item()


def _rgb(x: Tensor) -> Tensor:
    if x.shape[1] not in (1, 3):
        raise UsageError(f"This metric needs RGB or grey images, not {x.shape[1]} channels.")
    return x.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)


@contextmanager
def _loading(network: str, download: bool) -> Iterator[None]:
    """Explain a failure to load a network, and keep its construction from using random numbers."""
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    except Exception as cause:  # The errors come from several HTTP libraries and file formats.
        message = f"Cannot load the weights of {network}: {cause}"
        if not download:
            message += (
                " A metric that only a checkpoint names is never downloaded. To download it, "
                "select the metric yourself, for example with --set metric=lpips."
            )
        raise UsageError(message) from cause


@contextmanager
def _vgg16_from_hub(download: bool) -> Iterator[None]:
    """Give torchmetrics the convolutions of torchvision's VGG16, read from Hugging Face.

    torchmetrics has no argument for them. It would download them without asking, and would also
    build VGG16's classifier, which takes 500 MB of memory.
    """
    path = hf_hub_download("timm/vgg16.tv_in1k", "model.safetensors", local_files_only=not download)
    layers = vgg.make_layers(vgg.cfgs["D"])
    with safe_open(path, "pt") as file:
        layers.load_state_dict({k: file.get_tensor(f"features.{k}") for k in layers.state_dict()})

    def vgg16(weights: object) -> SimpleNamespace:
        return SimpleNamespace(features=layers.to(memory_format=torch.channels_last))

    with mock.patch("torchvision.models.vgg16", vgg16), mock.patch.object(dists, "vgg16", vgg16):
        yield


def _fetch(url: str, download: bool) -> Path:
    """Return a file in PyTorch's cache, where torchvision and torch-fidelity look for it."""
    file = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    if not file.exists():
        if not download:
            raise FileNotFoundError(f"{file} is missing.")
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.hub.download_url_to_file(url, str(file), hash_prefix=file.stem.rpartition("-")[2])
    return file
