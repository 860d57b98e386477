"""Encoding images as `.lic` files, and decoding them."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal, overload

import numpy as np
import torch
from PIL import Image

from lic_zoo._bitstream.container import Container
from lic_zoo._checkpoints import records, remote
from lic_zoo._checkpoints.loading import read_located
from lic_zoo._codec.size_target import meet_target
from lic_zoo._codec.unpacking import Coded, as_result, read_container, unpack_picture
from lic_zoo._compression.compressor import DEFAULT_OPTIONS, CodingOptions, Compressor
from lic_zoo._compression.refiners import image_refiners, latent_refiners
from lic_zoo._images.parts import pack_alpha, pack_lossless, pack_parts
from lic_zoo._images.picture import Picture, smoothed
from lic_zoo._images.reading import read_picture
from lic_zoo._model.build import build_from_checkpoint
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._recipe.components import create
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.limits import DEFAULT_QUALITY, MAX_PIXELS
from lic_zoo._utils.progress import progress_bars
from lic_zoo._utils.tiles import Box
from lic_zoo.errors import CheckpointError, LicWarning, UsageError

_cached_identities: dict[Model, bytes] = {}


@functools.cache
def _named_model(record: records.Weights, device: str | None) -> Model:
    with torch.inference_mode(False):  # The cached weights may later be needed for refinement.
        checkpoint = read_located(records.locate_record(record, record.recipe))
        model = build_from_checkpoint(checkpoint, None, []).to(choose_device(device or "cpu"))
    _cached_identities[model] = model.identity()
    return model


def _identity(model: Model) -> bytes:
    """Hash a user's model on every call, because its weights may have changed since the last."""
    return _cached_identities.get(model) or model.identity()


def model_or_default(model: Model | None, device: str | None = None) -> Model:
    if model is None:
        return _named_model(records.default_weights(), device)
    if not isinstance(model, Model):
        raise UsageError(f"model must come from build_model or load_model, but is {model!r:.80}.")
    if (channels := model.transform.picture_channels) != 3:
        raise UsageError(
            f"A .lic file holds an RGB image, but this model takes {channels} channels. Use "
            "model.compress and model.decompress."
        )
    return model


def as_tensor(picture: Picture) -> torch.Tensor:
    return torch.from_numpy(picture.rgb).permute(2, 0, 1)[None]


def _check_usable(model: Model, refines: bool) -> None:
    if model.is_untrained():
        message = (
            "This model is untrained: it has only its starting weights. Train it, or pass "
            f"pretrained=True. {records.pretrained_hint()}"
        )
        if refines and model.rates.span is None:
            raise UsageError(f"{message} To run its refiners anyway, give it a λ with lmbda=.")
        warnings.warn(message, LicWarning, stacklevel=4)
    if refines:
        model.rates.central_lmbda()


class Encoder:
    """Encodes any number of images with one set of arguments, which it checks once.

    With `or_lossless`, an image is stored losslessly if that file is no larger than the model's.
    """

    def __init__(
        self,
        model: Model,
        quality: float | None = None,
        bpp: float | None = None,
        refine: int | None = None,
        or_lossless: bool = False,
        options: CodingOptions = DEFAULT_OPTIONS,
        observe: Callable[[Box, Estimate], None] = lambda box, estimate: None,
    ) -> None:
        if bpp is not None:
            if quality is not None:
                raise UsageError("Give quality or bpp, not both.")
            if not isinstance(bpp, numbers.Real) or not 0 < bpp < math.inf:
                raise UsageError(f"bpp must be a number above 0, but is {bpp!r}.")
            quality = DEFAULT_QUALITY  # A fixed-rate model then raises an error on the next line.
        (self._quality,) = model_or_default(model).rates.qualities(quality, 1)
        self._bpp = bpp
        self._or_lossless = or_lossless
        self._refiners = [create("refiner", node) for node in latent_refiners(model, refine)]
        fitted = image_refiners(model, options.enhance) if options.refit else []
        _check_usable(model, bool(self._refiners or fitted))
        self._compressor = Compressor(model, options, observe=observe)
        self._identity = _identity(model)

    def __call__(self, picture: Picture) -> bytes:
        height, width = picture.rgb.shape[:2]
        parts = pack_parts(picture)
        extras = parts | pack_alpha(picture)
        pixels = as_tensor(smoothed(picture))

        def pack(payload: bytes) -> bytes:
            return Container(self._identity, width, height, payload, picture.grey, extras).pack()

        if self._bpp is None:
            data = pack(
                self._compressor.compress(pixels, self._quality, self._refiners, picture.grey)
            )
            return self._lossless_file(picture, parts, len(data)) or data
        if exact := self._lossless_file(picture, parts, int(self._bpp * width * height / 8)):
            return exact
        return meet_target(self._compressor, pixels, self._refiners, picture.grey, self._bpp, pack)

    def _lossless_file(self, picture: Picture, parts: dict[str, bytes], size: int) -> bytes | None:
        """Return a lossless file of at most `size` bytes, or None if there is none to use."""
        room = size - sum(map(len, parts.values()))
        if not self._or_lossless or (payload := pack_lossless(picture, room)) is None:
            return None
        height, width = picture.rgb.shape[:2]
        extras = parts if picture.alpha is None else parts | {"alpha": b""}
        data = Container(None, width, height, payload, picture.grey, extras).pack()
        return data if len(data) <= size else None


def _model_for(identity: bytes, model: Model | None, device: str | None) -> Model:
    """Return the model that wrote a file. This never downloads weights."""
    if model is None:
        if (record := records.with_identity(identity)) is None:
            raise CheckpointError(
                f"The file was written with the weights {identity.hex()}, which do not ship with "
                "this release. Give the model that wrote it: model=, or the same --model, "
                "--weights and --set."
            )
        if remote.is_url(record.source) and not remote.fetch(
            record.source, record.sha256, download=False
        ):
            raise CheckpointError(
                f"The file needs the weights {record.name}, which are not on this machine. To "
                f"download them, name them: --model {record.name}, or load_model('{record.name}')."
            )
        model = _named_model(record, device)
    if (given := _identity(model_or_default(model))) != identity:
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
    options: CodingOptions = DEFAULT_OPTIONS,
) -> Picture:
    def decode_pixels(identity: bytes, as_floats: bool) -> np.ndarray:
        compressor = Compressor(_model_for(identity, model, device), options)
        size = container.height, container.width
        dtype = torch.float32 if as_floats else torch.uint8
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
    """Compress an image, and return the bytes of a `.lic` file.

    Args:
        image: A path, a binary file, a PIL image, an array (H, W) or (H, W, C), or a tensor
            (H, W), (C, H, W) or (1, C, H, W). C is 1 to 4. Values are integers of 8 or 16 bits,
            or floats from 0 to 1. Floats are rounded to 8 bits, unless they are exact 16-bit levels
            or span less than 1/8.
        model: The model to compress with. By default this is `lite` with its newest weights, and
            the image is stored losslessly instead if that is no larger.
        quality: A number from 1 to 100, by default 50. It is an error with a fixed-rate model.
        bpp: A target size in bits per pixel, to give instead of `quality`. The whole file is at
            most this large. A lossy file is also within 2% of the target, unless quality 100 needs
            fewer bytes.
        refine: The number of steps of latent refinement. 0 turns refinement off. By default the
            model's recipe decides.
        enhance: Add the enhancement layer, which codes the model's remaining error where that is
            worth the bits. It needs a model whose λ is known.
        metadata: Keep EXIF and XMP. They may contain the place where a photograph was taken.
        discard: The parts of the file that may be dropped: `"frames"` for all pages or frames but
            one, `"bands"` for channels beyond colour and alpha, and `"coordinates"` for a map's
            position. A file with such parts is otherwise refused.
        precision: `"float32"` or `"bfloat16"`. The latter runs the analysis and synthesis
            transforms in bfloat16 if the hardware supports it.
        tiles: If False, an image of up to 4096 pixels a side is coded in one piece, as in the
            papers. That needs far more memory.
        max_pixels: An image with more pixels than this is refused.
    """
    picture = read_picture(image, max_pixels, metadata, discard=discard)
    with progress_bars() as report:
        options = CodingOptions(precision, tiles, enhance=enhance, progress=report)
        encoder = Encoder(model_or_default(model), quality, bpp, refine, model is None, options)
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
    """Decompress a `.lic` file, and return the image.

    The result is a PIL image in the mode L, LA, RGB or RGBA, I;16 for 16-bit grey, or I for
    signed grey.

    Args:
        data: The file's bytes, its path, or a binary file object.
        model: The model that wrote the file. It can be omitted if its weights are installed.
        slices: Decode a preview from only this many channel slices of the latent. The other slices
            are set to their predicted means.
        precision: `"float32"` or `"bfloat16"`, for the synthesis transform. It may differ from the
            precision that the encoder used.
        tiles: If False, the synthesis runs on the whole image at once.
        max_pixels: A file that declares more pixels than this is refused.
        as_array: Return a NumPy array, (H, W) or (H, W, C). It is signed if the original was, and
            has 16 bits if that had more than 8. A PIL image rounds 16-bit colour to 8 bits, and is
            refused if that would leave fewer than 32 levels.
    """
    container = read_container(data, max_pixels)
    with progress_bars() as report:
        options = CodingOptions(precision, tiles, progress=report)
        picture = decode_picture(container, model, slices=slices, options=options)
    return as_result(picture, as_array)
