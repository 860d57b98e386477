"""Importing this module registers the `.lic` format with Pillow.

`Image.save` passes the options `model`, `quality`, `bpp`, `refine`, `enhance`, `metadata` and
`discard` to `lic_zoo.encode`. `Image.open` decodes a file if the weights that wrote it are
installed. A file that cannot be read raises an error that is both a `LicError` and an `OSError`,
which is the type that Pillow's callers expect.
"""

import contextlib as _contextlib
from collections.abc import Iterator as _Iterator
from typing import IO as _IO
from typing import Any as _Any

from PIL import Image as _Image
from PIL import ImageFile as _ImageFile

import lic_zoo as _lic_zoo
from lic_zoo import errors as _errors
from lic_zoo._bitstream import container as _container
from lic_zoo._images.metadata import attach as _attach
from lic_zoo._images.parts import unpack_tags as _unpack_tags
from lic_zoo._utils.limits import MAX_PIXELS as _MAX_PIXELS

__all__: list[str] = []


_SAVE_OPTIONS = ("model", "quality", "bpp", "refine", "enhance", "metadata", "discard")


class _BadFile(_errors.FormatError, OSError):
    pass


class _MissingWeights(_errors.CheckpointError, OSError):
    pass


@_contextlib.contextmanager
def _as_os_errors() -> _Iterator[None]:
    try:
        yield
    except (_errors.FormatError, _errors.UsageError) as cause:
        raise _BadFile(str(cause)) from cause
    except _errors.CheckpointError as cause:
        raise _MissingWeights(str(cause)) from cause


class _LicImageFile(_ImageFile.ImageFile):
    format = "LIC"
    format_description = "lic_zoo learned image compression"

    @_as_os_errors()
    def _open(self) -> None:
        assert self.fp is not None
        start = self.fp.tell()
        container = _container.Container.unpack(self.fp.read(), _MAX_PIXELS)
        self._size = container.width, container.height
        self._mode = container.mode
        _attach(self, _unpack_tags(container.extras))
        self.tile = [_ImageFile._Tile("LIC", (0, 0, *self.size), start, None)]


class _Decoder(_ImageFile.PyDecoder):
    _pulls_fd = True

    @_as_os_errors()
    def decode(self, buffer: _Any) -> tuple[int, int]:
        assert self.fd is not None
        self.set_as_raw(_lic_zoo.decode(self.fd.read()).tobytes())
        return -1, 0


def _save(image: _Image.Image, file: _IO[bytes], filename: str | bytes) -> None:
    options = {k: v for k, v in image.encoderinfo.items() if k in _SAVE_OPTIONS}
    if image.encoderinfo.get("append_images"):
        raise _errors.UsageError("A .lic file holds one image. Save each image to its own file.")
    file.write(_lic_zoo.encode(image, **options))


_Image.register_open("LIC", _LicImageFile, lambda prefix: prefix.startswith(_container.MAGIC))
_Image.register_decoder("LIC", _Decoder)
_Image.register_save("LIC", _save)
_Image.register_save_all("LIC", _save)
_Image.register_extension("LIC", ".lic")
