"""Measuring CompressAI's models, and any other object with their `compress` and `decompress`.

These models write no file, so their rate is the total length of the `strings` that they return.
"""

import copy
import http.client
import itertools
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
import xxhash
from PIL import Image
from torch import Tensor, nn

from lic_zoo._codec.codec import as_tensor
from lic_zoo._compression.mode import exact_arithmetic
from lic_zoo._evaluation.journal import code_fingerprint, fingerprint
from lic_zoo._evaluation.model_costs import ModelCost, module_cost
from lic_zoo._evaluation.settings import Setting
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import to_image
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.text import suggest
from lic_zoo.errors import CheckpointError, UsageError

PREFIX = "compressai:"
_MULTIPLE = 64


def has_compressai_methods(model: object) -> bool:
    methods = (getattr(model, name, None) for name in ("compress", "decompress"))
    return all(map(callable, methods))


def load_zoo_models(specification: str) -> dict[str, nn.Module]:
    """Download and return every quality of `compressai:NAME` or `compressai:NAME@ms-ssim`."""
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
    if isinstance(nested, bytes | bytearray):
        yield bytes(nested)
    elif isinstance(nested, Mapping | list | tuple):
        for part in nested.values() if isinstance(nested, Mapping) else nested:
            yield from _strings(part)
    else:
        raise UsageError(
            f"The 'strings' from the model's compress must hold bytes, not {type(nested).__name__}."
        )


def _state(module: nn.Module) -> list[object]:
    """Return the hashes of a module's tensors, and the simple attributes of its submodules."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    data = (tensor.detach().cpu().reshape(-1).contiguous().view(torch.uint8) for tensor in tensors)
    plain = int | float | str | tuple
    attributes = [item for part in module.modules() for item in vars(part).items()]
    return [
        *(xxhash.xxh3_64_hexdigest(each.numpy().tobytes()) for each in data),
        *(item for item in attributes if isinstance(item[1], plain)),
    ]


class _Codec:
    """Adapts a CompressAI model. It pads images with zeros on all sides, as CompressAI does."""

    def __init__(self, model: Any, device: torch.device | None) -> None:
        self._model: Any = model
        self._device = device or torch.device("cpu")
        if isinstance(model, nn.Module):
            # Copy the model, so that the user's object keeps its training mode and its coding
            # tables.
            self._model = copy.deepcopy(model).eval()
            if hasattr(self._model, "update"):
                self._model.update(force=True)
            tensors = itertools.chain(model.parameters(), model.buffers())
            self._device = device or next((tensor.device for tensor in tensors), self._device)
            self._model.to(self._device)
        self._grey = False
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
        self._grey = picture.grey
        with exact_arithmetic():  # Otherwise a GPU may compute different scales when decoding.
            self._packed = self._model.compress(self._padded(picture))
        if not isinstance(self._packed, Mapping) or {"strings", "shape"} - self._packed.keys():
            raise UsageError(
                "The model's compress must return a mapping with 'strings' and 'shape'."
            )
        return b"".join(_strings(self._packed["strings"]))

    @torch.no_grad()
    def decode(self, data: bytes) -> Image.Image:
        """Decode the last encoded image. The strings' lengths and the shape cost no bits."""
        with exact_arithmetic():
            x_hat = self._model.decompress(self._packed["strings"], self._packed["shape"])["x_hat"]
        if not x_hat.isfinite().all():
            raise UsageError("The model's decompress returned values that are not finite.")
        x_hat = F.pad(x_hat, [-margin for margin in self._margins])
        pixels = (x_hat[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
        return to_image(Picture(pixels.cpu().numpy(), self._grey))

    @torch.no_grad()
    def estimate(self, picture: Picture) -> float | None:
        if getattr(type(self._model), "forward", nn.Module.forward) is nn.Module.forward:
            return None
        output = self._model.forward(self._padded(picture))
        likelihoods = output.get("likelihoods", {}).values() if isinstance(output, Mapping) else []
        return -sum(p.log2().sum().item() for p in likelihoods if isinstance(p, Tensor)) or None

    def cost(self) -> ModelCost:
        is_module = isinstance(self._model, nn.Module)
        return module_cost(self._model, self._device) if is_module else ModelCost()

    def identity(self) -> str | None:
        if isinstance(self._model, nn.Module):
            code = code_fingerprint(map(type, self._model.modules()))
            return fingerprint(code, _state(self._model), self._device)
        try:
            state = xxhash.xxh3_128_hexdigest(pickle.dumps(self._model))
        except Exception:
            # Pickling can raise anything. Without a hash, a resumed run measures this object again.
            return None
        return fingerprint(code_fingerprint([type(self._model)]), state, self._device)


def compressai_setting(curve: str, name: str, model: Any, device: torch.device | None) -> Setting:
    codec = _Codec(model, device)
    return Setting(
        curve,
        name,
        codec.encode,
        codec.decode,
        codec.estimate,
        cost=codec.cost,
        identity=codec.identity,
    )
