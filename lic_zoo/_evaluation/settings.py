"""Settings: a lic_zoo model or a classical codec at one quality, which is one point of a curve."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from PIL import Image, features

from lic_zoo._bitstream.container import Container
from lic_zoo._codec.codec import Encoder, decode_picture
from lic_zoo._codec.coding_options import DEFAULT_OPTIONS, CodingOptions
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._evaluation.journal import code_fingerprint, fingerprint
from lic_zoo._evaluation.model_costs import ModelCost, lic_zoo_model_cost
from lic_zoo._images.picture import Picture
from lic_zoo._images.writing import to_image
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._network.metrics import bits
from lic_zoo._recipe.components import component_class
from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import TableRefiner

_CLASSIC: dict[str, tuple[str, str, dict[str, Any]]] = {
    "jpeg": ("JPEG", "jpg", {}),
    "webp": ("WebP", "webp", {}),
    # AVIF subsamples the chroma by default, which would lower its PSNR in RGB.
    "avif": ("AVIF 4:4:4", "avif", {"subsampling": "4:4:4"}),
}
"""For each classical codec: its curve's label, its Pillow feature name and its save options."""

_GREY = {"avif": {"subsampling": "4:0:0"}}
_CLASSIC_QUALITIES = (10, 25, 45, 65, 80, 92)


@dataclass(frozen=True)
class Setting:
    """A codec at one quality, ready to be measured.

    Attributes:
        curve: The name of the curve that it belongs to.
        name: Its name within that curve, such as "quality 35".
        encode: Compresses an image to bytes.
        decode: Decompresses the bytes to an image.
        estimate: Returns the model's estimated bits for the image that was encoded last, or None.
        refiners: The names of the refiners that run in the encoder.
        cost: Returns the model's parameter and MAC counts.
        identity: Returns a hash of everything that affects the files, or None if that is unknown.
        at_rate: For a variable-rate model, returns a setting with a target size in bits per pixel.
    """

    curve: str
    name: str
    encode: Callable[[Picture], bytes]
    decode: Callable[[bytes], Image.Image]
    estimate: Callable[[Picture], float | None] = lambda picture: None
    refiners: tuple[str, ...] = ()
    cost: Callable[[], ModelCost] = ModelCost
    identity: Callable[[], str | None] = lambda: None
    at_rate: "Callable[[float], Setting] | None" = None


def model_setting(
    curve: str,
    name: str,
    model: Model,
    quality: float | None,
    refine: int | None,
    bpp: float | None = None,
    options: CodingOptions = DEFAULT_OPTIONS,
) -> Setting:
    """Return the setting for a lic_zoo model, at a `quality` or at a target size `bpp`."""
    tiles: list[Estimate] = []
    encoder = Encoder(
        model, quality, bpp, refine, options=options, observe=lambda _, e: tiles.append(e)
    )

    def encode(picture: Picture) -> bytes:
        tiles.clear()  # A failed image may have left its estimates here.
        return encoder(picture)

    def decode(data: bytes) -> Image.Image:
        return to_image(decode_picture(Container.unpack(data, MAX_PIXELS), model, options=options))

    @torch.no_grad()
    def estimate(picture: Picture) -> float:
        total = sum(bits(tile.likelihoods()).item() for tile in tiles)
        tiles.clear()
        return total

    refiners = [node["type"] for node in latent_refiners(model, refine)]
    for node in model.resolved.refiners if options.refit else []:
        if issubclass(component_class("refiner", node), TableRefiner):
            refiners.append(node["type"])
    if options.refit:
        refiners += [node["type"] for node in image_refiners(model, options.enhance)]

    def identity() -> str:
        nodes = [*model.resolved.refiners, *latent_refiners(model, refine)]
        parts = *model.modules(), model.entropy_model.quantizer
        classes = [*map(type, parts), *(component_class("refiner", n) for n in nodes)]
        coding = {key: value for key, value in vars(options).items() if key != "progress"}
        weights = model.identity(), model.recipe, model.any_weight().device
        return fingerprint(weights, code_fingerprint(classes), quality, bpp, refine, coding)

    def at_rate(target: float) -> Setting:
        return model_setting(curve, f"{target:g} bpp", model, None, refine, target, options)

    return Setting(
        curve,
        name,
        encode,
        decode,
        estimate,
        tuple(refiners),
        cost=lambda: lic_zoo_model_cost(model),
        identity=identity,
        at_rate=at_rate if model.rates.variable else None,
    )


def classic_setting(codec: str, quality: int, **more: Any) -> Setting:
    if codec not in _CLASSIC:
        raise UsageError(f"Unknown codec '{codec}'. {suggest(codec, _CLASSIC)}")
    label, feature, options = _CLASSIC[codec]
    if not features.check(feature):
        raise UsageError(f"This Pillow was built without {label}. Leave it out of --codecs.")

    def encode(picture: Picture) -> bytes:
        image, own = Image.fromarray(picture.rgb), options | more
        if picture.grey:
            image, own = image.getchannel(0), own | _GREY.get(codec, {})
        image.save(buffer := io.BytesIO(), codec, quality=quality, **own)
        return buffer.getvalue()

    def decode(data: bytes) -> Image.Image:
        return Image.open(io.BytesIO(data)).convert("RGB")

    key = fingerprint(codec, quality, more)
    return Setting(label, f"quality {quality}", encode, decode, identity=lambda: key)


def codec_names(codecs: str | Iterable[str]) -> list[str]:
    names = codecs.split(",") if isinstance(codecs, str) else codecs
    return [name for name in dict.fromkeys(n.strip().lower() for n in names) if name != "none"]


def classic_settings(codecs: str | Iterable[str]) -> list[Setting]:
    names = codec_names(codecs)
    return [classic_setting(codec, quality) for codec in names for quality in _CLASSIC_QUALITIES]


def classic_at_size(codec: str, picture: Picture, size: int, **more: Any) -> Setting:
    """Return the codec's setting whose file is closest to `size` bytes, found by bisection."""
    low, high = 0, 100
    while high - low > 1:
        middle = (low + high) // 2
        if len(classic_setting(codec, middle, **more).encode(picture)) > size:
            high = middle
        else:
            low = middle
    nearest = (classic_setting(codec, quality, **more) for quality in (low, high))
    return min(nearest, key=lambda setting: abs(len(setting.encode(picture)) - size))
