"""CompressAI's models, measured from the bytes of their strings."""

import copy
import http.client
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from lic_zoo._codec.codec import as_tensor
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.text import suggest
from lic_zoo.errors import CheckpointError, UsageError

PREFIX = "compressai:"
_MULTIPLE = 64


def follows_conventions(model: object) -> bool:
    methods = (getattr(model, name, None) for name in ("compress", "decompress"))
    return isinstance(model, nn.Module) and all(map(callable, methods))


def family(specification: str) -> dict[str, nn.Module]:
    """Return every quality of `compressai:NAME` or `compressai:NAME@ms-ssim`, which downloads."""
    try:
        from compressai.zoo import image, image_models
    except ImportError as cause:
        raise UsageError(
            f"{specification} needs CompressAI: pip install 'lic_zoo[compressai]'."
        ) from cause
    name, _, metric = specification.lower().removeprefix(PREFIX).partition("@")
    metric = metric or "mse"
    published = {key: urls for key, urls in image.model_urls.items() if key in image_models}
    if name not in published:
        raise UsageError(f"CompressAI has no weights for '{name}'. {suggest(name, published)}")
    if metric not in published[name]:
        raise UsageError(
            f"'{name}' has no weights for '{metric}'. {suggest(metric, published[name])}"
        )
    try:
        return {
            f"quality {quality}": image_models[name](quality, metric=metric, pretrained=True)
            for quality in published[name][metric]
        }
    except (OSError, RuntimeError, http.client.HTTPException) as cause:
        raise CheckpointError(
            f"CompressAI cannot fetch the weights of {name}: {cause}. Is this machine offline?"
        ) from cause


def _strings(nested: Any) -> Iterator[bytes]:
    if isinstance(nested, bytes):
        yield nested
    else:
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from _strings(part)


class _Codec:
    """Pads with zeros around the picture, as CompressAI's own evaluation does."""

    def __init__(self, model: Any, device: torch.device | None) -> None:
        self._model = copy.deepcopy(model).eval()  # The user's keeps its mode and its tables.
        if hasattr(self._model, "update"):
            self._model.update(force=True)
        self._device = device or next(self._model.parameters()).device
        self._model.to(self._device)
        self._packed: dict[str, Any] = {}
        self._margins = [0, 0, 0, 0]

    def _padded(self, picture: Picture) -> Tensor:
        x = as_tensor(picture).to(self._device).contiguous() / 255
        multiple = max(_MULTIPLE, getattr(self._model, "downsampling_factor", 1))
        rows, columns = (round_up(side, multiple) - side for side in x.shape[2:])
        self._margins = [columns // 2, columns - columns // 2, rows // 2, rows - rows // 2]
        return F.pad(x, self._margins)

    @torch.no_grad()
    def encode(self, picture: Picture) -> bytes:
        self._packed = self._model.compress(self._padded(picture))
        return b"".join(_strings(self._packed["strings"]))

    @torch.no_grad()
    def decode(self, data: bytes) -> Image.Image:
        """CompressAI has no file, so the strings' lengths and the shape go uncounted."""
        x_hat = self._model.decompress(self._packed["strings"], self._packed["shape"])["x_hat"]
        x_hat = F.pad(x_hat, [-margin for margin in self._margins])
        pixels = (x_hat[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
        return Image.fromarray(pixels.cpu().numpy())

    @torch.no_grad()
    def estimate(self, picture: Picture) -> float | None:
        likelihoods = self._model(self._padded(picture)).get("likelihoods", {}).values()
        return -sum(p.log2().sum().item() for p in likelihoods if isinstance(p, Tensor)) or None


def compressai_setting(curve: str, name: str, model: Any, device: torch.device | None) -> Setting:
    codec = _Codec(model, device)
    return Setting(curve, name, codec.encode, codec.decode, codec.estimate)
