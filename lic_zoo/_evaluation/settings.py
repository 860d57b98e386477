"""Settings: a lic_zoo model, a CompressAI model or a classical codec, at one quality."""

import bisect
import contextlib
import copy
import http.client
import io
import itertools
import os
import pickle
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import xxhash
from PIL import Image, features
from torch import Tensor, nn

from lic_zoo._bitstream.container import Container
from lic_zoo._checkpoints import records
from lic_zoo._checkpoints.loading import Checkpoint, Overrides
from lic_zoo._codec.codec import Encoder, as_tensor, decode_picture
from lic_zoo._compression.compressor import CodingOptions
from lic_zoo._compression.mode import exact_arithmetic
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import to_image
from lic_zoo._inspection.cost import module_macs, recipe_macs
from lic_zoo._model.build import build_from_checkpoint, load_named_model
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate, bits
from lic_zoo._recipe.components import component_class
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.integers import round_up
from lic_zoo._utils.limits import MAX_PIXELS, check_quality
from lic_zoo._utils.text import suggest
from lic_zoo._utils.tiles import Box
from lic_zoo.errors import CheckpointError, UsageError
from lic_zoo.interfaces import TableRefiner

QUALITIES = (15.0, 35.0, 55.0, 75.0)
_ZOO = "compressai:"

_macs_by_recipe: dict[object, float | None] = {}


@dataclass
class Setting(ABC):
    """A codec at one quality, which gives one point of a curve. `name` is as in "quality 35"."""

    curve: str
    name: str
    codec: Any

    @abstractmethod
    def encode(self, picture: Picture) -> bytes: ...

    @abstractmethod
    def decode(self, data: bytes) -> Image.Image: ...

    @abstractmethod
    def state(self) -> object:
        """Return everything but the code that affects the files, or None if that is unknown."""

    def classes(self) -> list[type]:
        """Return the classes whose code affects the files."""
        parts = self.codec.modules() if isinstance(self.codec, nn.Module) else [self.codec]
        return [*map(type, parts)]

    def facts(self, picture: Picture) -> dict[str, Any]:
        """Return the fields of a row that the codec knows about the file that it wrote last."""
        return {}

    def parameters(self) -> int | None:
        weights = self.codec.parameters() if isinstance(self.codec, nn.Module) else []
        return sum(weight.numel() for weight in weights) or None

    def macs(self) -> float | None:
        return None

    def at_rate(self, picture: Picture, bpp: float) -> "Setting | None":
        """Return the codec's setting for this rate, or None if its rate is fixed."""
        return None


@dataclass
class ModelSetting(Setting):
    codec: Model
    quality: float | None
    refine: int | None = None
    options: CodingOptions = field(default_factory=CodingOptions)
    bpp: float | None = None

    def __post_init__(self) -> None:
        self._tiles: list[Estimate] = []
        arguments = self.codec, self.quality, self.bpp, self.refine
        self._encoder = Encoder(*arguments, options=self.options, observe=self._observe)

    def _observe(self, box: Box, estimate: Estimate) -> None:
        if box.top == box.left == 0:  # Of the attempts at a size target, the file is the last.
            self._tiles = []
        self._tiles.append(estimate)

    def encode(self, picture: Picture) -> bytes:
        return self._encoder(picture)

    def decode(self, data: bytes) -> Image.Image:
        container = Container.unpack(data, MAX_PIXELS)
        return to_image(decode_picture(container, self.codec, options=self.options))

    def _refiners(self) -> list[dict[str, Any]]:
        nodes = latent_refiners(self.codec, self.refine)
        if self.options.refit:
            listed = self.codec.resolved.refiners
            nodes += [n for n in listed if issubclass(component_class("refiner", n), TableRefiner)]
            nodes += image_refiners(self.codec, self.options.enhance)
        return nodes

    def state(self) -> object:
        coding = {key: value for key, value in vars(self.options).items() if key != "progress"}
        weights = self.codec.identity(), self.codec.recipe, self.codec.any_weight().device
        return weights, self.quality, self.refine, coding

    def classes(self) -> list[type]:
        nodes = [(kind, node) for _, kind, node in self.codec.resolved.nodes()]
        nodes += [("refiner", node) for node in self._refiners()]
        return [*super().classes(), *itertools.starmap(component_class, nodes)]

    @torch.no_grad()
    def facts(self, picture: Picture) -> dict[str, Any]:
        estimates, self._tiles, recipe = self._tiles, [], self.codec.resolved
        total = sum(bits(estimate.likelihoods()).item() for estimate in estimates)
        # A latent refiner can make the encoder round, although the recipe has a trellis.
        rounds = self.codec.entropy_model.quantizer.trellis and not estimates[0].trellis
        return {
            "quantizer": "rounding" if rounds else recipe.entropy_model.quantizer["type"],
            "refiners": [node["type"] for node in self._refiners()],
            "trained_for": recipe.metric["type"],
            "estimated_bpp": total / picture.rgb[..., 0].size,
        }

    def macs(self) -> float | None:
        # Counting takes up to a second, and the checkpoints of one curve differ only in λ.
        recipe = self.codec.recipe | {"lmbda": self.codec.rates.variable}
        key = repr(recipe), frozenset(self.classes())
        if key not in _macs_by_recipe:
            _macs_by_recipe[key] = recipe_macs(self.codec.resolved)
        return _macs_by_recipe[key]

    def at_rate(self, picture: Picture, bpp: float) -> Setting | None:
        variable = self.codec.rates.variable
        return replace(self, name=f"{bpp:g} bpp", quality=None, bpp=bpp) if variable else None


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


class _StatePickler(pickle.Pickler):
    """Writes a tensor as a hash, and a class as its name, since CompressAI has local classes."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, Tensor):
            data = value.detach().cpu().reshape(-1).contiguous().view(torch.uint8)
            return xxhash.xxh3_64_hexdigest(data.numpy().tobytes())
        return repr(value) if isinstance(value, type) else None


class CompressAISetting(Setting):
    """Any object with CompressAI's `compress` and `decompress`. Images are padded as it pads them.

    Such a model writes no file, so its rate is the total length of the `strings` that it returns.
    Their lengths and the `shape` cost no bits, and `decode` takes them from the last `encode`.
    """

    def __init__(self, curve: str, name: str, model: Any, device: torch.device | None) -> None:
        self._device = device or torch.device("cpu")
        if isinstance(model, nn.Module):
            model = copy.deepcopy(model).eval()  # The user's keeps its mode and its coding tables.
            if hasattr(model, "update"):
                model.update(force=True)
            tensors = itertools.chain(model.parameters(), model.buffers())
            self._device = device or next((tensor.device for tensor in tensors), self._device)
            model.to(self._device)
        super().__init__(curve, name, model)

    def _padded(self, picture: Picture) -> Tensor:
        x = as_tensor(picture).to(self._device).contiguous() / 255
        multiple = max(64, getattr(self.codec, "downsampling_factor", 1))
        rows, columns = (round_up(side, multiple) - side for side in x.shape[2:])
        self._margins = [columns // 2, columns - columns // 2, rows // 2, rows - rows // 2]
        return F.pad(x, self._margins)

    @torch.no_grad()
    def encode(self, picture: Picture) -> bytes:
        self._grey = picture.grey
        with exact_arithmetic():  # Otherwise a GPU may compute different scales when decoding.
            self._packed = self.codec.compress(self._padded(picture))
        if not isinstance(self._packed, Mapping) or {"strings", "shape"} - self._packed.keys():
            raise UsageError(
                "The model's compress must return a mapping with 'strings' and 'shape'."
            )
        return b"".join(_strings(self._packed["strings"]))

    @torch.no_grad()
    def decode(self, data: bytes) -> Image.Image:
        with exact_arithmetic():
            x_hat = self.codec.decompress(self._packed["strings"], self._packed["shape"])["x_hat"]
        if not x_hat.isfinite().all():
            raise UsageError("The model's decompress returned values that are not finite.")
        x_hat = F.pad(x_hat, [-margin for margin in self._margins])
        pixels = (x_hat[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
        return to_image(Picture(pixels.cpu().numpy(), self._grey))

    def state(self) -> object:
        with contextlib.suppress(Exception):  # Pickling can raise anything.
            _StatePickler(buffer := io.BytesIO()).dump(self.codec)
            return xxhash.xxh3_128_hexdigest(buffer.getbuffer()), self._device
        return None

    @torch.no_grad()
    def facts(self, picture: Picture) -> dict[str, Any]:
        if getattr(type(self.codec), "forward", nn.Module.forward) is nn.Module.forward:
            return {}
        output = self.codec.forward(self._padded(picture))
        likelihoods = output.get("likelihoods", {}).values() if isinstance(output, Mapping) else []
        total = -sum(p.log2().sum().item() for p in likelihoods if isinstance(p, Tensor))
        return {"estimated_bpp": total / picture.rgb[..., 0].size if 0 < total < np.inf else None}

    def macs(self) -> float | None:
        return module_macs(self.codec, self._device) if isinstance(self.codec, nn.Module) else None


def _zoo_models(specification: str) -> dict[str, nn.Module]:
    """Download and return every quality of `compressai:NAME` or `compressai:NAME@ms-ssim`."""
    try:
        from compressai.zoo import image, image_models
    except ImportError as cause:
        raise UsageError(
            f"{specification} needs CompressAI: pip install 'lic_zoo[compressai]'."
        ) from cause
    name, _, metric = specification.lower().removeprefix(_ZOO).partition("@")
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


class _Classic(NamedTuple):
    """A classical codec. `level` names the option that sets its rate, and `ladder` its values."""

    label: str
    options: dict[str, Any]
    level: str = "quality"
    measured: Sequence[float] = (10, 25, 45, 65, 80, 92)
    ladder: Sequence[float] = range(101)


_DISTANCES = [float(f"{distance:.3g}") for distance in np.geomspace(25, 0.1, 256)]
_CLASSIC = {
    "jpeg": _Classic("JPEG", {"optimize": False, "subsampling": "4:2:0"}),
    "webp": _Classic("WebP", {"method": 4}),
    # AVIF subsamples the chroma by default, which would lower its PSNR in RGB.
    "avif": _Classic("AVIF {subsampling}", {"speed": 6, "subsampling": "4:4:4"}),
    "jxl": _Classic("JPEG XL", {"effort": 7}, "distance", (12, 8, 5, 3, 2, 1), _DISTANCES),
}


@dataclass
class ClassicSetting(Setting):
    """JPEG XL through imagecodecs, or another classical codec through Pillow."""

    codec: str
    options: dict[str, Any]

    def at_level(self, value: float) -> "ClassicSetting":
        level = _CLASSIC[self.codec].level
        return replace(self, name=f"{level} {value:g}", options=self.options | {level: value})

    def encode(self, picture: Picture) -> bytes:
        samples = np.ascontiguousarray(picture.rgb[..., 0] if picture.grey else picture.rgb)
        if self.codec == "jxl":
            import imagecodecs

            return bytes(imagecodecs.jpegxl_encode(samples, lossless=False, **self.options))
        grey = {"subsampling": "4:0:0" if self.codec == "avif" else -1} if picture.grey else {}
        Image.fromarray(samples).save(buffer := io.BytesIO(), self.codec, **self.options | grey)
        return buffer.getvalue()

    def decode(self, data: bytes) -> Image.Image:
        if self.codec == "jxl":
            import imagecodecs

            return Image.fromarray(imagecodecs.jpegxl_decode(data)).convert("RGB")
        return Image.open(io.BytesIO(data)).convert("RGB")

    def state(self) -> object:
        return self.codec, self.options

    def at_rate(self, picture: Picture, bpp: float) -> Setting:
        size, ladder = bpp * picture.rgb[..., 0].size / 8, _CLASSIC[self.codec].ladder
        above = bisect.bisect(ladder, size, key=lambda v: len(self.at_level(v).encode(picture)))
        nearest = map(self.at_level, ladder[max(above - 1, 0) : above + 1])
        return min(nearest, key=lambda setting: abs(len(setting.encode(picture)) - size))


def _option_value(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return int(text) if text.isdigit() else float(text)
    return {"true": True, "false": False}.get(text, text)


def classic_settings(codecs: str | Sequence[str]) -> list[Setting]:
    """Return the settings of codecs such as `jpeg` or `avif:speed=4:quality=20/35/50`."""
    settings: list[Setting] = []
    texts = codecs.split(",") if isinstance(codecs, str) else codecs
    for text in dict.fromkeys("".join(str(text).lower().split()) for text in texts):
        name, *assignments = re.split(r":(?=[a-z])", text)
        if name == "none":
            continue
        if name not in _CLASSIC:
            raise UsageError(f"Unknown codec '{name}'. {suggest(name, _CLASSIC)}")
        codec = _CLASSIC[name]
        if name != "jxl" and not features.check(name.replace("jpeg", "jpg")):
            raise UsageError(f"This Pillow was built without {name}. Leave it out of --codecs.")
        given = {key: value for key, _, value in (each.partition("=") for each in assignments)}
        for key in given.keys() - (valid := {codec.level, *codec.options}):
            raise UsageError(f"The codec {name} has no option '{key}'. {suggest(key, valid)}")
        levels = given.pop(codec.level, "/".join(map(str, codec.measured))).split("/")
        options = codec.options | {key: _option_value(value) for key, value in given.items()}
        label = codec.label.format(**options)
        if shown := [f"{key}={value}" for key, value in given.items() if key not in codec.label]:
            label += f" ({', '.join(shown)})"
        if any(setting.curve == label for setting in settings):
            raise UsageError(f"The codec {label} is listed twice.")
        try:
            plain = ClassicSetting(label, "", name, options)
            for level in dict.fromkeys(map(_option_value, levels)):
                if not min(codec.ladder) <= level <= max(codec.ladder):
                    raise ValueError(
                        f"{codec.level} is from {min(codec.ladder)} to {max(codec.ladder)}."
                    )
                settings.append(plain.at_level(level))
                settings[-1].encode(Picture(np.zeros((8, 8, 3), np.uint8)))
        except Exception as cause:  # An encoder may raise anything for a value that it refuses.
            raise UsageError(f"The codec '{text}' has an invalid option: {cause}") from cause
    return settings


def _is_name_or_path(member: object) -> bool:
    return isinstance(member, str | os.PathLike)


def _unwrapped(member: Any) -> Any:
    """Return the model inside PyTorch's wrappers, such as `torch.compile` and `DataParallel`."""
    while isinstance(member, nn.Module) and type(member).__module__.startswith("torch."):
        if len(children := list(member.children())) != 1:
            break
        member = children[0]
    return member


class Models:
    """The models that a user gave to `evaluate` or `compare`, by the label of their curve."""

    def __init__(self, models: Any, weights: PathLike | None, classic: Sequence[Setting]) -> None:
        if models is None:
            models = {weights or records.DEFAULT_MODEL: None}
        elif isinstance(models, list | tuple):
            models = {
                m if _is_name_or_path(m) else f"model {n}": [m] for n, m in enumerate(models, 1)
            }
        elif not isinstance(models, Mapping):
            models = {models if _is_name_or_path(models) else "model": models}
        self.curves = {
            str(label): list(value) if isinstance(value, list | tuple) else [value]
            for label, value in models.items()
        }
        self._weights = weights
        if not self.curves or not all(self.curves.values()):
            raise UsageError(
                "There is no model to measure: the mapping or one of its lists is empty."
            )
        for label in self.curves.keys() & {setting.curve for setting in classic}:
            raise UsageError(
                f"The label '{label}' belongs to a classical codec. Choose another label."
            )

    def paths(self) -> list[PathLike]:
        """Return every argument that may be a checkpoint, so that no output overwrites it."""
        members: Any = itertools.chain([self._weights], *self.curves.values())
        return [member for member in members if _is_name_or_path(member)]

    def load(
        self,
        changes: Overrides,
        qualities: Sequence[float],
        refine: int | None,
        device: Any,
        options: CodingOptions,
    ) -> Iterator[Setting]:
        """Load each model, and yield a setting for each of its qualities."""
        device = choose_device(device) if device else None
        for curve, members in self.curves.items():
            for number, member in enumerate(map(_unwrapped, members), 1):
                own_name = str(member) if _is_name_or_path(member) else f"model {number}"
                prefix = f"{own_name}, " if len(members) > 1 else ""
                if isinstance(member, str) and member.lower().startswith(_ZOO):
                    for name, module in _zoo_models(member).items():
                        yield CompressAISetting(curve, prefix + name, module, device)
                elif member is None or _is_name_or_path(member) or isinstance(member, Model):
                    model = self._model(member, changes, device)
                    levels = map(check_quality, qualities) if model.rates.variable else [None]
                    for level in dict.fromkeys(levels):
                        name = "fixed rate" if level is None else f"quality {level:g}"
                        yield ModelSetting(curve, prefix + name, model, level, refine, options)
                elif all(callable(getattr(member, m, None)) for m in ("compress", "decompress")):
                    yield CompressAISetting(curve, f"{prefix}fixed rate", member, device)
                else:
                    raise UsageError(
                        f"'{curve}' contains a {type(member).__name__}. A model must be a lic_zoo "
                        "Model, an object with CompressAI's compress and decompress, a name or a "
                        "checkpoint."
                    )

    def _model(self, member: Any, changes: Overrides, device: torch.device | None) -> Model:
        if not isinstance(member, Model):
            model = load_named_model(member, self._weights, changes)
        elif changes:
            own = Checkpoint("The model", member.recipe, member.state_dict())
            model = build_from_checkpoint(own, None, changes).to(member.any_weight().device)
        else:
            model = copy.deepcopy(member) if device else member
        return model.to(device) if device else model
