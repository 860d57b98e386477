"""Pictures to `.lic` bytes and back."""

import functools
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np
import torch
from PIL import Image

from lic_zoo._bitstream.container import Container
from lic_zoo._checkpoints import records, remote
from lic_zoo._checkpoints.loading import read_place
from lic_zoo._checkpoints.references import of_record
from lic_zoo._codec.size_target import meet_target
from lic_zoo._codec.unpacking import Coded, as_result, read_container, unpack_picture
from lic_zoo._compression.compressor import Compressor
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._images import lossless
from lic_zoo._images.extras import pack_alpha, pack_parts
from lic_zoo._images.hidden import smoothed
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import read_picture
from lic_zoo._model.build import build_from_checkpoint
from lic_zoo._model.model import Model
from lic_zoo._recipe.schema import create
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.limits import DEFAULT_QUALITY, MAX_PIXELS
from lic_zoo._utils.progress import progress_bars
from lic_zoo.errors import CheckpointError, LicWarning, UsageError


@functools.cache
def _named_model(record: records.Weights, device: str | None) -> Model:
    with torch.inference_mode(False):  # The cached weights may later be needed for refinement.
        checkpoint = read_place(of_record(record, record.recipe))
        return build_from_checkpoint(checkpoint, None, []).to(choose_device(device or "cpu"))


def model_or_default(model: Model | None, device: str | None = None) -> Model:
    if model is None:
        return _named_model(records.default_weights(), device)
    if not isinstance(model, Model):
        raise UsageError(f"model must come from build_model or load_model, but is {model!r:.80}.")
    if (channels := model.transform.picture_channels) != 3:
        raise UsageError(
            f"A .lic file holds an RGB picture, but this model takes {channels} channels. Use "
            "model.compress and model.decompress."
        )
    return model


def as_tensor(picture: Picture) -> torch.Tensor:
    return torch.from_numpy(picture.rgb).permute(2, 0, 1)[None]


def _check_usable(model: Model, refines: bool) -> None:
    if model.is_untrained():
        message = (
            "This model is untrained: it has only its starting weights. Train it, or pass "
            f"pretrained=True. {records.with_weights()}"
        )
        if refines and model.rates.span is None:
            raise UsageError(f"{message} To run its refiners anyway, give it a λ with lmbda=.")
        warnings.warn(message, LicWarning, stacklevel=4)
    if refines:
        model.rates.central_lmbda()


class Encoder:
    """One set of arguments, checked once and then used for any number of pictures.

    With `or_lossless`, a picture is stored exactly wherever that is no larger.
    """

    def __init__(
        self,
        model: Model,
        quality: float | None = None,
        bpp: float | None = None,
        refine: int | None = None,
        or_lossless: bool = False,
        **settings: Any,
    ) -> None:
        if bpp is not None:
            if quality is not None:
                raise UsageError("Give quality or bpp, not both.")
            if not isinstance(bpp, numbers.Real) or not 0 < bpp < math.inf:
                raise UsageError(f"bpp must be a number above 0, but is {bpp!r}.")
            quality = DEFAULT_QUALITY  # So that a fixed-rate model refuses.
        (self._quality,) = model_or_default(model).rates.qualities(quality, 1)
        self._bpp = bpp
        self._or_lossless = or_lossless
        self._refiners = [create("refiner", node) for node in latent_refiners(model, refine)]
        fitted = (
            image_refiners(model, settings.get("enhance")) if settings.get("refit", True) else []
        )
        _check_usable(model, bool(self._refiners or fitted))
        self._compressor = Compressor(model, **settings)
        self._identity = model.identity()

    def __call__(self, picture: Picture) -> bytes:
        height, width = picture.rgb.shape[:2]
        parts = pack_parts(picture)
        extras = parts | pack_alpha(picture)
        pixels = as_tensor(smoothed(picture))

        def pack(quality: float | None, refined: bool = True) -> bytes:
            refiners = self._refiners if refined else []
            payload = self._compressor.compress(pixels, quality, refiners, picture.grey)
            return Container(self._identity, width, height, payload, picture.grey, extras).pack()

        if self._bpp is None:
            data = pack(self._quality)
            return self._exact(picture, parts, len(data)) or data
        if exact := self._exact(picture, parts, int(self._bpp * width * height / 8)):
            return exact
        rehearsal = functools.partial(pack, refined=False) if self._refiners else None
        return meet_target(pack, self._bpp, width * height, rehearsal)

    def _exact(self, picture: Picture, parts: dict[str, bytes], size: int) -> bytes | None:
        """Return a lossless file of at most `size` bytes, if one is allowed and there is one."""
        room = size - sum(map(len, parts.values()))
        if not self._or_lossless or (payload := lossless.pack(picture, room)) is None:
            return None
        height, width = picture.rgb.shape[:2]
        extras = parts if picture.alpha is None else parts | {"alpha": b""}
        data = Container(None, width, height, payload, picture.grey, extras).pack()
        return data if len(data) <= size else None


def _model_for(identity: bytes, model: Model | None, device: str | None) -> Model:
    """Return the model that wrote a file. Nothing is downloaded for it."""
    if model is None:
        if (record := records.with_identity(identity)) is None:
            raise CheckpointError(
                f"The file was written with the weights {identity.hex()}, which do not ship with "
                "this release. Give the model that wrote it: model=, or the same --model, "
                "--weights and --set."
            )
        if remote.is_address(record.source) and not remote.fetch(
            record.source, record.sha256, download=False
        ):
            raise CheckpointError(
                f"The file needs the weights {record.name}, which are not on this machine. To "
                f"download them, name them: --model {record.name}, or load_model('{record.name}')."
            )
        model = _named_model(record, device)
    if (given := model_or_default(model).identity()) != identity:
        raise CheckpointError(
            f"The file was written with other weights, or another recipe: it needs "
            f"{identity.hex()}, and this model is {given.hex()}. `lic-zoo info` shows a "
            "checkpoint's identity."
        )
    return model


def decode_picture(
    container: Container,
    model: Model | None,
    device: str | None = None,
    slices: int | None = None,
    **settings: Any,
) -> Picture:
    def decode_pixels(identity: bytes, as_floats: bool) -> np.ndarray:
        compressor = Compressor(_model_for(identity, model, device), **settings)
        size, dtype = (
            (container.height, container.width),
            torch.float32 if as_floats else torch.uint8,
        )
        pixels = compressor.decompress(container.payload, size, dtype, slices, container.grey)
        return pixels[0].permute(1, 2, 0).cpu().numpy()

    return unpack_picture(container, decode_pixels)


def encode(
    image: Any,
    *,
    model: Model | None = None,
    quality: float | None = None,
    bpp: float | None = None,
    refine: int | None = None,
    enhance: bool = True,
    metadata: bool = False,
    discard: str | Iterable[str] = (),
    precision: str = "float32",
    tiles: bool = True,
    max_pixels: int = MAX_PIXELS,
) -> bytes:
    """Return a picture as the bytes of a `.lic` file.

    Args:
        image: A path, a binary file, a PIL image, an array (H, W) or (H, W, C), or a tensor
            (H, W), (C, H, W) or (1, C, H, W). C is 1 to 4. Values are uint8, uint16, or floats
            from 0 to 1.
        model: Without one, the newest `lite` codes it, unless storing it losslessly is smaller.
        quality: From 1 to 100, by default 50. A fixed-rate model refuses it.
        bpp: In place of `quality`: the whole file is at most this large, and within 2% of it
            unless it is lossless.
        refine: Steps of latent refinement. 0 turns it off, and by default the recipe decides.
        enhance: Add the enhancement layer where it is worth its bits. It needs a model that was
            trained for MSE at a known λ.
        metadata: Keep EXIF and XMP, which may hold a location.
        discard: What may be lost: `"frames"` for further pages or frames, and `"bands"` for
            channels beyond colour and alpha. A file that has them is otherwise refused.
        precision: `"bfloat16"` runs the transforms in that type, where the hardware has it.
        tiles: False codes a picture of up to 4096 pixels a side in one piece, as the papers do.
            That needs far more memory.
        max_pixels: A larger picture is refused.
    """
    picture = read_picture(image, max_pixels, metadata, discard=discard)
    with progress_bars() as report:
        settings = {"precision": precision, "tiled": tiles, "enhance": enhance, "progress": report}
        encoder = Encoder(model_or_default(model), quality, bpp, refine, model is None, **settings)
        return encoder(picture)


@overload
def decode(
    data: Coded,
    *,
    as_array: Literal[False] = False,
    model: Model | None = ...,
    slices: int | None = ...,
    precision: str = ...,
    tiles: bool = ...,
    max_pixels: int = ...,
) -> Image.Image: ...
@overload
def decode(
    data: Coded,
    *,
    as_array: Literal[True],
    model: Model | None = ...,
    slices: int | None = ...,
    precision: str = ...,
    tiles: bool = ...,
    max_pixels: int = ...,
) -> np.ndarray: ...
def decode(
    data: Coded,
    *,
    model: Model | None = None,
    slices: int | None = None,
    precision: str = "float32",
    tiles: bool = True,
    max_pixels: int = MAX_PIXELS,
    as_array: bool = False,
) -> Image.Image | np.ndarray:
    """Return the picture in a `.lic` file, in the mode L, LA, RGB, RGBA or, for 16-bit grey, I;16.

    Args:
        data: The file's bytes, its path, or the open file.
        model: The model that wrote it. Installed weights are found without this.
        slices: Give a preview from this many slices, with the rest at their predicted means.
        precision: As for `encode`. It need not be the one that the file was written with.
        tiles: False runs the synthesis on the whole picture at once.
        max_pixels: A file that claims a larger picture is refused.
        as_array: Return an array (H, W) or (H, W, C), which has 16 bits if the original had more
            than 8. A PIL image cannot hold 16-bit colour.
    """
    container = read_container(data, max_pixels)
    with progress_bars() as report:
        settings: dict[str, Any] = {"precision": precision, "tiled": tiles, "progress": report}
        picture = decode_picture(container, model, slices=slices, **settings)
    return as_result(picture, as_array)
